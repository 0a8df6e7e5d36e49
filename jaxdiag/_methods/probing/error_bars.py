"""Each entry's standard error, from one round of colored probes.

An entry's error comes from pairs of columns that share a color. One round has only one sample of
it, so it is found in three steps:

1. A model gives its shape over the entries. An entry whose row reaches many colors has a larger
   error than one whose row dies out after a few.
2. The repeated colors give its scale. Their gaps are real errors, and the model is multiplied by
   the one factor that makes it fit them. `sampling_errors` takes these two steps.
3. Where one eigenvalue dominates, the errors of all plain squares move together. The gaps then hold
   few samples, and may all be small by chance. So `with_shared_error` raises the factor to what the
   error of the trace demands.

`summarize_round` adds the errors that do not come from sampling, and says how far the result can be
trusted. The error bars of every automatic coloring pass through it. So do those of `Auto`, which
first fits its blend to the gaps again in `blending.py`.

Probing is due to Tang and Saad (2012), and this error estimate is jaxdiag's own.
`docs/error-bars.md` gives its measured coverage, also on matrices that set none of its constants.

Only ratios are squared here, so the matrix may be in any units.

https://doi.org/10.1002/nla.779
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import quotient
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing.color_sums import ColorSums
from jaxdiag._methods.probing.schedule import Grounds, Schedule
from jaxdiag._statistics.pooling import COLORED_ROUNDING_UNITS
from jaxdiag._statistics.summary import Flag, Summary, summarize

# The fraction of the modeled variance that is spread evenly, as a hedge against the model. With a
# half, no entry gets less than half of what either the model or an even spread would give it.
_EVEN_FRACTION = 0.5
# An entry's degrees of freedom are the effective number of gaps, within these limits. An entry's
# true variance scatters around the model's however many gaps there are, which makes the tails
# heavy. The limits come from the benchmark of single entries, where they make the intervals about
# three root-mean-square errors wide.
_LEAST_DOF, _MOST_DOF = 4.0, 10.0
# Squares and deflation correlate the entries' errors, so their 2-norm is credited with few
# directions. The same benchmark set this.
_MOST_ERROR_DOF = 4.0
# The rule of three: if a sample shows no event, it still had up to 3 expected ones, at 95%.
_FEW_GAPS = 3.0


class SamplingErrors(NamedTuple):
    """Each entry's standard deviation, over the random signs of the probes."""

    entries: Vector
    # Kish's effective number of the gaps behind them. One large gap among small ones counts as one.
    num_gaps: jax.Array


def sampling_errors(sums: ColorSums, schedule: Schedule, squares: Flag) -> SamplingErrors:
    model = _modeled_errors(sums, schedule, squares)
    factor, num_gaps = fit_to_gaps(model, sums, schedule)
    return SamplingErrors(factor * model, num_gaps)


def with_shared_error(
    errors: SamplingErrors, sums: ColorSums, schedule: Schedule, squares: Flag
) -> SamplingErrors:
    """Only plain squares need this. Deflation removes what they share, and g ⊙ Ag has none.

    Where a root fails its check while running, g ⊙ Ag keeps this floor, which can only widen it.
    """
    model = _modeled_errors(sums, schedule, squares)
    least = _factor_from_trace(model, sums, schedule) * model
    return errors._replace(entries=errors.entries.map(jnp.maximum, least))


def _modeled_errors(sums: ColorSums, schedule: Schedule, squares: Flag) -> Vector:
    """The standard errors if each product were one near entry's coupling, plus normal noise.

    Let the noise in an entry have the variance v for each of the C colors, and let it make up the
    fraction φ of the entry's magnitude S.

    - In g ⊙ Ag the error is the noise of the entry's own color. The mean magnitude of the noise is
      √(2v/π) = φS/C, so v = (π/2) (φS/C)².
    - In |Fg|² a color whose term has the mean t adds the variance 4(t − v)v + 2v². With v = φS/C,
      the sum over the colors is 2φ(2 − φ) S²/C.
    """
    count = schedule.colors
    phi = _noise_fraction(sums, count, squares)
    of_products = math.pi / 2 * (phi / count) ** 2
    of_squares = 2 * phi * (2 - phi) / count
    relative_variances = trees.select(squares, of_squares, of_products)
    hedged = (1 - _EVEN_FRACTION) * relative_variances + _EVEN_FRACTION * _mean(relative_variances)
    return hedged.map(jnp.sqrt) * sums.magnitude


def _noise_fraction(sums: ColorSums, count: int, squares: Flag) -> Vector:
    """φ: the fraction of each entry's magnitude that all colors contribute to alike.

    The fourth power of the mean fourth root of the magnitudes ignores the few large ones. Its
    ratio to their mean is a known constant if all are normal noise, and far less if a few stand
    out.
    """
    mean_root = sums.fourth_roots / count
    root_of_mean = (sums.magnitude / count).map(jnp.sqrt).map(jnp.sqrt)
    flatness = mean_root.map(quotient, root_of_mean) ** 4
    flatness_of_noise = jnp.where(squares, _flatness_of_normal(2), _flatness_of_normal(1))
    return (flatness / flatness_of_noise).map(lambda phi: jnp.minimum(phi, 1))


def _flatness_of_normal(power: int) -> float:
    """E[s^¼]⁴ / E[s], for s = |z|^`power` and a normal z."""

    def absolute_moment(p: float) -> float:
        return 2 ** (p / 2) * math.gamma((p + 1) / 2) / math.sqrt(math.pi)

    return absolute_moment(power / 4) ** 4 / absolute_moment(power)


def fit_to_gaps(model: Vector, sums: ColorSums, schedule: Schedule) -> tuple[jax.Array, jax.Array]:
    """The factor by which a `model` of the errors fits the gaps, and their effective number.

    A gap is the difference of two independent terms, summed over r of the C colors. Every color is
    equally likely to be among those, so its mean square is 2r/C times the entry's variance.
    """

    def in_units_of_model(gap: jax.Array, magnitude: jax.Array, error: jax.Array) -> jax.Array:
        # A gap that rounding explains is no evidence of how the colors work.
        is_rounding = gap <= COLORED_ROUNDING_UNITS * trees.eps(gap) * magnitude
        return jnp.where(is_rounding | (error == 0), 0, quotient(gap, error))

    squared_gaps = abs(sums.gap).map(in_units_of_model, sums.magnitude, model) ** 2
    factor = jnp.sqrt(_mean(squared_gaps) * schedule.colors_for_each_repeat / 2)
    num_gaps = quotient(trees.total(squared_gaps) ** 2, trees.total(squared_gaps**2))
    return factor, num_gaps


def _factor_from_trace(model: Vector, sums: ColorSums, schedule: Schedule) -> jax.Array:
    """The least factor at which the `model`'s errors can add up to that of the trace.

    The standard deviation of a sum is at most the sum of those of its parts. So this is small,
    unless the errors move together. The few gaps say little about the trace, so its error is taken
    as the least of three generous estimates.
    """
    count, repeats = schedule.colors, schedule.repeats
    totals = sums.probe_totals * trees.reciprocal(trees.total(model)).astype(
        sums.probe_totals.dtype
    )
    # As if each group of r colors erred as the repeated ones did, and all in one direction.
    gaps = totals[:repeats] - totals[count:]
    from_repeats = schedule.colors_for_each_repeat * jnp.linalg.norm(gaps) / math.sqrt(2)
    # As if the colors' totals differed by their errors alone.
    from_all_colors = jnp.linalg.norm(totals[:count] - totals[:count].mean())
    # The model itself, whose factor of 1 holds where colors gain nothing.
    return jnp.minimum(jnp.minimum(from_repeats, from_all_colors), 1)


def summarize_round(
    sums: ColorSums,
    sampling: SamplingErrors,
    inexactness: Vector,
    schedule: Schedule,
    squares: Flag,
) -> Summary:
    """The entries' summary, from their `sampling` errors and those of inexact products."""
    stderr = sampling.entries.map(jnp.hypot, inexactness)
    if schedule.grounds is not Grounds.PROOF:
        stderr = at_least_rounding(stderr, sums.diag)

    variance_dof = sampling.num_gaps.clip(_LEAST_DOF, _MOST_DOF)
    summary = summarize(sums.diag.tree, stderr.tree, schedule.size, variance_dof=variance_dof)
    summary = summary._replace(
        error_dof=jnp.minimum(summary.error_dof, _MOST_ERROR_DOF),
        is_colored=True,
        has_fitted_stderr=True,
        is_nonnegative=squares,
    )
    has_few_gaps = sampling.num_gaps < _FEW_GAPS
    return _with_unchecked_colors(summary, sums, schedule, has_few_gaps)


def at_least_rounding(stderr: Vector, diag: Vector) -> Vector:
    """`stderr`, raised to one rounding error, since only a proof may claim that there is none.

    An entry of 0 may be one whose terms cancelled, so it gets the rounding of a mean entry.
    """
    magnitudes = abs(lax.stop_gradient(diag))
    mean_magnitude = _mean(magnitudes)

    def raise_to_rounding(error: jax.Array, magnitude: jax.Array) -> jax.Array:
        magnitude = jnp.where(magnitude == 0, mean_magnitude.astype(magnitude.dtype), magnitude)
        return jnp.maximum(error, trees.eps(magnitude) * magnitude)

    return stderr.map(raise_to_rounding, magnitudes)


def _with_unchecked_colors(
    summary: Summary, sums: ColorSums, schedule: Schedule, has_few_gaps: jax.Array
) -> Summary:
    """Allows for a few strongly coupled pairs among the colors that were not repeated.

    Such a pair looks like two other diagonal entries, so no standard error can show it. It is
    feared where the grid is a guess, and where the gaps are too few to vouch for the other colors.
    """
    if schedule.grounds is Grounds.PROOF:
        return summary

    # So many entries may have escaped the repeats, each with an error of a mean entry's magnitude.
    num_unseen = _FEW_GAPS * schedule.colors_for_each_repeat
    unseen_error = jnp.where(has_few_gaps, math.sqrt(num_unseen) * _mean(sums.magnitude), 0)

    is_feared = has_few_gaps | (schedule.grounds is Grounds.GUESS)
    # A pair keeps one color unless the round splits that.
    hidden_chance = jnp.where(is_feared, 1 / schedule.parts, 0)
    return summary._replace(
        unseen_error=unseen_error.astype(summary.rounding.dtype),
        hidden_chance=hidden_chance.astype(jnp.float32),
    )


def _mean(entries: Vector) -> jax.Array:
    return trees.total(entries) / max(trees.size(entries), 1)
