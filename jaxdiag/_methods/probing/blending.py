"""Blends several estimates dₖ from the same colored probes, entry by entry.

    d = Σₖ wₖ dₖ,    wₖ ∝ σₖ⁻³

Each σₖ is that estimate's standard error, from `error_bars.py`. It includes the error that
deflation amplifies from inexact products, so a steep spectrum falls back on the plain estimate in
the entries where it must.

The blend's own standard error is found like any other. Its model is Σₖ wₖ σₖ, which is scaled to
fit its gaps, the same blend of the estimates' gaps. An entry takes the largest of that fit, of
maxₖ wₖ σₖ, and of the estimates' spread Σₖ wₖ |dₖ − d|. An allowance for bias is then added.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing import error_bars
from jaxdiag._methods.probing.color_sums import ColoredEstimator, ColorSums, Term
from jaxdiag._methods.probing.error_bars import SamplingErrors
from jaxdiag._methods.probing.reduced_error_bars import summarize_reduction
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag._sampling.loop import Loop
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import backends

# The power of the weights. 2 is best for independent errors, and for errors that move together the
# best estimate should take all. From 2 to 4, the benchmark of single entries changes by about 10%.
_SHARPNESS = 3
# A ratio of two errors is capped here, so that its power stays within float32.
_LARGEST_RATIO = 1e10

# The next four are measured, on the matrices of that benchmark. One round cannot show them.
# The bias of the biased estimate, and that of taking the weights from the data, in standard errors.
# They are near the most that was seen. They decide how far `merge` can shrink the error bars.
_BIAS_OF_ESTIMATE, _BIAS_OF_WEIGHTS = 0.5, 0.1
# The fraction of the bias that has one sign in all entries, and so survives in their sum.
_COMMON_BIAS = 0.4
# The part of the amplified noise that is counted. The asymmetry of the products, from which it is
# found, overstates it five to ten times.
_NOISE_COUNTED = 0.5

# The terms are formed in so many chunks, each of which takes a pass over the products.
_CHUNKS = 8


class _Candidate(NamedTuple):
    """An estimator's result for one round."""

    estimator: ColoredEstimator
    sums: ColorSums
    sampling: SamplingErrors
    # What deflation amplifies from inexact products. It is infinite if the estimator is not valid.
    noise: Vector


class Blend:
    """The estimates of one round.

    Args:
        estimators: The plain one first. It stands in wherever the others fail.
        schedule: The round that their terms come from.
        reduction: The linear function of the diagonal that is wanted, if it is not all of it.
        scaling: Factors for the entries of every term.
        relative_error: That of the products, where the operator only approximates its matrix.
        extra_products: Those that the round spent beyond its probes.
    """

    def __init__(
        self,
        estimators: Sequence[ColoredEstimator],
        schedule: Schedule,
        reduction: Program | None,
        *,
        scaling: Vector | None = None,
        relative_error: float = 0.0,
        extra_products: int = 0,
    ) -> None:
        self._schedule, self._reduction, self._scaling = schedule, reduction, scaling
        self._relative_error, self._extra_products = relative_error, extra_products

        all_sums = self._add_up(estimators)
        all_sampling = _sampling_errors_of_each(estimators, all_sums, schedule)
        self._candidates = []
        for estimator, sums, sampling in zip(estimators, all_sums, all_sampling, strict=True):
            noise = self._noise(estimator, plain_magnitude=all_sums[0].magnitude)
            self._candidates.append(_Candidate(estimator, sums, sampling, noise))
        errors = [x.sampling.entries.map(jnp.hypot, x.noise) for x in self._candidates]
        self._weights = _weights(lax.stop_gradient(errors))

    def summary(self) -> Summary:
        """That of the blend."""
        sums = self._blended_sums()
        sampling = self._blended_sampling_errors(sums)
        noise = _mix(self._weights, (x.noise for x in self._candidates))
        summary = self._summarize(sums, sampling, noise)

        ratio = self._bias_in_standard_errors()
        if self._reduction is None:
            return _with_proportional_bias(summary, ratio)
        reduced_bias = Vector(reductions.apply(self._reduction, (ratio * sampling.entries).tree))
        return summary.with_bias((_COMMON_BIAS * abs(reduced_bias)).tree)

    def all_summaries(self) -> list[Summary]:
        """That of the blend, and then that of each estimate that is unbiased on its own."""
        summaries = [self.summary()]
        for estimator, sums, sampling, noise in self._candidates:
            if not estimator.is_biased:
                summaries.append(self._summarize(sums, sampling, noise))
        return summaries

    def scalar(self) -> jax.Array:
        """For a reduction to one number: `all_summaries`, blended by their errors in that."""
        summaries = self.all_summaries()
        weights = _weights([Vector(lax.stop_gradient(x.error)) for x in summaries])
        return _mix(weights, (Vector(x.diag) for x in summaries)).tree

    def _add_up(self, estimators: Sequence[ColoredEstimator]) -> list[ColorSums]:
        count = self._schedule.size
        chunk_size = math.ceil(count / _CHUNKS)

        def contributions(number: jax.Array) -> list[ColorSums]:
            # The last chunk is filled up with copies of the last probe, which count for nothing.
            terms = [self._term(x, jnp.minimum(number, count - 1)) for x in estimators]
            sums = [ColorSums.of_probe(self._schedule, number, x, self._reduction) for x in terms]
            return trees.multiply(sums, number < count)

        padded_count = math.ceil(count / chunk_size) * chunk_size
        all_sums = Loop(backends.plain(chunk_size)).sum(contributions, padded_count)
        return [
            sums._replace(gap=estimator.hidden_factor * sums.gap)
            for estimator, sums in zip(estimators, all_sums, strict=True)
        ]

    def _term(self, estimator: ColoredEstimator, number: jax.Array) -> Term:
        term = estimator.term(number)
        if self._scaling is None:
            return term
        value, magnitude = self._scaling * term.value, self._scaling * term.magnitude
        if term.low_rank is None:
            return Term(value, magnitude)
        return Term(value, magnitude, self._scaling * term.low_rank)

    def _noise(self, estimator: ColoredEstimator, plain_magnitude: Vector) -> Vector:
        if estimator.amplified_noise is None:
            noise = Vector(trees.zeros(plain_magnitude.tree))
        else:
            noise = self._spread(estimator.amplified_noise, plain_magnitude)
        return noise.map(lambda error: jnp.where(estimator.is_valid, error, jnp.inf))

    def _spread(self, noise: jax.Array, plain_magnitude: Vector) -> Vector:
        """Shares the `noise` of a mean entry among all, as the norms of the root's rows are."""
        if self._scaling is not None:
            plain_magnitude = plain_magnitude * self._scaling.map(trees.reciprocal)
        row_norms = plain_magnitude.map(jnp.sqrt)
        mean_norm = trees.total(row_norms) / trees.size(row_norms)
        errors = _NOISE_COUNTED * noise * (row_norms * trees.reciprocal(mean_norm))
        if self._scaling is not None:
            errors = self._scaling * errors
        return errors

    def _blended_sums(self) -> ColorSums:
        plain = self._candidates[0]
        all_sums = [x.sums for x in self._candidates]

        def keep_nonnegative(entry: jax.Array, plain_entry: jax.Array) -> jax.Array:
            # Deflation can push a tiny entry below zero, where the plain squares cannot be.
            return jnp.where(plain.estimator.squares & (entry.real < 0), plain_entry, entry)

        diag = _mix(self._weights, (x.diag for x in all_sums))
        blended = plain.sums._replace(
            diag=diag.map(keep_nonnegative, plain.sums.diag),
            gap=_mix(self._weights, (x.gap for x in all_sums)),
            magnitude=_mix(self._weights, (x.magnitude for x in all_sums)),
        )
        if blended.reduced is None:
            return blended
        # The weights differ between entries, so the gaps are blended before they are reduced.
        gaps = jax.vmap(self._reduced_gap)(jnp.arange(self._schedule.repeats))
        return blended._replace(reduced=blended.reduced._replace(gaps=lax.stop_gradient(gaps)))

    def _reduced_gap(self, color: jax.Array) -> Vector:
        """The reduction of the blend's first term for a repeated color, minus its second."""
        gaps = []
        for candidate in self._candidates:
            first = self._term(candidate.estimator, color)
            second = self._term(candidate.estimator, color + self._schedule.colors)
            gaps.append(candidate.estimator.hidden_factor * (first.value - second.value))
        return Vector(reductions.apply(self._reduction, _mix(self._weights, gaps).tree))

    def _blended_sampling_errors(self, sums: ColorSums) -> SamplingErrors:
        """The estimates' errors are correlated to an unknown degree, which the gaps measure."""
        parts = [
            _weighted(weight, candidate.sampling.entries)
            for weight, candidate in zip(self._weights, self._candidates, strict=True)
        ]
        model = functools.reduce(operator.add, parts)
        factor, num_gaps = error_bars.fit_to_gaps(model, sums, self._schedule)

        # The same signs drive all parts, so none is expected to be cancelled by the others.
        largest_part = functools.reduce(_maximum, parts)
        # Estimates that lie far apart in an entry show that one of their models is wrong there.
        distances = (abs(lax.stop_gradient(x.sums.diag - sums.diag)) for x in self._candidates)
        spread = _mix(self._weights, distances)
        return SamplingErrors(_maximum(factor * model, _maximum(largest_part, spread)), num_gaps)

    def _bias_in_standard_errors(self) -> jax.Array:
        """One ratio for all entries, since a stored estimate holds only the bias's 2-norm."""
        biased_weights = [
            weight
            for weight, candidate in zip(self._weights, self._candidates, strict=True)
            if candidate.estimator.is_biased
        ]
        mean_weight = trees.total(biased_weights) / trees.size(self._weights[0])
        return jnp.sqrt(_BIAS_OF_WEIGHTS**2 + mean_weight * _BIAS_OF_ESTIMATE**2)

    def _summarize(self, sums: ColorSums, sampling: SamplingErrors, noise: Vector) -> Summary:
        schedule, is_nonnegative = self._schedule, self._candidates[0].estimator.squares
        # The relative error is a loose bound that all estimates share, so the weights ignore it.
        inexactness = noise + self._relative_error * sums.magnitude
        summary = error_bars.summarize_round(sums, sampling, inexactness, schedule, is_nonnegative)
        summary = summary._replace(num_matvecs=jnp.int32(schedule.size + self._extra_products))
        if self._reduction is None:
            return summary
        return summarize_reduction(self._reduction, summary, sums, schedule, self._relative_error)


def _sampling_errors_of_each(
    estimators: Sequence[ColoredEstimator], all_sums: Sequence[ColorSums], schedule: Schedule
) -> list[SamplingErrors]:
    """`error_bars.sampling_errors` of each estimate. As one batch, it is compiled only once."""

    def stack(*leaves: Any) -> jax.Array:
        # Squares are real, even beside a complex estimate.
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(leaves)

    stacked_sums = jax.tree.map(stack, *(sums._replace(reduced=None) for sums in all_sums))
    squares = stack(*(estimator.squares for estimator in estimators))
    batch = jax.vmap(lambda x, y: error_bars.sampling_errors(x, schedule, y))(stacked_sums, squares)
    plain, *deflated = (trees.take(batch, number) for number in range(len(estimators)))

    # With a root, whether the plain estimate has squares is known only when it runs.
    may_have_squares = estimators[0].squares is not False
    if may_have_squares:
        plain = error_bars.with_shared_error(plain, all_sums[0], schedule, estimators[0].squares)
    return [plain, *deflated]


def _with_proportional_bias(summary: Summary, ratio: jax.Array) -> Summary:
    """With a bias of `ratio` times each standard error, which then includes it."""
    growth = jnp.sqrt(1 + ratio**2)
    return summary._replace(
        stderr=trees.multiply(summary.stderr, growth),
        error=trees.multiply(summary.error, growth),
        bias=trees.multiply(summary.error, ratio),
        has_bias=True,
    )


def _weights(errors: Sequence[Vector]) -> list[Vector]:
    """Weights that add up to 1. The first estimate takes all where no other has a finite error."""

    def odds(plain_error: jax.Array, error: jax.Array) -> jax.Array:
        # 0/0 and ∞/∞ become 0.
        return jnp.nan_to_num(plain_error / error).clip(max=_LARGEST_RATIO) ** _SHARPNESS

    plain, *others = errors
    all_odds = [plain.map(odds, other) for other in others]
    total = 1 + functools.reduce(operator.add, all_odds)
    return [1 / total, *(x / total for x in all_odds)]


def _mix(weights: Sequence[Vector], values: Iterable[Vector]) -> Vector:
    parts = [_weighted(weight, value) for weight, value in zip(weights, values, strict=True)]
    return functools.reduce(operator.add, parts)


def _weighted(weight: Vector, value: Vector) -> Vector:
    """An estimate with no weight adds nothing, even if it is NaN."""
    return weight * value.map(lambda x, w: jnp.where(w == 0, 0, x), weight)


def _maximum(x: Vector, y: Vector) -> Vector:
    return x.map(jnp.maximum, y)
