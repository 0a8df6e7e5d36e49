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
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Algorithm, Refinement, blocks_until_next_check
from jaxdiag._sampling import probes
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import SCALED_EXPONENT
from jaxdiag._statistics.summary import Summary, summarize_samples
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MedianOfMeans(Algorithm):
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
    def _num_groups(self) -> int:
        """The paper's r."""
        return math.ceil(-10 * math.log(self.delta))

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        if with_error and self._num_groups < 2:
            raise ValueError(
                f"`delta` is {self.delta}, which makes one group and so no error bar. "
                "Pass 0.9 or less."
            )
        return self._num_groups

    def summary(self, sampler: Sampler, m: int) -> Summary:
        r = self._num_groups
        group_size = m // r

        def sum_of_group(group: jax.Array) -> PyTree:
            # The probes are dealt to the groups in turn, as they are on the way to a tolerance.
            return sampler.sum(lambda i: _sample(sampler, i * r + group), group_size)

        sums = jax.lax.map(sum_of_group, jnp.arange(r, dtype=jnp.int32))
        return self._summarize(sampler, sums, group_size)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        r = self._num_groups
        largest_group = budget // r

        def one_for_each_group(turn: Any) -> PyTree:
            return sampler.map(lambda i: _sample(sampler, i), r, start=turn * r)

        def add_turn(turn: jax.Array, sums: PyTree) -> PyTree:
            return trees.add(sums, one_for_each_group(turn))

        def advance(state: tuple[PyTree, jax.Array]) -> tuple[Any, Summary]:
            sums, group_size = state
            new_size = group_size + blocks_until_next_check(group_size, largest_group)
            sums = jax.lax.fori_loop(group_size, new_size, add_turn, sums)
            return (sums, new_size), self._summarize(sampler, sums, new_size)

        sums, group_size = one_for_each_group(0), jnp.int32(1)
        summary = self._summarize(sampler, sums, group_size)
        return Refinement((sums, group_size), summary, advance, (largest_group - 1) * r)

    def _summarize(self, sampler: Sampler, sums: PyTree, group_size: Any) -> Summary:
        """From the stack of the groups' sums."""
        r = self._num_groups
        means = Vector(sums) / group_size
        # Each leaf has its own scale for squaring, since the leaves may be in different units.
        scales = means.map(lambda leaf: trees.unit_scale(leaf, SCALED_EXPONENT))
        scaled_means = scales * means
        weights = (trees.unit_scale(means, SCALED_EXPONENT) / scales).map(_square_up_to_one)
        best = _most_central(jax.lax.stop_gradient(scaled_means), weights)
        # A group that is not finite would never be chosen, and so would go unnoticed.
        diag = trees.nan_unless(trees.all_finite(means), trees.take(means, best))
        stderr = scaled_means.map(lambda leaf: _error_of_group(leaf, best)) / scales

        summary = summarize_samples(diag.tree, stderr.tree, r * group_size, r, self.probes)
        summary = summary._replace(has_unknown_bias=True)
        if sampler.reduction is None:
            return summary
        return reductions.marked(summary)


def _sample(sampler: Sampler, index: jax.Array) -> PyTree:
    g = sampler.probe(index)
    return reductions.apply(sampler.reduction, trees.conj_multiply(g, sampler.matvec(g)))


def _square_up_to_one(ratio: jax.Array) -> jax.Array:
    """Only a leaf of zeros has a smaller scale than the whole, and its weight does not matter."""
    return jnp.minimum(ratio, 1) ** 2


def _most_central(means: Vector, weights: Vector) -> jax.Array:
    """The index i with the least Bᵢ, for the stack of the dᵢ.

    In a squared distance, each leaf counts with its number in `weights`.
    """

    def squared_radius(center: Vector) -> jax.Array:
        def squared_distance(other: Vector) -> jax.Array:
            return trees.total(weights * (other - center).abs_squared().map(jnp.sum))

        distances = jax.vmap(squared_distance)(means)
        # Index 0 is the distance to itself, so this is the ⌊r/2⌋-th smallest of the others.
        return jnp.sort(distances)[len(distances) // 2]

    return jnp.argmin(jax.lax.map(squared_radius, means))


def _error_of_group(means: jax.Array, group: jax.Array) -> jax.Array:
    """The error of one of the groups' `means`, in each entry of a leaf.

    The mean of all groups is unbiased. So the group's squared error is estimated by its squared
    distance from that mean, plus the variance of that mean.
    """
    r = len(means)
    variance_of_mean = means.var(0, ddof=min(r - 1, 1)) / r
    return trees.sqrt(trees.abs_squared(means[group] - means.mean(0)) + variance_of_mean)
