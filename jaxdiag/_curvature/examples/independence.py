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
    params, inputs = jax.lax.stop_gradient((batch.params, batch.inputs))
    program, is_random = precision.full(batch.graph.program), batch.graph.is_random
    tolerance = jnp.float32(max(_OUTPUT_TOLERANCE, 8 * precision.resolution(program.code)))

    def separately(params: PyTree, inputs: PyTree) -> PyTree:
        return vmap(functools.partial(program, params), inputs)

    # Behind a weight that is zero, an interaction shows only in the derivatives.
    moved = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 0.0625, leaf), params)
    # A few examples' dropout masks may agree by chance.
    few = inputs if is_random else trees.take(sharding.replicate(inputs), slice(_COMPARED_EXAMPLES))
    together, vjp_together = jax.vjp(lambda p: model_fn(p, few), moved)
    apart, vjp_apart = jax.vjp(lambda p: separately(p, few), moved)

    weights = hashing.test_vector(apart) if is_random else hashing.test_weights(apart)
    # Under even weights, a sum over examples hides a model that only swaps them. So one cotangent
    # stresses the first examples, and another the last.
    falling = (1.0 if is_random else _EMPHASIS) ** -jnp.arange(stacks.width(few), dtype=jnp.float32)

    def gradients_of(vjp: Any) -> PyTree:
        """For each cotangent, the gradient at both sizes."""

        def gradient(emphasis: jax.Array, size: jax.Array) -> PyTree:
            cotangent = trees.multiply(stacks.weigh(trees.widen(weights), emphasis), size)
            return trees.divide(trees.widen(vjp(trees.cast_like(cotangent, apart))[0]), size)

        def at_both_sizes(emphasis: jax.Array) -> PyTree:
            return vmap(functools.partial(gradient, emphasis), jnp.array(_SIZES))

        return vmap(at_both_sizes, jnp.stack([falling, falling[::-1]]))

    gradients = [gradients_of(vjp_together), gradients_of(vjp_apart)]
    loose = jnp.maximum(_DERIVATIVE_TOLERANCE, 4 * tolerance)
    if is_random:
        # Dropout at a low rate changes the sum over the batch but little.
        loose = jnp.clip(tolerance, _DERIVATIVE_TOLERANCE / 5, _DERIVATIVE_TOLERANCE)
    floor = _NEGLIGIBLE * trees.largest(gradients[1])
    gradients_differ = functools.partial(_gradients_differ, loose, floor)
    # A NaN is no sign of interaction, and shows in the sums by itself.
    differ = (
        jax.tree.map(
            functools.partial(_outputs_differ, tolerance),
            (model_fn(params, inputs), together),
            (separately(params, inputs), apart),
        ),
        jax.tree.map(lambda a, b: jax.vmap(gradients_differ)(a, b).any(), *gradients),
    )
    return ~trees.any_true(differ)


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
