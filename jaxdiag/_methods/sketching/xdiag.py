"""XDiag: Hutchinson's estimator, with each probe deflated by the sketch from the other probes.

    sampleᵢ = diag(Pᵢ A) + ωᵢ ⊙ (I − Pᵢ) A ωᵢ

Pᵢ projects onto the span of the Aωⱼ with j ≠ i. It differs from the projector onto all of them by a
matrix of rank one, so all samples together cost O(nm²), as one does.

See Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._arrays import stacks
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Algorithm, Request
from jaxdiag._methods.sketching import leave_one_out, leave_two_out, xtrace
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.growing import GrowingSketch
from jaxdiag._methods.sketching.leave_one_out import Average, Samples
from jaxdiag._methods.sketching.sketch import Capacity, Columns, Count, Overlaps, Sketch, Sketcher
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import failures
from jaxdiag._tracing.xla import memory
from jaxdiag.operators._adjoint import WRONG_ADJOINT
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XDiag(GrowingSketch):
    r"""The mean of $\operatorname{diag}(P_i A) + \omega_i \odot (I - P_i) A \omega_i$.

    $P_i$ projects on the span of the products $A\omega_j$ with $j \ne i$. Half of the budget goes
    to probes and half to the adjoint. It is unbiased for any square $A$, and gains most where
    the singular values decay. It holds $O(nm)$ numbers, and is exact when $m \ge n$.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> jd.diag_estimate(A, jax.random.key(0), 8, method=jd.XDiag())[:3].round(2)
        Array([1., 2., 3.], dtype=float32)

    Reference:
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace
        estimation", 2024.
    """

    has_checks: ClassVar[bool] = True

    def capacity(self, m: int) -> Capacity:
        return Capacity(width=m // 2 * 2, rank=m // 2)

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        if request.only_trace:
            operator = xtrace.as_own_adjoint(operator)
        return super().prepare(operator, request)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Average]:
        sketch, columns = _grow(sketcher, sketch, m // 2)
        z = sketcher.z(sketch)
        overlaps = Overlaps(sketch.basis.r, columns.with_probes(z))
        is_adjoint_right = failures.checked(overlaps.agree, WRONG_ADJOINT, raises=True)
        samples = xdiag_samples(columns, sketch.basis, z, overlaps)
        return sketch, leave_one_out.average(samples, columns, is_valid=is_adjoint_right)

    def trace(self, sampler: Sampler, m: int) -> jax.Array:
        sketcher = Sketcher(sampler, self.capacity(m))
        sketch, columns = _grow(sketcher, sketcher.empty(), m // 2)
        samples = xtrace.xtrace_samples(columns, sketch.basis, sketcher.z(sketch))
        return leave_one_out.average(samples, xtrace.with_quadratic_forms(columns)).diag


def _grow(sketcher: Sketcher, sketch: Sketch, num_probes: Count) -> tuple[Sketch, Columns]:
    """Y = AΩ = QR, and Z = AᴴQ."""
    omega = sketcher.omega(sketch, sketcher.split)
    sketch = sketcher.multiply(sketch, omega, num_probes)
    columns = sketcher.columns(sketch, omega, num_probes, sketcher.split)
    sketch = sketcher.orthonormalize(sketch, columns, num_probes)
    return sketcher.multiply_adjoint(sketch), columns


def xdiag_samples(columns: Columns, basis: Basis, z: Stack, overlaps: Overlaps) -> Samples:
    """For Pᵢ A = Q (I − sᵢ sᵢᴴ) Zᴴ, where sᵢ is column i of R⁻ᴴ at unit length.

    The residual (A − Pᵢ A) ωᵢ is formed with the same Z as diag(Pᵢ A), so an inexact adjoint adds
    variance but no bias. The calls to `memory` change no value. They order the work, so that few
    stacks are held at once.
    """
    omega, q, z = Vector(columns.omega), Vector(basis.q), Vector(z)
    s, _ = downdate_vectors(basis.r_inverse)

    # diag(Pᵢ A) is diag(QZᴴ), which all samples have in common, less diag(Q sᵢ (Z sᵢ)ᴴ).
    common = columns.scale * stacks.sum_products(z, q)
    zs = z @ columns.scaled(s)
    qs = q @ memory.after(s, zs, common)
    downdates = memory.materialize(zs.conj() * qs)

    # In the basis Q, A ωᵢ is column i of QᴴY, and Pᵢ A ωᵢ is column i of ZᴴΩ after the downdate.
    coordinates = overlaps.forward - downdated(overlaps.backward, s)
    residuals = q @ memory.after(coordinates, downdates)

    varying = omega * residuals - downdates
    covariance_root = leave_two_out.of_low_rank(columns, basis.q, (columns.scale * z).tree, s)
    return Samples(common.tree, varying.tree, covariance_root)
