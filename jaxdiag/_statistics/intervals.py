"""From standard errors to statements that hold with a given probability.

Student's quantile t with ν degrees of freedom comes from the normal quantile z by Wallace's upper
bound, t² ≤ ν (exp(z² / (ν − ½)) − 1), which needs no iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._statistics.pooling import COLORED_ROUNDING_UNITS
from jaxdiag._statistics.summary import Summary

# Stored estimates keep their intervals, so these constants must not change for their kinds.
# A Rademacher sum has tails up to about three times as heavy as the normal curve's.
_TAIL_MARGIN = 3
# With colors: what the other entries' spreads are worth to one entry, in degrees of freedom. The
# coverage table of `docs/benchmarks/matrices.md` checks it.
_BORROWED_DOF = 3.0
# With so many degrees of freedom, Student's t is the normal curve in float32. Wallace's bound
# would give ∞·0 for infinitely many.
_MOST_DOF = 1e9


def student_squared(delta: Any, dof: Any) -> jax.Array:
    """The square of Student's two-sided quantile. It is infinite for `dof` up to ½."""
    z = ndtri(jnp.asarray(delta, jnp.float32) / (2 * _TAIL_MARGIN))
    dof = jnp.minimum(dof, _MOST_DOF)
    return dof * jnp.expm1(z**2 / jnp.maximum(dof - 0.5, 0))


def _student_tail(t: jax.Array, dof: jax.Array) -> jax.Array:
    """The chance of exceeding `t` in size: the inverse of `student_squared`."""
    dof = jnp.minimum(dof, _MOST_DOF)
    z = jnp.sqrt(jnp.maximum(dof - 0.5, 0) * jnp.log1p(t**2 / dof))
    return _TAIL_MARGIN * jax.lax.erfc(z / 2**0.5)


def radius(summary: Summary, delta: Any, dof: jax.Array) -> jax.Array:
    """A bound on the error's 2-norm, which fails with a chance of about `delta`.

    With one direction it is Student's interval, and with many it nears `summary.error`.
    `dof` is how far that is trusted: `summary.norm_dof`, or less.
    """
    error = summary.error
    t_squared = student_squared(delta, dof)
    stretch = jnp.sqrt(1 + (t_squared - 1) / jnp.sqrt(summary.error_dof))
    bound = stretch.astype(error.dtype) * error + summary.systematic_error
    # A traced `delta` could not be checked earlier.
    bound = trees.nan_unless(delta < 1, bound)
    has_too_few_samples = (summary.blind_chance > delta) | jnp.isinf(stretch)
    return jnp.where(has_too_few_samples & ~jnp.isnan(error), jnp.inf, bound)


class EntryErrors(NamedTuple):
    """Each entry's error is `spread` times Student's t with `dof`, plus at most `allowance`."""

    spread: PyTree
    dof: jax.Array
    allowance: PyTree


def entry_errors(summary: Summary) -> EntryErrors:
    """`summary.diag` may be in the user's own precision, which then sets the rounding."""
    magnitudes = abs(Vector(trees.widen(summary.diag)))
    stderr = Vector(trees.widen(summary.stderr))
    length = trees.norm(magnitudes)

    # An entry's rounding goes with its own size if nothing cancels, and else with a typical one.
    typical = jnp.where(length == 0, 1, length) / _root_of_size(magnitudes)
    typical = jnp.where(summary.is_nonnegative | summary.is_exact, 0, typical)
    allowance = _relative_allowance(summary, length) * (magnitudes + typical)

    # A tenth of the typical size keeps an entry near 0 from swamping the others' relative errors.
    borrowed = _with_borrowed_spread(stderr, magnitudes + typical / 10, summary.variance_dof)
    borrows = summary.is_colored & jnp.logical_not(summary.has_fitted_stderr)
    spread = trees.select(borrows, borrowed, stderr)
    dof = summary.variance_dof + jnp.where(borrows, _BORROWED_DOF, 0)
    return EntryErrors(spread.tree, dof, allowance.tree)


def _relative_allowance(summary: Summary, length: jax.Array) -> jax.Array:
    """The systematic error of an entry, as a fraction of its size.

    With colors it is rounding alone. Their bias is in the standard errors already, and their unseen
    error lies in a few unknown entries, so it would say nothing if it were spread over all.
    """
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(summary.diag)]
    coarsest_eps = max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0)
    evenly_spread = trees.quotient(summary.systematic_error, length)
    return jnp.where(summary.is_colored, COLORED_ROUNDING_UNITS * coarsest_eps, evenly_spread)


def _with_borrowed_spread(stderr: Vector, sizes: Vector, dof: jax.Array) -> Vector:
    """A few rounds often agree in an entry by chance, so it borrows the others' relative error."""
    relative_errors = stderr.map(trees.quotient, sizes)
    typical_error = trees.norm(relative_errors) / _root_of_size(sizes)
    weight = jnp.minimum(_BORROWED_DOF / dof, 1).astype(typical_error.dtype)
    return stderr.map(jnp.hypot, weight * typical_error * sizes)


def _root_of_size(tree: PyTree) -> float:
    """What turns a 2-norm into a root mean square."""
    return max(trees.size(tree), 1) ** 0.5


def interval(summary: Summary, delta: Any) -> tuple[PyTree, PyTree]:
    """The ends between which each entry lies, with a chance of about 1 − `delta`."""
    errors = entry_errors(summary)
    # A traced `delta` could not be checked earlier.
    t = trees.nan_unless(delta < 1, jnp.sqrt(student_squared(delta, errors.dof)))
    # With colors, an entry whose rounds agree by chance has borrowed a spread, so it is not blind.
    is_blind = (summary.blind_chance > delta) & jnp.logical_not(summary.is_colored)
    half_widths = t * Vector(errors.spread) + Vector(errors.allowance)
    half_widths = half_widths.map(lambda x: jnp.where(is_blind | jnp.isinf(t), jnp.inf, x))
    lowest = jnp.where(summary.is_nonnegative, 0, -jnp.inf)
    highest = jnp.where(summary.is_at_most_one, 1, jnp.inf)

    def ends(entry: jax.Array, half_width: jax.Array) -> tuple[jax.Array, jax.Array]:
        low = jnp.maximum(entry.real - half_width, lowest)
        high = entry.real + half_width
        if trees.is_complex(entry):
            low_corner = jax.lax.complex(low, entry.imag - half_width)
            return low_corner, jax.lax.complex(high, entry.imag + half_width)
        return low, jnp.minimum(high, highest)

    return trees.unzip(ends, trees.widen(summary.diag), half_widths.tree)


def chance_beyond(summary: Summary, tolerances: PyTree) -> jax.Array:
    """The chance that any entry's error exceeds its tolerance: at most the sum of theirs."""
    errors = entry_errors(summary)

    def chance(tolerance: jax.Array, spread: jax.Array, allowance: jax.Array) -> jax.Array:
        margin = tolerance - allowance
        t = trees.quotient(margin, spread).astype(jnp.float32)
        tail = jnp.where(spread == 0, summary.blind_chance, _student_tail(t, errors.dof))
        return jnp.where(margin >= 0, tail, 1)

    chances = jax.tree.map(chance, tolerances, errors.spread, errors.allowance)
    total = trees.total(chances)
    # It is added once, since any pair that shows keeps the tolerance from being met.
    return total + jnp.asarray(summary.hidden_chance, total.dtype)
