"""Averages leave-one-out samples into a diagonal with standard errors.

    sampleᵢ = diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ) ωᵢ

The approximation Âᵢ is built without the probe ωᵢ, so each sample is unbiased. This is the
exchangeable estimator of Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825

The samples share their other probes and are therefore correlated, so the usual standard error of
their mean is too small. The variance that it misses is called hidden here. The model of that
variance, and the blend with Hutchinson's samples, are jaxdiag's own.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize
from jaxdiag._tracing.program import Program

# The ratio of hidden to observed variance when deflation changes the samples a lot. A ratio of 1 is
# the case where the term that probe j adds to sample i equals the one that i adds to j.
_HIDDEN_VARIANCE = 1.0
# The error of a deflated estimate lies along few directions, so its norm has few degrees of freedom
# even if many entries have similar variances. This cap relaxes as less variance is hidden.
_MOST_ERROR_DOF = 16.0
_ROUNDING_UNITS = 8.0
# A measured covariance is noisy, so it may lower the modeled variance only to this fraction.
_LEAST_VARIANCE = 0.25


class Samples(NamedTuple):
    """Sample i is `common` plus column i of `varying`. Both are multiplied by `Columns.scale`."""

    common: PyTree
    varying: Stack
    # The covariance of two samples after the reduction, or None if it was not measured.
    covariance: PyTree = None


class Deflated(NamedTuple):
    """A deflating method's result."""

    diag: PyTree
    stderr: PyTree
    num_samples: jax.Array
    hidden: jax.Array  # the ratio of hidden to observed variance
    # The centered samples, scaled so that an entry's standard error is the 2-norm of its row. They
    # are needed only for the standard error of a reduction.
    deviations: Stack
    # sign(c)·√|c| for the measured covariance c of two reduced samples, or None.
    shared: PyTree = None

    def summary(
        self, num_matvecs: Any, reduction: Program | None, is_nonnegative: Any = False
    ) -> Summary:
        free = self.num_samples.astype(jnp.float32) - 1
        summary = summarize(
            self.diag,
            self.stderr,
            num_matvecs,
            variance_dof=free,
            blind_chance=jnp.exp2(-free),
            rounding_units=_ROUNDING_UNITS,
        )
        if reduction:
            deviations = jax.vmap(functools.partial(reductions.apply, reduction))(self.deviations)
            summary = summary._replace(variance_dof=reductions.fewer_dof(free))
            return reductions.of_entries(reduction, summary, self._stderr_of(deviations))
        summary = summary._replace(is_nonnegative=is_nonnegative)
        most = _MOST_ERROR_DOF * (_HIDDEN_VARIANCE / jnp.maximum(self.hidden, 1e-6)) ** 2
        return summary._replace(error_dof=jnp.minimum(summary.error_dof, most.astype(jnp.float32)))

    def _stderr_of(self, deviations: Stack) -> PyTree:
        """A reduction's standard error. A measured covariance replaces the modeled hidden part."""
        modeled = reductions.lengths(deviations)
        if self.shared is None:
            return modeled

        def corrected(stderr: jax.Array, shared: jax.Array) -> jax.Array:
            ratio = jnp.sign(shared) * (shared * trees.reciprocal(stderr)) ** 2
            return stderr * jnp.sqrt(jnp.maximum(1 / (1 + self.hidden) + ratio, _LEAST_VARIANCE))

        return trees.cast_like(jax.tree.map(corrected, modeled, self.shared), modeled)


def pool(
    samples: Samples,
    columns: Columns,
    *,
    blend: bool = False,
    is_valid: Any = True,
    independent: bool = False,
) -> Deflated:
    """The mean of the samples, with its standard error.

    With `blend`, the result is (1 − β) times that mean plus β times Hutchinson's estimate, for the
    β in [0, 1] that minimizes the estimated variance. If `is_valid` is false, β is 1 with `blend`,
    and the result is NaN without it. `independent` says that the samples have no hidden variance.
    """
    means, sums = _moments(samples.varying, columns)
    ss, sp, pp = map(trees.total, sums)
    # Σ|s − p|², for the centered deflated samples s and Hutchinson's p. If it is small, deflation
    # has changed little, and the samples are nearly independent.
    apart = jnp.maximum(ss - 2 * sp + pp, 0)
    hidden = (0 if independent else _HIDDEN_VARIANCE) * ss * trees.quotient(apart, ss + apart)
    if blend:
        beta = jnp.where(is_valid, trees.quotient(hidden + ss - sp, apart + hidden).clip(0, 1), 1)
    else:
        beta = trees.nan_unless(is_valid, jnp.ones_like(ss)) - 1
    count = columns.num_used

    def blended(sample: jax.Array, plain: jax.Array) -> jax.Array:
        weight, scale = beta.astype(sample.dtype), columns.scale.astype(sample.dtype)
        return ((1 - weight) * sample + weight * plain) / scale

    def squares(ss: jax.Array, sp: jax.Array, pp: jax.Array) -> jax.Array:
        return (1 - beta) ** 2 * ss + 2 * beta * (1 - beta) * sp + beta**2 * pp

    hidden = trees.quotient(hidden * (1 - beta) ** 2, squares(ss, sp, pp))
    factor = (1 + hidden) / (count * jnp.maximum(count - 1, 1))
    stderr = jax.tree.map(lambda *x: trees.sqrt(squares(*x) * factor) / columns.scale, *sums)
    deviations = jax.tree.map(blended, *_centered(_with_plain(samples.varying, columns), means))
    deviations = stacks.weigh(deviations, columns.used * jnp.sqrt(factor))
    shared = jax.tree.map(
        lambda c: jnp.where(
            beta == 1, 0, jnp.sign(c) * trees.sqrt(abs(c)) * (1 - beta) / columns.scale
        ),
        samples.covariance,
    )
    diag = jax.tree.map(blended, trees.add(samples.common, means[0]), means[1])
    return Deflated(diag, stderr, count, hidden, deviations, shared)


def _with_plain(samples: Stack, columns: Columns) -> tuple[Stack, Stack]:
    """The deflated samples, and Hutchinson's samples ω ⊙ Aω at the same scale."""
    omega = trees.cast_like(columns.omega, columns.y)
    return samples, trees.multiply(trees.times(omega, columns.y), columns.scale)


def _centered(both: Sequence[Stack], means: Sequence[PyTree]) -> list[Stack]:
    return jax.tree.map(lambda stack, mean: stack - mean[None], list(both), list(means))


def _moments(samples: Stack, columns: Columns) -> tuple[list[PyTree], list[PyTree]]:
    """For the samples s and Hutchinson's p: the two means, and the deviations' Σss, Σsp and Σpp.

    Welford's update takes one column at a time, so that no further stack is stored.
    """

    def pair(sample: jax.Array, omega: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.stack([sample, omega.astype(y.dtype) * y * columns.scale.astype(y.dtype)])

    def products(gap: jax.Array) -> jax.Array:
        return (gap[:, None].conj() * gap[None]).real

    def update(state: tuple[PyTree, PyTree, jax.Array], column: Any) -> tuple[Any, None]:
        (means, sums, count), (*trios, used) = state, column
        step = used / jnp.maximum(count + used, 1)

        gaps = trees.subtract(jax.tree.map(pair, *trios), means)
        means = trees.add(means, trees.multiply(gaps, step))
        return (
            means,
            trees.add(sums, trees.multiply(jax.tree.map(products, gaps), used - step)),
            count + used,
        ), None

    means = stacks.repeat(stacks.zero_column(samples), 2)
    start = means, stacks.repeat(jax.tree.map(jnp.real, means), 2), jnp.zeros_like(columns.scale)
    items = samples, columns.omega, columns.y, columns.used
    means, sums, _ = lax.scan(update, start, items)[0]
    entries = (0, 0), (0, 1), (1, 1)
    return [trees.take(means, i) for i in (0, 1)], [trees.take(sums, i) for i in entries]
