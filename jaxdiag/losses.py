"""Losses whose curvature is known in closed form, in memory linear in the outputs.

Each is `loss(outputs, targets)`: the mean of optax's elementwise loss of the same meaning. With
`targets=(labels, weights)` it is the weighted sum over the sum of the weights, which masks
positions. The weights have the shape of the labels, or of their leading axes. A label with weight
0 may be anything, and a batch with no weight at all has loss 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._programs import failures
from jaxdiag.operators._roots import DiagonalRoot, KnownLoss, Root, SoftmaxRoot

__all__ = ["sigmoid_cross_entropy", "softmax_cross_entropy", "squared_error"]


def _with_root(
    root: Callable[[jax.Array, jax.Array], Root], num_class_axes: int = 0
) -> Callable[[Any], KnownLoss]:
    """Gives a loss its curvature, from the outputs and the roots of the labels' shares."""

    def decorate(loss: Any) -> KnownLoss:
        def root_at(outputs: Any, targets: Any) -> Root:
            wide, _, shares = _checked(outputs, targets, num_class_axes)
            return root(wide, jnp.sqrt(shares))

        return KnownLoss(loss, root_at, lambda targets: _split(targets)[1])

    return decorate


@_with_root(
    lambda z, roots: SoftmaxRoot(roots, jnp.exp(jax.nn.log_softmax(z) / 2)), num_class_axes=1
)
def softmax_cross_entropy(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $-\log \operatorname{softmax}(z)_y$, for logits $z$ and integer labels $y$.

    The classes lie along the last axis. A label out of range gives NaN.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> print(f"{jd.losses.softmax_cross_entropy(jnp.zeros((1, 2)), jnp.array([0])):.3f}")
        0.693

    Reference:
        `optax.softmax_cross_entropy_with_integer_labels`.
    """
    logits, labels, shares = _checked(outputs, targets, num_class_axes=1)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise TypeError(
            f"`targets` holds {checks.describe(labels)}, but labels must be integers. "
            "Pass class indices, not one-hot vectors."
        )
    classes = logits.shape[-1]
    labels = labels.astype(jnp.int32)
    chosen = jnp.take_along_axis(jax.nn.log_softmax(logits), labels[..., None], -1, mode="clip")
    is_label = failures.checked(
        (labels >= 0) & (labels < classes),
        f"The result is NaN because `targets` holds a label out of range for {classes} classes. "
        f"Pass labels from 0 to {classes - 1}, or mask others with targets=(labels, labels >= 0).",
    )
    return _weighted_sum(-chosen[..., 0] * jnp.where(is_label, 1.0, jnp.nan), shares)


@_with_root(lambda z, roots: DiagonalRoot(roots / (2 * jnp.cosh(z / 2))))
def sigmoid_cross_entropy(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $-y \log \sigma(z) - (1 - y) \log \sigma(-z)$, for logits $z$ and labels $y$.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> print(f"{jd.losses.sigmoid_cross_entropy(jnp.zeros(1), jnp.ones(1)):.3f}")
        0.693

    Reference:
        `optax.sigmoid_binary_cross_entropy`.
    """
    logits, labels, shares = _checked(outputs, targets)
    labels = labels.astype(logits.dtype)
    terms = -labels * jax.nn.log_sigmoid(logits) - (1 - labels) * jax.nn.log_sigmoid(-logits)
    return _weighted_sum(terms, shares)


@_with_root(lambda _, roots: DiagonalRoot(2**0.5 * roots))
def squared_error(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $(z - y)^2$, with no factor of a half.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.losses.squared_error(jnp.zeros(2), (jnp.array([3.0, 9.0]), jnp.array([1, 0])))
        Array(9., dtype=float32)

    Reference:
        `optax.squared_error`.
    """
    predictions, labels, shares = _checked(outputs, targets)
    return _weighted_sum((predictions - labels.astype(predictions.dtype)) ** 2, shares)


def _split(targets: Any) -> tuple[jax.Array, jax.Array]:
    """The labels, and a weight for each."""
    parts = targets if isinstance(targets, tuple | list) else (targets, None)
    if len(parts) != 2 or not hasattr(parts[0], "shape"):
        raise TypeError(
            f"`targets` is {checks.describe(targets)}. Pass an array or a pair (labels, weights)."
        )
    labels = jnp.asarray(parts[0])
    weights = jnp.asarray(1.0 if parts[1] is None else parts[1])
    leading = labels.shape[: weights.ndim]
    if len(leading) < weights.ndim or any(
        length not in (1, wanted) for length, wanted in zip(weights.shape, leading, strict=True)
    ):
        raise ValueError(
            f"`targets` has weights of shape {weights.shape} for labels of shape {labels.shape}. "
            "Give the weights the labels' shape, or that of their leading axes."
        )
    return labels, jax.lax.broadcast_in_dim(weights, labels.shape, range(weights.ndim))


def _checked(outputs: Any, targets: Any, num_class_axes: int = 0) -> tuple[jax.Array, ...]:
    if not hasattr(outputs, "shape"):
        raise TypeError(f"`outputs` is {checks.describe(outputs)}. Make the model return an array.")
    outputs, (labels, weights) = trees.widen(outputs), _split(targets)
    if labels.shape != (wanted := outputs.shape[: outputs.ndim - num_class_axes]):
        is_one_hot = labels.shape == outputs.shape
        fix = "Pass class indices, not one-hot vectors" if is_one_hot else "Reshape one of them"
        raise ValueError(
            f"`targets` has shape {labels.shape}, but outputs of shape {outputs.shape} need "
            f"{wanted}. {fix}; nothing is broadcast."
        )
    like = jax.eval_shape(lambda: outputs[(..., *[0] * num_class_axes)])
    labels, shares = (trees.conform(x, like) for x in (labels, _shares(weights, outputs.dtype)))
    return outputs, jnp.where(shares == 0, jnp.zeros_like(labels), labels), shares


def _shares(weights: jax.Array, dtype: Any) -> jax.Array:
    weights = weights.astype(dtype)
    return weights / jnp.where(weights.sum() == 0, 1, weights.sum())


def _weighted_sum(terms: jax.Array, shares: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(shares == 0, 0, terms) * shares)
