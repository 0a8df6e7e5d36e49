"""Median of means for vectors: the most central of r independent Hutchinson estimates dᵢ.

    Bᵢ = the ⌊r/2⌋-th smallest of ‖dᵢ − dⱼ‖ over j ≠ i,    result = the dᵢ with the least Bᵢ

This is the high-probability estimator for general probes in Dharangutte and Musco (2022), "A Tight
Analysis of Hutchinson's Diagonal Estimator".

https://arxiv.org/abs/2208.03268
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method, Refinement, blocks_until_next_check
from jaxdiag._sampling import probes
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize_samples
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MedianOfMeans(Method):
    r"""The most central of $r = \lceil 10 \ln(1/\delta) \rceil$ independent Hutchinson estimates.

    Each has $\lfloor m/r \rfloor$ probes. The one returned is that whose
    $\lfloor r/2 \rfloor$-th smallest distance to the others is least. With probability
    $1 - \delta$ its error is at most $3\sqrt{20 v}$, where $v$ is one estimate's mean squared
    error. That holds for any probes with a finite fourth moment, however heavy their tails.

    It is biased, and holds $r$ vectors. With light-tailed probes, `Hutchinson` is more accurate.

    Args:
        delta: The chance of failure, $\delta$.
        probes: As for `Hutchinson`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_estimate(A, jax.random.key(0), 30_000, method=jd.MedianOfMeans()).round(1)
        Array([2., 3.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """

    delta: float = dataclasses.field(default=0.05, metadata={"static": True})
    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})

    def __post_init__(self) -> None:
        checks.probability(self.delta, "delta")
        object.__setattr__(self, "delta", float(self.delta))
        probes.check(self.probes)

    @property
    def _groups(self) -> int:
        return math.ceil(-10 * math.log(self.delta))

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        if with_error and self._groups < 2:
            raise ValueError(
                f"`delta` is {self.delta}, which makes one group and so no error bar. "
                "Pass 0.9 or less."
            )
        return self._groups

    def summary(self, sampler: Sampler, m: int) -> Summary:
        size = m // self._groups

        def group_sum(group: jax.Array) -> PyTree:
            return sampler.sum(lambda i: _sample(sampler, i * self._groups + group), size)

        sums = jax.lax.map(group_sum, jnp.arange(self._groups, dtype=jnp.int32))
        return self._report(sampler, sums, size)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        groups, most = self._groups, budget // self._groups

        def one_for_each_group(size: Any) -> PyTree:
            return sampler.map(lambda i: _sample(sampler, i), groups, size * groups)

        def advance(state: tuple[PyTree, Any]) -> tuple[Any, Summary]:
            sums, size = state
            grown = size + blocks_until_next_check(size, most)
            sums = jax.lax.fori_loop(
                size, grown, lambda i, sums: trees.add(sums, one_for_each_group(i)), sums
            )
            return (sums, grown), self._report(sampler, sums, grown)

        first = one_for_each_group(0), jnp.int32(1)
        return Refinement(first, self._report(sampler, *first), advance, (most - 1) * groups)

    def _report(self, sampler: Sampler, sums: PyTree, size: Any) -> Summary:
        groups, means = self._groups, trees.divide(sums, size)
        scale = trees.unit_scale(means)
        scaled = trees.multiply(means, scale)

        def radius(center: PyTree) -> jax.Array:
            def distance(other: PyTree) -> jax.Array:
                return trees.total(jax.tree.map(trees.abs_squared, trees.subtract(other, center)))

            # Index 0 is the distance to itself, so this is the ⌊r/2⌋-th smallest of the others.
            return jnp.sort(jax.vmap(distance)(scaled))[groups // 2]

        best = jnp.argmin(jax.lax.map(radius, jax.lax.stop_gradient(scaled)))
        diag = trees.nan_unless(trees.all_finite(means), trees.take(means, best))

        def error(x: jax.Array) -> jax.Array:
            # The mean of all groups is unbiased, so the squared error of the chosen group is
            # estimated by its squared distance from that mean plus the variance of the mean.
            noise = x.var(0, ddof=min(groups - 1, 1)) / groups
            return trees.sqrt(trees.abs_squared(x[best] - x.mean(0)) + noise)

        stderr = trees.divide(jax.tree.map(error, scaled), scale)
        summary = summarize_samples(diag, stderr, groups * size, groups, self.probes)
        summary = summary._replace(has_unknown_bias=True)
        return reductions.marked(summary) if sampler.reduction else summary


def _sample(sampler: Sampler, index: jax.Array) -> PyTree:
    g = sampler.probe(index)
    return reductions.apply(sampler.reduction, trees.conj_multiply(g, sampler.matvec(g)))
