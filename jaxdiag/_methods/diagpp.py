"""Diag++: an exact low-rank part, and Hutchinson's estimator on the rest."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._methods.protocol import Deflating
from jaxdiag._sampling.leave_one_out import ROUNDING_UNITS
from jaxdiag._sampling.sketch import Count, Sketch, Sketcher, mean_and_deviations, variance_of_mean
from jaxdiag._sampling.summary import Kind, Summary, summarize_samples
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

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(4 if with_error else 3, trees.size(operator.like))

    def room(self, m: int) -> tuple[int, int]:
        return m - m // 3, m // 3

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Summary]:
        forward, rank = self.room(m)
        sketch = sketcher.multiply(sketch, forward)
        sketch = sketcher.multiply_adjoint(sketcher.orthonormalize(sketch, rank))
        low_rank = stacks.total(trees.conj_multiply(sketch.coimages, sketch.basis))

        probes, images, gain, used = sketcher.columns(sketch, forward, sketcher.forward)
        used = jnp.where(jnp.arange(len(used)) < rank, 0, used)
        samples = trees.conj_multiply(probes, stacks.project_out(images, sketch.basis))
        mean, deviations = mean_and_deviations(samples, used)
        stderr = jax.tree.map(trees.sqrt, variance_of_mean(deviations, used))
        mean, stderr = trees.divide((mean, stderr), gain)
        summary = summarize_samples(
            trees.add(low_rank, mean), stderr, m, forward - rank, Kind.UNBIASED, self.probes
        )
        return sketch, summary._replace(rounding=ROUNDING_UNITS * summary.rounding)
