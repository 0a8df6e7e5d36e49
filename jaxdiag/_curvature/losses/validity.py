"""What both ways of finding a root from products check, and how much they put down to rounding."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees

# An example's block has the square of this many entries, and is decomposed.
MOST_DENSE_OUTPUTS = 1024
# Relative to an output's own curvature. Less than this is put down to rounding.
NEGLIGIBLE = 1e-3
# Relative to the largest: the length that stands in for a root's column of zeros.
LEAST_LENGTH = 0.03
# No softmax at a temperature near 1 has a gradient and a curvature that add up to more.
_STEEPEST_SOFTMAX = 4.0

NOT_FINITE = (
    "The result is NaN because the Hessian of `loss` in the outputs is not finite. "
    "Look for NaN or infinity in the outputs and the targets, and for a label out of range."
)
COUPLED = (
    "The result is NaN because `loss` couples the examples. Pass a sum or a mean of one term for "
    "each, or use diag_estimate on operators.ggn, or hessian_diag."
)
NO_SHAPE = (
    f"The result is NaN because `loss` has over {MOST_DENSE_OUTPUTS} outputs for each example, and "
    "is not a sum over positions whose Hessians are diagonal or a softmax's along the last axis. "
    "Use one of jd.losses, diag_estimate on operators.ggn, or hessian_diag."
)
NOT_CONVEX = (
    "The result is NaN because `loss` is not convex in the outputs, so its Gauss-Newton matrix "
    "has no root. Use model_hessian_diag, empirical_fisher_diag, or diag_estimate on operators.ggn."
)


def rounding_noise(gradient: jax.Array, curvature: jax.Array, num_outputs: int) -> jax.Array:
    """How far rounding may move an entry of the Hessian, from the loss's sizes at small outputs.

    A saturated softmax has almost no curvature, and yet keeps the rounding error of the curvature
    that it has at small logits.
    """
    size = jnp.minimum(gradient + curvature, 16 * num_outputs * curvature)
    return 16 * trees.eps(gradient) * jnp.minimum(size, _STEEPEST_SOFTMAX)
