"""Stochastic equilibration: a positive diagonal D that gives D^(−½) H D^(−½) rows of norm 1.

For Rademacher probes z, E[(Bz)ᵢ²] is the squared norm of row i of B. So one pass of Ruiz's
iteration takes only products:

    D ← D ⊙ sqrt(mean((D^(−½) H D^(−½) z)²))

Unlike the diagonal of H, D is positive where H is indefinite. It changes with the parameters' units
as H does, so the scaled problem does not depend on them. See Bradley and Murray, "Matrix-free
approximate equilibration", 2012. The shrinkage and the floor are jaxdiag's own.

https://arxiv.org/abs/1110.2805
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._estimation.fixed_budget import diag_estimate
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._tracing.program import trace
from jaxdiag.operators._operator import Operator

# In standard deviations of the probes' noise: one row's norm stands out beyond this.
_SIGNIFICANT = 4.0
# Each pass halves the logarithm of the error in D, so these suffice for any units.
_MOST_PASSES = 12
# How many times the typical decrease one parameter may promise, before its curvature is doubted.
_LARGEST_PROMISE = 1e4
# After the first scaling, how much further than the others one entry of √D may fall. The others'
# mean change is taken over logarithms up to `_LARGEST_LOG`.
_LARGEST_FALL, _LARGEST_LOG = 10.0, 5.0
# A row is weak if its diagonal entry is below this fraction of its norm. Its scale is then raised
# by at most this factor.
_WEAK, _MOST_CAUTION = 0.6, 5.0


class Equilibration(NamedTuple):
    scale: PyTree  # √D
    # The largest change that a pass made beyond the noise, apart from a common factor.
    change: jax.Array
    # For each row, its diagonal entry over its norm. This is rough, as it comes from one pass.
    dominance: PyTree


class _Moments(NamedTuple):
    """Means over the probes z of powers of y = Bz / unit, where each row has a unit of its own."""

    unit: PyTree
    absolute: PyTree  # |y|, which is in range whenever y is
    squares: PyTree  # y²
    fourth_powers: PyTree  # y⁴
    diagonal: PyTree  # y ⊙ z


class _Passes(NamedTuple):
    done: jax.Array
    result: Equilibration
    last_change: jax.Array


def equilibrate(
    hessian: Operator, scale: PyTree, key: jax.Array, m: int, tolerance: Any
) -> Equilibration:
    """Improves `scale` by passes of `m` probes, until one has a `change` within `tolerance`."""

    def one_pass(passes: _Passes) -> _Passes:
        scale, largest_change, _ = passes.result
        moments = _moments_in_range(hessian, scale, jax.random.fold_in(key, passes.done), m)
        log_norms, change = _log_row_norms(moments, m)
        dominance = jax.tree.map(_dominance, moments.diagonal, moments.squares)
        scale = (Vector(scale) * (Vector(log_norms) / 2).map(jnp.exp)).tree
        result = Equilibration(scale, jnp.maximum(largest_change, change), dominance)
        return _Passes(passes.done + 1, result, change)

    def should_continue(passes: _Passes) -> jax.Array:
        return (passes.done < _MOST_PASSES) & (passes.last_change > tolerance)

    zero = jnp.zeros((), trees.real_dtype(scale))
    start = _Passes(jnp.int32(0), Equilibration(scale, zero, scale), zero + jnp.inf)
    return lax.while_loop(should_continue, one_pass, start).result


def _moments_in_range(hessian: Operator, scale: PyTree, key: jax.Array, m: int) -> _Moments:
    """The moments in units of 1. If that overflows or underflows, again in each row's own size."""

    def is_out_of_range(size: jax.Array) -> jax.Array:
        # A fifth root leaves room for the fourth power of a probe that gives more than the mean.
        least = float(jnp.finfo(size.dtype).tiny) ** (1 / 5)
        return _is_usable(size) & ((size < least) | (size > 1 / least))

    def next_unit(size: jax.Array) -> jax.Array:
        return jnp.where(is_out_of_range(size), size, 1)

    def attempt(state: tuple[jax.Array, _Moments]) -> tuple[jax.Array, _Moments]:
        attempts, last = state
        unit = jax.tree.map(next_unit, last.absolute)
        return attempts + 1, _moments(hessian, scale, unit, key, m)

    def should_attempt(state: tuple[jax.Array, _Moments]) -> jax.Array:
        attempts, last = state
        has_failed = trees.any_true(jax.tree.map(is_out_of_range, last.absolute))
        return (attempts == 0) | ((attempts == 1) & has_failed)

    # As a loop, so that the Hessian's product is compiled once.
    ones = trees.ones(scale)
    start = jnp.int32(0), _Moments(ones, ones, ones, ones, ones)
    return lax.while_loop(should_attempt, attempt, start)[1]


def _moments(hessian: Operator, scale: PyTree, unit: PyTree, key: jax.Array, m: int) -> _Moments:
    """From `m` products with B = D^(−½) H D^(−½), where `scale` is √D."""
    inverse = Vector(scale).map(jnp.reciprocal)

    def roots(probe: PyTree) -> tuple[Vector, ...]:
        """What is squared and averaged. For signs z, the last two give both |y| and y ⊙ z."""
        z = Vector(probe)
        product = hessian.product(trees.cast_like((inverse * z).tree, hessian.like))
        y = inverse * Vector(trees.cast_like(product, scale)) / Vector(unit)
        return y, y * y, (y * z).map(trees.sqrt), (-y * z).map(trees.sqrt)

    operator = Operator.of(trace(roots, jax.tree.map(trees.spec, scale)))
    squares, fourth_powers, above, below = diag_estimate(operator, key, m, method=MeanSquare())
    absolute, diagonal = above + below, above - below
    return _Moments(unit, absolute.tree, squares.tree, fourth_powers.tree, diagonal.tree)


def _dominance(diagonal: jax.Array, squares: jax.Array) -> jax.Array:
    return jnp.nan_to_num(diagonal * lax.rsqrt(squares), nan=1, posinf=1, neginf=1)


def cautious(equilibrated: Equilibration, m: int) -> PyTree:
    """The scale, raised for the few rows whose diagonal is weak where that of most is strong.

    Far from a minimum, such a row's norm comes of one large entry between two parameters, which
    fixes only the product of their scales. Either scale may be much too small.
    """
    scale, _, dominance = equilibrated
    mean = (trees.total(dominance) / trees.size(dominance)).clip(0, 1)
    weak = jnp.minimum(mean - jnp.sqrt((1 - mean**2) / m), _WEAK)

    def raised(scale: jax.Array, dominance: jax.Array) -> jax.Array:
        factor = (dominance / weak.astype(scale.dtype)).clip(1 / _MOST_CAUTION, 1)
        return jnp.where(weak > _WEAK / 2, scale / factor, scale)

    return jax.tree.map(raised, scale, dominance)


def _log_row_norms(moments: _Moments, m: int) -> tuple[PyTree, jax.Array]:
    """The logarithms of the row norms, shrunk toward their mean, and the largest clear deviation.

    Noise in D would itself slow L-BFGS on a problem that is already well scaled. A row that is zero
    or not finite says nothing, and gets the mean.
    """

    def log_norm(square: jax.Array, unit: jax.Array) -> jax.Array:
        return jnp.log(square) / 2 + jnp.log(unit)

    def kurtosis(square: jax.Array, fourth_power: jax.Array) -> jax.Array:
        return jnp.nan_to_num(fourth_power / square / square).clip(1, m)

    is_usable = jax.tree.map(_is_usable, moments.squares)
    logs = jax.tree.map(log_norm, moments.squares, moments.unit)
    mean = _mean(logs, is_usable)
    deviations = _zero_unless(is_usable, (Vector(logs) - mean).tree)
    # The variance of a logarithm. It is 0 where the diagonal dominates its row, and at most 1/2m.
    kurtoses = jax.tree.map(kurtosis, moments.squares, moments.fourth_powers)
    noise = (_mean(kurtoses, is_usable) - 1).clip(0) * (m + 2) / (2 * max(m - 1, 1)) ** 2
    spread = _mean(jax.tree.map(jnp.square, deviations), is_usable)

    def shrunk(x: jax.Array) -> jax.Array:
        # James and Stein's factor for all entries, or a larger one for an entry that stands out.
        signal = jnp.maximum(spread.astype(x.dtype), (x / _SIGNIFICANT) ** 2)
        factor = 1 - noise.astype(x.dtype) * trees.reciprocal(signal)
        return mean.astype(x.dtype) + x * jnp.maximum(factor, 0)

    # By chance a few of many rows look small, but hardly ever large.
    count = trees.size(logs)
    highest = (2 * noise * math.log(count + 1)) ** 0.5
    lowest = jnp.maximum(highest, 2 * noise * (math.log(count + 1) + m / 2))
    excess = jax.tree.map(lambda x: jnp.maximum(x - highest, -x - lowest).clip(0), deviations)
    return jax.tree.map(shrunk, deviations), trees.largest(excess)


def limited(scale: PyTree, previous: PyTree) -> PyTree:
    """Keeps each entry from falling much further than the others do.

    A parameter's curvature can vanish for a while, as that of a peak with no height does. Its steps
    would then grow so long that no line search could succeed.
    """
    new, old = Vector(scale), Vector(previous)
    log_changes = (new / old).map(lambda x: jnp.log(x).clip(-_LARGEST_LOG, _LARGEST_LOG))
    common_change = jnp.exp(trees.total(log_changes) / trees.size(log_changes))
    return new.map(jnp.maximum, old * (common_change / _LARGEST_FALL)).tree


def floored(scale: PyTree, grad: PyTree, value: Any) -> PyTree:
    """Raises D where the loss is nearly linear, which would otherwise get an enormous step.

    A Newton step in one parameter promises a decrease of g²/2D. That cannot much exceed the loss if
    the loss is positive. Since it may not be, the typical promise is a second bound.
    """
    slopes = abs(Vector(grad))
    # The promises are compared by their roots, since their squares may be out of range.
    roots = slopes / Vector(scale)
    typical = jnp.exp(_mean(roots.map(jnp.log), roots.map(_is_usable)))
    by_loss = math.sqrt(2) * jnp.sqrt(jnp.abs(value).astype(typical.dtype))
    least = slopes / jnp.fmax(by_loss, math.sqrt(_LARGEST_PROMISE) * typical)
    return Vector(scale).map(jnp.maximum, _zero_unless(least.map(jnp.isfinite), least)).tree


def _is_usable(size: jax.Array) -> jax.Array:
    return (size > 0) & (size < jnp.inf)


def _zero_unless(flags: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, leaf, 0), flags, tree)


def _mean(tree: PyTree, where: PyTree) -> jax.Array:
    count = trees.total(trees.cast_like(where, tree))
    return trees.total(_zero_unless(where, tree)) / jnp.maximum(count, 1)
