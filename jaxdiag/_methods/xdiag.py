"""XDiag: each probe is deflated by the span of the other probes' images."""

import dataclasses
from typing import ClassVar

import jax
from jax import lax

from jaxdiag._arrays import factorizations, stacks, trees
from jaxdiag._arrays.factorizations import Basis
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.protocol import Deflating
from jaxdiag._programs import failures
from jaxdiag._sampling import leave_two_out
from jaxdiag._sampling.approximations import Overlaps, normals
from jaxdiag._sampling.leave_one_out import Deflated, Samples, pool
from jaxdiag._sampling.sketch import Columns, Count, Sketch, Sketcher
from jaxdiag.operators._adjoint import WRONG_ADJOINT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XDiag(Deflating):
    r"""The mean of $\operatorname{diag}(P_i A) + \omega_i \odot (I - P_i) A \omega_i$.

    $P_i$ projects on the span of the images $A\omega_j$ with $j \ne i$. Half of the budget goes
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

    def room(self, m: int) -> tuple[int, int]:
        return m // 2 * 2, m // 2

    def fill(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Columns]:
        signs = sketcher.signs(sketch, sketcher.split)
        sketch = sketcher.multiply(sketch, signs, m // 2)
        columns = sketcher.columns(sketch, signs, m // 2, sketcher.split)
        return sketcher.multiply_adjoint(sketcher.orthonormalize(sketch, columns, m // 2)), columns

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        sketch, columns = self.fill(sketcher, sketch, m)
        coimages = sketcher.coimages(sketch)
        overlaps = Overlaps(sketch.basis.coordinates, columns.with_probes(coimages))
        fits = failures.checked(overlaps.agree, WRONG_ADJOINT, raises=True)
        samples = xdiag_samples(columns, sketch.basis, coimages, overlaps)
        return sketch, pool(samples, columns, is_valid=fits)


def xdiag_samples(columns: Columns, basis: Basis, coimages: Stack, overlaps: Overlaps) -> Samples:
    """With Âᵢ = Q (I − sᵢ sᵢᴴ) Zᴴ. The residual is that of Âᵢ itself, so a wrong Z adds no bias."""
    columns, coimages = columns.prescaled(coimages)
    drops, _ = normals(basis.recipe)
    along = factorizations.diagonal(stacks.matmul(drops.conj().T, overlaps.backward))
    kept = overlaps.backward - drops * along[None]
    whole = trees.multiply(stacks.sum_products(coimages, basis.vectors), columns.gain)
    # In this order, at most two new stacks are held at a time.
    lost = stacks.combine(coimages, columns.scaled(drops))
    lost = trees.conj_multiply(
        lost, stacks.combine(basis.vectors, stacks.after(drops, lost, whole))
    )
    lost = lost if stacks.is_small(lost) else lax.optimization_barrier(lost)
    rest = stacks.after(overlaps.forward - kept, lost)
    residuals = stacks.combine(basis.vectors, rest)
    varying = trees.subtract(trees.conj_multiply(columns.signs, residuals), lost)
    shared = columns.reduce and leave_two_out.of_products(
        columns, basis.vectors, trees.multiply(coimages, columns.gain), drops, columns.reduce
    )
    return Samples(whole, varying, shared)
