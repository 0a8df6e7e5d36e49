"""Diag++: the exact diagonal of a low-rank part, plus Hutchinson's estimate of the rest.

    diag(Q Qᴴ A) + meanᵢ ωᵢ ⊙ (I − Q Qᴴ) A ωᵢ

Q is an orthonormal basis of a sketch AΩ, and the ωᵢ are further probes, independent of Ω. The
method is due to Baston and Nakatsukasa (2022). This version projects on one side only.

https://arxiv.org/abs/2201.10684
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._arrays import stacks, trees
from jaxdiag._methods.sketching.growing import Deflating
from jaxdiag._methods.sketching.leave_one_out import Deflated, Samples, pool
from jaxdiag._methods.sketching.sketch import Count, Overlaps, Sketch, Sketcher
from jaxdiag._tracing import failures
from jaxdiag.operators._adjoint import WRONG_ADJOINT
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagPP(Deflating):
    r"""$\operatorname{diag}(QQ^*A)$, plus Hutchinson's estimate for $(I - QQ^*)A$.

    A third of the budget finds the basis $Q$, a third gives $A^*Q$, and the rest are probes of
    the remainder. It is unbiased for any square $A$. `XDiag` is more accurate, but here the
    samples are independent, as the error bars assume. It holds $O(nm)$ numbers, and is exact when
    $m \ge n$.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> jd.diag_estimate(A, jax.random.key(0), 9, method=jd.DiagPP())[:3].round(2)
        Array([1., 2., 3.], dtype=float32)

    Reference:
        Baston and Nakatsukasa, "Stochastic diagonal estimation: probabilistic bounds and an
        improved algorithm", 2022.
    """

    parts: ClassVar[int] = 3
    has_checks: ClassVar[bool] = True

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(4 if with_error else 3, trees.size(operator.like))

    def capacity(self, m: int) -> tuple[int, int]:
        return m, m // 3

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        rank, omega = m // 3, sketcher.omega(sketch, sketcher.split)
        sketch = sketcher.multiply(sketch, omega, m - rank)
        columns = sketcher.columns(sketch, omega, m - rank, sketcher.split)
        sketch = sketcher.multiply_adjoint(sketcher.orthonormalize(sketch, columns, rank))
        basis, z = sketch.basis.q, sketcher.z(sketch)
        overlaps = Overlaps(columns.coordinates(basis), columns.with_probes(z))
        fits = failures.checked(overlaps.agree, WRONG_ADJOINT, raises=True)

        # The residual is that of Â = Q Zᴴ, so an inexact Z = AᴴQ adds no bias. The first `rank`
        # probes built Q and are not independent of it, so they give no samples.
        y = trees.multiply(columns.y, columns.scale)
        residuals = trees.subtract(y, stacks.combine(basis, overlaps.backward))
        fresh = columns._replace(first=rank)
        whole = trees.multiply(stacks.sum_products(z, basis), columns.scale)
        samples = Samples(whole, trees.conj_multiply(columns.omega, residuals))
        return sketch, pool(samples, fresh, is_valid=fits, independent=True)
