"""How a loss on a batch relates to its values on single examples, as the empirical Fisher needs."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.losses.known import Loss
from jaxdiag._tracing import failures, precision
from jaxdiag._tracing.xla import hashing

# Relative to the gradient: a change beyond this is not rounding.
_LARGEST_COUPLING = 1e-4


def cotangent_alone(loss: Loss, outputs: PyTree, targets: PyTree) -> PyTree:
    """The gradient in one example's outputs, of the loss on a batch of that example alone."""
    batch_of_one = jax.tree.map(lambda leaf: leaf[None], (outputs, targets))
    return trees.take(jax.grad(loss)(*batch_of_one), 0)


@precision.full_by_default()
def shares_in(loss: Loss, outputs: PyTree, targets: PyTree) -> jax.Array:
    """The sₙ for which the loss is Σₙ sₙ ℓₙ, from its cotangents. NaN if there are none."""

    def share(in_batch: PyTree, outputs: PyTree, targets: PyTree) -> tuple[jax.Array, jax.Array]:
        alone = cotangent_alone(loss, outputs, targets)
        ratio = trees.norm(in_batch) * trees.reciprocal(trees.norm(alone))
        misfit = trees.norm(Vector(in_batch) - Vector(alone) * ratio)
        return ratio, ~(misfit > 1e-2 * trees.norm(in_batch) + 1e-6 * ratio)

    outputs = trees.widen(outputs)
    shares, fits = jax.vmap(share)(jax.grad(loss)(outputs, targets), outputs, targets)
    message = (
        "The result is NaN because `loss` is not a weighted mean of its values on single "
        "examples. Leave weighted=True out, or use one of jd.losses."
    )
    return failures.nan_unless(fits.all(), shares, message)


@precision.full_by_default()
def warn_if_coupled(loss: Loss, outputs: PyTree, targets: PyTree) -> None:
    """Moves half of the examples' outputs, and sees whether the others' gradients change."""
    outputs = jax.lax.stop_gradient(trees.widen(outputs))
    count = stacks.width(outputs)
    typical = trees.norm(outputs) / trees.size(outputs) ** 0.5
    moves = Vector(hashing.test_vector(outputs)) * jnp.where(typical > 0, typical, 1)
    before = Vector(jax.grad(loss)(outputs, targets))

    def others_change(bit: jax.Array) -> jax.Array:
        is_moved = jnp.arange(count, dtype=jnp.int32) >> bit & 1 == 1
        moved = Vector(outputs) + stacks.weigh(moves, is_moved)
        after = Vector(jax.grad(loss)(moved.tree, targets))
        change = trees.norm(stacks.weigh(after - before, ~is_moved))
        return change > _LARGEST_COUPLING * trees.norm(stacks.weigh(before, ~is_moved))

    # Any two examples differ in some bit of their numbers.
    bits = jnp.arange((count - 1).bit_length(), dtype=jnp.int32)
    failures.warn_unless(
        ~jax.lax.map(others_change, bits).any(),
        "`loss` is not a sum over the examples, as a contrastive or a Cox loss is not. "
        "empirical_fisher_diag takes it on each example alone, which leaves out the terms between "
        "examples and may give zeros. For this loss's curvature, use hessian_diag.",
    )
