"""Checks that a model gives each example the same result alone as in its batch.

The check is numerical, and is made only where the model's program does not prove it.

Every example and every leaf is judged by its own size, so that a small branch that mixes the
examples cannot hide behind a large one that does not.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.batches import ModelFn
from jaxdiag._curvature.examples.per_example import Batch
from jaxdiag._sampling.loop import vmap
from jaxdiag._tracing import precision
from jaxdiag._tracing.xla import hashing

# How many examples' derivatives are compared with those that they have in a batch.
_COMPARED_EXAMPLES = 4
_EMPHASIS = 4.0
# How far a float32 network's outputs may move when its products are ordered differently.
_OUTPUT_TOLERANCE = 1e-4
# Loose enough for a ReLU that rounding tips over.
_DERIVATIVE_TOLERANCE = 5e-2
# A backward pass is linear in its cotangent, so the same one at another size shows its rounding.
_SIZES = (1.0, 1.37)
_ROUNDING_MARGIN = 8
# Relative to the whole gradient, a leaf that is smaller than this may be rounding alone.
_NEGLIGIBLE = 1e-7


@precision.full_by_default()
def is_independent(model_fn: ModelFn, batch: Batch) -> jax.Array:
    """Compares the outputs of all examples, and the gradients of a few."""
    params, inputs = jax.lax.stop_gradient((batch.params, batch.inputs))
    program, is_random = precision.full(batch.graph.program), batch.graph.is_random
    tolerance = jnp.float32(max(_OUTPUT_TOLERANCE, 8 * precision.resolution(program.code)))

    def separately(params: PyTree, inputs: PyTree) -> PyTree:
        return vmap(functools.partial(program, params), inputs)

    # Behind a weight that is zero, an interaction shows only in the derivatives.
    moved = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 0.0625, leaf), params)
    if is_random:
        # A few examples' dropout masks may agree by chance, and a low rate changes the sum over
        # the batch but little.
        compared = inputs
        gradient_tolerance = tolerance.clip(_DERIVATIVE_TOLERANCE / 5, _DERIVATIVE_TOLERANCE)
    else:
        compared = trees.take(sharding.replicate(inputs), slice(_COMPARED_EXAMPLES))
        gradient_tolerance = jnp.maximum(_DERIVATIVE_TOLERANCE, 4 * tolerance)
    together, vjp_together = jax.vjp(lambda p: model_fn(p, compared), moved)
    apart, vjp_apart = jax.vjp(lambda p: separately(p, compared), moved)

    outputs_differ = jax.tree.map(
        functools.partial(_outputs_differ, tolerance),
        (model_fn(params, inputs), together),
        (separately(params, inputs), apart),
    )
    gradients_together = _test_gradients(vjp_together, apart, is_random)
    gradients_apart = _test_gradients(vjp_apart, apart, is_random)
    floor = _NEGLIGIBLE * trees.largest(gradients_apart)
    compare = jax.vmap(functools.partial(_gradients_differ, gradient_tolerance, floor))
    gradients_differ = jax.tree.map(compare, gradients_together, gradients_apart)
    # A NaN is no sign of interaction, and shows in the sums by itself.
    return ~trees.any_true((outputs_differ, gradients_differ))


def _test_gradients(vjp: Any, outputs: PyTree, is_random: bool) -> PyTree:
    """For each of two cotangents, along a first axis: the gradient at each of `_SIZES`."""
    numbers = jnp.arange(stacks.width(outputs), dtype=jnp.float32)
    if is_random:
        weights, falling = hashing.test_vector(outputs), jnp.ones_like(numbers)
    else:
        # Under even weights, a sum over examples hides a model that only swaps them. So one
        # cotangent stresses the first examples, and the other the last.
        weights, falling = hashing.test_weights(outputs), _EMPHASIS**-numbers

    def gradient(emphasis: jax.Array, size: jax.Array) -> PyTree:
        cotangent = Vector(stacks.weigh(trees.widen(weights), emphasis)) * size
        (scaled,) = vjp(trees.cast_like(cotangent.tree, outputs))
        return (Vector(trees.widen(scaled)) / size).tree

    def at_both_sizes(emphasis: jax.Array) -> PyTree:
        return vmap(functools.partial(gradient, emphasis), jnp.array(_SIZES))

    return vmap(at_both_sizes, jnp.stack([falling, falling[::-1]]))


def _outputs_differ(tolerance: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """An output may be small by cancellation, so it also has the typical example's size."""
    a, b = (trees.widen(x).reshape(len(x), -1) for x in (a, b))
    gaps, sizes = jnp.sum((a - b) ** 2, 1), jnp.sum(a**2, 1)
    typical = jnp.mean(jnp.sqrt(sizes)) ** 2
    limit = tolerance.astype(a.dtype) ** 2
    return (gaps.sum() > limit * sizes.sum()) | (gaps > 16 * limit * (sizes + typical)).any()


def _gradients_differ(
    tolerance: jax.Array, floor: jax.Array, a: jax.Array, b: jax.Array
) -> jax.Array:
    """Each holds the gradient twice, with different rounding."""
    tolerance, floor = tolerance.astype(a.dtype), floor.astype(a.dtype)
    gaps, sizes, rounding = (a[0] - b[0]) ** 2, b[0] ** 2, (a[0] - a[1]) ** 2 + (b[0] - b[1]) ** 2
    excused = _ROUNDING_MARGIN**2 * rounding.mean() + floor**2
    # One leaf may hold the weights of several branches, so the entries also get a vote each.
    votes = gaps > (2 * tolerance) ** 2 * sizes + excused
    return (gaps.mean() > tolerance**2 * sizes.mean() + excused) | (votes.mean(dtype=a.dtype) > 0.3)
