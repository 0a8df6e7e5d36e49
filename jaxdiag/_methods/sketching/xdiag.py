"""XDiag: Hutchinson's estimator, with each probe deflated by the sketch from the other probes.

    sampleᵢ = diag(Pᵢ A) + ωᵢ ⊙ (I − Pᵢ) A ωᵢ

Pᵢ projects onto the span of the Aωⱼ with j ≠ i. `samples.py` computes all samples at once.
See Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._methods.sketching.growing import Deflating
from jaxdiag._methods.sketching.leave_one_out import Deflated, pool
from jaxdiag._methods.sketching.samples import xdiag_samples
from jaxdiag._methods.sketching.sketch import Columns, Count, Overlaps, Sketch, Sketcher
from jaxdiag._tracing import failures
from jaxdiag.operators._adjoint import WRONG_ADJOINT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XDiag(Deflating):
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

    def capacity(self, m: int) -> tuple[int, int]:
        return m // 2 * 2, m // 2

    def fill(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Columns]:
        omega = sketcher.omega(sketch, sketcher.split)
        sketch = sketcher.multiply(sketch, omega, m // 2)
        columns = sketcher.columns(sketch, omega, m // 2, sketcher.split)
        return sketcher.multiply_adjoint(sketcher.orthonormalize(sketch, columns, m // 2)), columns

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        sketch, columns = self.fill(sketcher, sketch, m)
        z = sketcher.z(sketch)
        overlaps = Overlaps(sketch.basis.r, columns.with_probes(z))
        fits = failures.checked(overlaps.agree, WRONG_ADJOINT, raises=True)
        samples = xdiag_samples(columns, sketch.basis, z, overlaps)
        return sketch, pool(samples, columns, is_valid=fits)
