"""The mean of a stream of samples and its standard error, from plain sums.

A sample is a response y with an optional regressor w. The estimate is the least-squares slope
Σ conj(w) y / Σ |w|², which without a regressor is the mean.

The first few samples give a shift, which keeps a large mean from cancelling the variance, and a
gain, which keeps squares in range. The rest is linear, so one reduction joins any number of
devices and a gradient stores nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs.program import Program
from jaxdiag._sampling import reductions
from jaxdiag._sampling.loop import Loop, even_chunk_size

# Leaves room above for outliers, and far more below for entries much smaller than the largest.
_SCALED_EXPONENT = 20
# A slope fitted to fewer samples can be wild, and is then no good as a shift.
_LEAST_REGRESSION_HEAD = 4
# Under a reduction, the shift's own error adds to the spread.
_LEAST_REDUCED_HEAD = 16


class Samples(NamedTuple):
    loop: Loop
    sample: Callable[[jax.Array], tuple[PyTree, PyTree]]
    has_regressor: bool = False
    # With a regressor: the linear function of the slopes whose error is wanted.
    reduction: Program | None = None

    def reduced(self, reduction: Program | None) -> "Samples":
        if reduction is None or self.has_regressor:
            return self._replace(reduction=reduction)
        return Samples(self.loop, lambda i: (reductions.apply(reduction, self.sample(i)[0]), None))


class Sums(NamedTuple):
    """Of the shifted and scaled response r: Σ conj(w) r, Σ |r|², and Σ |w|² if there is a w."""

    products: PyTree
    squares: PyTree
    weights: PyTree


class Moments(NamedTuple):
    shift: PyTree
    gain: PyTree
    sums: Sums
    num_samples: jax.Array


def mean(samples: Samples, count: int) -> PyTree:
    """The estimate alone, which needs no shift."""

    def term(index: jax.Array) -> tuple[PyTree, PyTree]:
        return _products_and_weights(*samples.sample(index))

    products, weights = samples.loop.sum(term, count)
    return _slope(products, weights, count)


def gather(samples: Samples, count: int) -> Moments:
    """The moments of the first `count` samples."""
    local = samples.loop.local()
    # A whole chunk, unless every device would repeat it or it would otherwise never be stored.
    is_costly = samples.loop.mesh is not None or local.backend.one_pass
    size = 1 if is_costly else even_chunk_size(count, local.chunk_size)
    least = _LEAST_REDUCED_HEAD if samples.reduction else _LEAST_REGRESSION_HEAD
    size = min(max(size, least if samples.has_regressor else 1), count)
    head = local.map(samples.sample, size)

    def summed(stacks: PyTree) -> PyTree:
        return jax.tree.map(local.backend.sum_chunk, stacks)

    products, weights = summed(_products_and_weights(*head))
    shift = jax.lax.stop_gradient(_slope(products, weights, size))
    gain = jax.tree.map(lambda leaf: trees.unit_gain(leaf, _SCALED_EXPONENT), head[0])
    if samples.reduction:
        # One gain for all leaves, since the reduction mixes them.
        common = trees.unit_gain(head[0])
        gain = jax.tree.map(lambda _: common, gain)
    sums = summed(jax.vmap(lambda x, y: _terms(shift, gain, x, y, samples.reduction))(*head))
    moments = Moments(shift, gain, sums, jnp.int32(size))
    return extend(moments, samples, count - size) if count > size else moments


def extend(moments: Moments, samples: Samples, count: int, repeats: Any = None) -> Moments:
    """`moments` with the next `count` samples, or `repeats` times as many."""
    shift, gain, sums, start = moments

    # As the two parts of a complex number, both sums come from one pass.
    is_real = not any(map(trees.is_complex, jax.tree.leaves(shift)))
    packs = samples.loop.backend.one_pass and is_real and not samples.reduction

    def term(index: jax.Array) -> PyTree:
        terms = _terms(shift, gain, *samples.sample(index), samples.reduction)
        return (jax.tree.map(jax.lax.complex, *terms[:2]), terms.weights) if packs else terms

    more = samples.loop.sum(term, count, start, repeats=repeats)
    if packs:
        more = Sums(jax.tree.map(jnp.real, more[0]), jax.tree.map(jnp.imag, more[0]), more[1])
    num_samples = start + count * (1 if repeats is None else repeats)
    return Moments(shift, gain, trees.add(sums, more), num_samples)


def mean_and_stderr(moments: Moments, reduction: Program | None) -> tuple[PyTree, PyTree]:
    shift, gain, (products, squares, weights), count = moments
    slope = _slope(products, weights, count)
    if reduction and weights is not None:
        return _reduced_slope(moments, slope, reduction)
    explained = jax.tree.map(jnp.real, trees.conj_multiply(slope, products))
    variance = _slope(trees.divide(trees.subtract(squares, explained), count - 1), weights, count)

    def stderr(variance: jax.Array, slope: jax.Array, squares: jax.Array, gain: Any) -> jax.Array:
        # Where the squares underflowed, the distance from the shift stands in for the spread.
        return jnp.where(squares == 0, jnp.abs(slope), trees.sqrt(variance.real)) / gain

    diag = trees.add(shift, jax.tree.map(trees.divide, slope, gain))
    return diag, jax.tree.map(stderr, variance, slope, squares, gain)


def _reduced_slope(moments: Moments, slope: PyTree, reduction: Program) -> tuple[PyTree, PyTree]:
    """To first order, a sample moves each slope by conj(w) r over the count, since E|w|² = 1."""
    shift, gains, (products, squares, _), count = moments
    gain = jax.tree.leaves(gains)[0]
    explained = trees.divide(
        jax.tree.map(trees.abs_squared, reductions.apply(reduction, products)), count
    )
    variance = trees.divide(trees.divide(trees.subtract(squares, explained), count), count - 1)
    diag = reductions.apply(reduction, trees.add(shift, trees.divide(slope, gain)))
    return diag, trees.divide(jax.tree.map(trees.sqrt, variance), gain)


def _terms(
    shift: PyTree, gain: PyTree, response: PyTree, regressor: PyTree, reduction: Program | None
) -> Sums:
    fit = shift if regressor is None else trees.map_promoted(jnp.multiply, shift, regressor)
    residual = jax.tree.map(trees.multiply, trees.subtract(response, fit), gain)
    products, weights = _products_and_weights(residual, regressor)
    spread = reductions.apply(reduction, products) if reduction else residual
    return Sums(products, jax.tree.map(trees.abs_squared, spread), weights)


def _products_and_weights(response: PyTree, regressor: PyTree) -> tuple[PyTree, PyTree]:
    if regressor is None:
        return response, None
    weights = jax.tree.map(trees.abs_squared, trees.widen(regressor))
    return trees.conj_multiply(regressor, response), weights


def _slope(products: PyTree, weights: PyTree, count: Any) -> PyTree:
    if weights is None:
        return trees.divide(products, count)
    return trees.map_promoted(jnp.divide, products, weights)
