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
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching import leave_one_out
from jaxdiag._methods.sketching.growing import GrowingSketch
from jaxdiag._methods.sketching.leave_one_out import Average, Samples
from jaxdiag._methods.sketching.sketch import Capacity, Count, Overlaps, Sketch, Sketcher
from jaxdiag._tracing import failures
from jaxdiag.operators._adjoint import WRONG_ADJOINT
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagPP(GrowingSketch):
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

    num_parts: ClassVar[int] = 3
    has_checks: ClassVar[bool] = True

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        # One product for Q and one for Z. Then one sample, or two for an error bar.
        if with_error:
            return min(4, trees.size(operator.like))
        return min(3, trees.size(operator.like))

    def capacity(self, m: int) -> Capacity:
        return Capacity(width=m, rank=m // 3)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Average]:
        rank = m // 3
        num_probes = m - rank
        omega = sketcher.omega(sketch, sketcher.split)
        sketch = sketcher.multiply(sketch, omega, num_probes)
        columns = sketcher.columns(sketch, omega, num_probes, sketcher.split)
        sketch = sketcher.orthonormalize(sketch, columns, rank)
        sketch = sketcher.multiply_adjoint(sketch)

        y, q, z = Vector(columns.y), Vector(sketch.basis.q), Vector(sketcher.z(sketch))
        overlaps = Overlaps(columns.coordinates(q.tree), columns.with_probes(z.tree))
        is_adjoint_right = failures.checked(overlaps.agree, WRONG_ADJOINT, raises=True)

        # The residual is that of Â = Q Zᴴ, so an inexact Z = AᴴQ adds no bias.
        low_rank_diagonal = columns.scale * stacks.sum_products(z, q)
        residuals = columns.scale * y - q @ overlaps.backward
        samples = Samples(low_rank_diagonal.tree, (Vector(columns.omega) * residuals).tree)

        # The first `rank` probes built Q and are not independent of it, so they give no samples.
        later_columns = columns._replace(first=rank)
        return sketch, leave_one_out.average(
            samples, later_columns, is_valid=is_adjoint_right, independent=True
        )
