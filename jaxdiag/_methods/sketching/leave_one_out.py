"""Averages leave-one-out samples into a diagonal with standard errors.

    sampleᵢ = diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ) ωᵢ

The approximation Âᵢ is built without the probe ωᵢ, so each sample is unbiased. This is the
exchangeable estimator of Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825

The samples share their other probes and are therefore correlated, so the usual standard error of
their mean is too small. The variance that it misses is called hidden here. The model of that
variance, and the blend with Hutchinson's samples, are jaxdiag's own.

Below, s is a deflated sample and p is Hutchinson's plain one, ω ⊙ Aω. Their scatter is the 2-by-2
matrix [[ss, sp], [sp, pp]] of the summed products of their deviations from their means.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize
from jaxdiag._tracing.program import Program

# The error of a deflated estimate lies along few directions, so its norm has few degrees of freedom
# even if many entries have similar variances. This is the cap when as much variance is hidden as is
# seen. It is not derived: the coverage table of `docs/benchmarks/matrices.md` checks it.
_MOST_ERROR_DOF = 16.0
# In eps. An entry has been through a factorization and three matrix products. This is an allowance,
# not a bound.
_ROUNDING_UNITS = 8.0
# A measured covariance is noisy, so it may at most halve the modeled standard error.
_LEAST_VARIANCE = 0.25
# The largest products are scaled to about 1. Deviations are scaled by this before they are squared,
# so that float32 holds the squares of those down to 2⁻⁹¹. That leaves room above for a trace's
# samples, which are up to n times as large.
_MAGNIFIER = 2.0**28


class Samples(NamedTuple):
    """Sample i is `common` plus column i of `varying`. All fields are times `Columns.scale`."""

    common: PyTree
    varying: Stack
    # sign(c)·√|c| for the covariance c of two samples after the reduction, if that was measured.
    covariance_root: PyTree = None


class Average(NamedTuple):
    """The mean of leave-one-out samples, in the matrix's own units."""

    diag: PyTree
    stderr: PyTree
    num_samples: jax.Array
    # The ratio of the hidden variance to the observed one. It is at most 1.
    hidden_ratio: jax.Array
    # The centered samples, scaled so that an entry's standard error is the 2-norm of its row. They
    # are needed only for the standard error of a reduction.
    deviations: Stack
    # As in `Samples`.
    covariance_root: PyTree = None

    def summary(
        self, num_matvecs: Any, reduction: Program | None, is_nonnegative: bool = False
    ) -> Summary:
        dof = self.num_samples.astype(jnp.float32) - 1
        summary = summarize(
            self.diag,
            self.stderr,
            num_matvecs,
            variance_dof=dof,
            blind_chance=jnp.exp2(-dof),
            rounding_units=_ROUNDING_UNITS,
        )
        if reduction is not None:
            summary = summary._replace(variance_dof=reductions.fewer_dof(dof))
            return reductions.of_entries(reduction, summary, self._reduced_stderr(reduction))

        # The cap relaxes as less variance is hidden. The floor only avoids a division by zero.
        most_dof = _MOST_ERROR_DOF / jnp.maximum(self.hidden_ratio, 1e-6) ** 2
        error_dof = jnp.minimum(summary.error_dof, most_dof.astype(jnp.float32))
        return summary._replace(error_dof=error_dof, is_nonnegative=is_nonnegative)

    def _reduced_stderr(self, reduction: Program) -> PyTree:
        """A reduction's standard error. A measured covariance replaces the modeled hidden part."""
        deviations = jax.vmap(lambda column: reductions.apply(reduction, column))(self.deviations)
        modeled = reductions.lengths(deviations)
        if self.covariance_root is None:
            return modeled

        def corrected(stderr: jax.Array, root: jax.Array) -> jax.Array:
            # Both are fractions of the modeled variance.
            observed = 1 / (1 + self.hidden_ratio)
            measured_hidden = jnp.sign(root) * (root * trees.reciprocal(stderr)) ** 2
            return stderr * jnp.sqrt(jnp.maximum(observed + measured_hidden, _LEAST_VARIANCE))

        return trees.cast_like(jax.tree.map(corrected, modeled, self.covariance_root), modeled)


def average(
    samples: Samples,
    columns: Columns,
    *,
    blend: bool = False,
    is_valid: Any = True,
    independent: bool = False,
) -> Average:
    """The mean of the samples, with its standard error.

    With `blend`, the result is (1 − β) times that mean plus β times Hutchinson's estimate, for the
    β in [0, 1] that minimizes the estimated variance. If `is_valid` is false, β is 1 with `blend`,
    and the result is NaN without it. `independent` says that the samples have no hidden variance.
    """
    mean_s, mean_p, scatter = _means_and_scatter(samples.varying, columns)
    total_scatter = jax.vmap(jax.vmap(trees.total))(scatter) / _MAGNIFIER**2

    if independent:
        hidden = jnp.zeros((), total_scatter.dtype)
    else:
        hidden = _hidden_scatter(total_scatter)
    if blend:
        beta = jnp.where(is_valid, _best_weight(total_scatter, hidden), 1)
    else:
        beta = jnp.where(is_valid, 0, jnp.nan).astype(total_scatter.dtype)

    def blended(s: Vector, p: Vector) -> Vector:
        return ((1 - beta) * s + beta * p) / columns.scale

    # The hidden variance is taken to be the same fraction of the observed one in every entry.
    hidden_ratio = trees.quotient((1 - beta) ** 2 * hidden, _scatter_of_blend(total_scatter, beta))
    count = columns.num_used
    scatter_to_variance = (1 + hidden_ratio) / (count * jnp.maximum(count - 1, 1))
    variance = scatter.map(lambda leaf: _scatter_of_blend(leaf, beta)) * scatter_to_variance
    stderr = variance.map(trees.sqrt) / _MAGNIFIER / columns.scale

    s = Vector(samples.varying)
    p = _plain_samples(columns.omega, columns.y, columns.scale)
    deviations = blended(s - stacks.repeat(mean_s, 1), p - stacks.repeat(mean_p, 1))
    deviations = stacks.weigh(deviations, columns.used * jnp.sqrt(scatter_to_variance))

    # Hutchinson's samples are independent. Where they take all the weight, the others may be NaN.
    covariance_root = (1 - beta) * Vector(samples.covariance_root) / columns.scale
    covariance_root = covariance_root.map(lambda root: jnp.where(beta == 1, 0, root))

    diag = blended(Vector(samples.common) + mean_s, mean_p)
    return Average(
        diag.tree, stderr.tree, count, hidden_ratio, deviations.tree, covariance_root.tree
    )


def _plain_samples(omega: PyTree, y: PyTree, scale: jax.Array) -> Vector:
    """ω ⊙ y times `scale`, for one column or for a stack."""
    return Vector(omega) * Vector(y) * scale


def _scatter_of_blend(scatter: jax.Array, beta: jax.Array) -> jax.Array:
    """The summed squared deviations of (1 − β) s + β p."""
    ss, sp, pp = scatter[0, 0], scatter[0, 1], scatter[1, 1]
    return (1 - beta) ** 2 * ss + 2 * beta * (1 - beta) * sp + beta**2 * pp


def _scatter_of_difference(scatter: jax.Array) -> jax.Array:
    """The summed squared deviations of s − p: how much deflation has changed the samples."""
    ss, sp, pp = scatter[0, 0], scatter[0, 1], scatter[1, 1]
    return jnp.maximum(ss - 2 * sp + pp, 0)


def _hidden_scatter(scatter: jax.Array) -> jax.Array:
    """What the correlation between the deflated samples adds to their ss.

    If deflation has changed little, they are nearly independent, and it adds nothing. If it has
    changed much, it adds as much again. That is the case where the term that probe j adds to sample
    i equals the one that i adds to j. The formula moves smoothly between the two.
    """
    ss, change = scatter[0, 0], _scatter_of_difference(scatter)
    return ss * trees.quotient(change, ss + change)


def _best_weight(scatter: jax.Array, hidden: jax.Array) -> jax.Array:
    """The β in [0, 1] that minimizes (1 − β)² (ss + hidden) + 2β (1 − β) sp + β² pp."""
    ss, sp = scatter[0, 0], scatter[0, 1]
    return trees.quotient(hidden + ss - sp, _scatter_of_difference(scatter) + hidden).clip(0, 1)


def _means_and_scatter(varying: Stack, columns: Columns) -> tuple[Vector, Vector, Vector]:
    """The means of s and of p, and each entry's scatter times `_MAGNIFIER`².

    Welford's update takes one column at a time, so that no further stack is stored. It holds s and
    p as a stack of two, so that a leaf of the scatter has two leading axes of length 2.
    """

    def outer_product(pair: jax.Array) -> jax.Array:
        return (pair[:, None].conj() * pair[None]).real

    def update(state: tuple[Vector, Vector, jax.Array], column: Any) -> tuple[Any, None]:
        means, scatter, count = state
        sample, omega, y, used = column
        plain = _plain_samples(omega, y, columns.scale)
        pair = Vector(sample).map(lambda s, p: jnp.stack([s, p]), plain)
        deviations = pair - means
        step = used / jnp.maximum(count + used, 1)
        means += step * deviations
        scatter += (used - step) * (_MAGNIFIER * deviations).map(outer_product)
        return (means, scatter, count + used), None

    means = stacks.repeat(Vector(stacks.zero_column(varying)), 2)
    start = means, stacks.repeat(means.real, 2), jnp.zeros_like(columns.scale)
    each_column = varying, columns.omega, columns.y, columns.used
    (means, scatter, _), _ = lax.scan(update, start, each_column)
    return trees.take(means, 0), trees.take(means, 1), scatter
