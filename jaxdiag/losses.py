"""Losses whose curvature is known in closed form, in memory linear in the outputs.

Each is `loss(outputs, targets)`: the mean of optax's elementwise loss of the same meaning. With
`targets=(labels, weights)` it is the weighted sum over the sum of the weights, which masks
positions. The weights have the shape of the labels, or of their leading axes. A label with weight
0 may be anything, and a batch with no weight at all has loss 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._curvature.losses.known import KnownLoss, Loss
from jaxdiag._curvature.losses.roots import DiagonalRoot, Root, SoftmaxRoot
from jaxdiag._tracing import failures

__all__ = [
    "make_softmax_cross_entropy",
    "sigmoid_cross_entropy",
    "softmax_cross_entropy",
    "squared_error",
]


@dataclasses.dataclass(frozen=True, eq=False)
class _Softmax:
    """Each position's term is −Σ coefficients · log softmax, so its Hessian goes with their sum."""

    smoothing: Any = 0.0
    class_weights: Any = None
    ignored: int | None = None

    def __call__(self, outputs: Any, targets: Any) -> jax.Array:
        logs, (shares, _, apply) = jax.nn.log_softmax(_wide(outputs)), self._read(outputs, targets)
        return _weighted_sum(-apply(logs), shares)

    def scales(self, outputs: Any, targets: Any) -> jax.Array:
        shares, _, apply = self._read(outputs, targets)
        return _finite_or_nan(_root_of_weights(shares * apply(None)))

    def weights(self, outputs: Any, targets: Any) -> jax.Array:
        return self._read(outputs, targets)[1]

    def _read(
        self, outputs: Any, targets: Any
    ) -> tuple[jax.Array, jax.Array, Callable[[Any], jax.Array]]:
        """The positions' shares, the divisor's terms, and the sum with the coefficients."""
        labels, weights = _split(outputs, targets, has_classes=True)
        classes, dtype = outputs.shape[-1], weights.dtype
        costs = jnp.asarray(
            np.ones(classes) if self.class_weights is None else self.class_weights, dtype
        )
        if costs.shape != (classes,):
            raise ValueError(
                f"`class_weights` has shape {costs.shape}, but the outputs have {classes} classes "
                "along their last axis. Pass one weight for each."
            )
        spread = jax.lax.broadcast_to_rank(costs, outputs.ndim)
        if labels.shape == outputs.shape:
            given = _masked(labels, weights[..., None]).astype(dtype) * spread
            divisors = weights

            def chosen(logs: Any) -> jax.Array:
                return _sum_classes(given, logs)
        else:
            weights = (
                weights if self.ignored is None else jnp.where(labels == self.ignored, 0, weights)
            )
            labels = _class_indices(_masked(labels, weights))
            own = jnp.ones_like(weights)
            if self.class_weights is not None:
                own *= costs.at[labels].get(mode="clip", out_sharding=sharding.of(labels))
            divisors = weights * own

            def chosen(logs: Any) -> jax.Array:
                known = jnp.where(_is_in_range(labels, classes), own, jnp.nan)
                if logs is None:
                    return known
                return known * jnp.take_along_axis(logs, labels[..., None], -1, mode="clip")[..., 0]

        def apply(logs: Any) -> jax.Array:
            if not trees.is_traced(self.smoothing) and self.smoothing == 0:
                return chosen(logs)
            smoothing = jnp.asarray(self.smoothing, dtype)
            return (1 - smoothing) * chosen(logs) + smoothing / classes * _sum_classes(spread, logs)

        return weights * trees.reciprocal(divisors.sum()), divisors, apply


def _softmax_root(outputs: jax.Array, scales: jax.Array) -> Root:
    return SoftmaxRoot(scales, jnp.exp(jax.nn.log_softmax(trees.widen(outputs)) / 2))


def _as_softmax(loss: _Softmax) -> Callable[[Loss], KnownLoss]:
    return lambda value: KnownLoss(value, loss.scales, _softmax_root, loss.weights)


def _as_entrywise(root: Callable[[jax.Array], Any]) -> Callable[[Loss], KnownLoss]:
    """`root` is that of a term's second derivative."""

    def scales(outputs: Any, targets: Any) -> jax.Array:
        labels, shares = _labels_and_shares(outputs, targets)
        return _finite_or_nan(jnp.where(jnp.isnan(labels), jnp.nan, _root_of_weights(shares)))

    def root_at(outputs: jax.Array, scales: jax.Array) -> Root:
        outputs = _masked(trees.widen(outputs), scales)
        return DiagonalRoot(jnp.where(jnp.isnan(outputs), jnp.nan, scales * root(outputs)))

    return lambda value: KnownLoss(value, scales, root_at, lambda *both: _split(*both)[1])


@_as_softmax(_Softmax())
def softmax_cross_entropy(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $-\log \operatorname{softmax}(z)_y$, for logits $z$ and integer labels $y$.

    The classes lie along the last axis. A label out of range gives NaN. Labels that are shaped
    like the logits are probabilities $p$, and give $-\sum_c p_c \log \operatorname{softmax}(z)_c$.
    Their weights have no axis of classes.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> print(f"{jd.losses.softmax_cross_entropy(jnp.zeros((1, 2)), jnp.array([0])):.3f}")
        0.693

    Reference:
        `optax.softmax_cross_entropy_with_integer_labels` and `optax.softmax_cross_entropy`.
    """
    return _Softmax()(outputs, targets)


def make_softmax_cross_entropy(
    *, label_smoothing: float = 0.0, class_weights: Any = None, ignore_index: int | None = None
) -> Loss:
    """Makes a `softmax_cross_entropy` with the options of PyTorch's `cross_entropy`.

    With integer labels it divides by the sum of their classes' weights, and with probabilities by
    the number of positions. The classes lie along the last axis.

    Args:
        label_smoothing: The share of each label that is spread evenly over the classes.
        class_weights: A number from 0 up for each class.
        ignore_index: An integer label that does not count. If all are ignored, the loss is 0.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> loss = jd.losses.make_softmax_cross_entropy(label_smoothing=0.1, ignore_index=-100)
        >>> print(f"{loss(jnp.array([[2.0, 0.0], [0.0, 9.0]]), jnp.array([0, -100])):.3f}")
        0.227
    """
    checks.number(label_smoothing, "label_smoothing", 0, np.nextafter(1, 2))
    if class_weights is not None:
        class_weights = jnp.array(class_weights, float)
        checks.entries(class_weights, "class_weights", 0)
    if not (ignore_index is None or isinstance(ignore_index, int | np.integer)):
        raise TypeError(f"`ignore_index` is {checks.describe(ignore_index)}. Pass an int or None.")
    loss = _Softmax(label_smoothing, class_weights, ignore_index)
    return _as_softmax(loss)(loss)


@_as_entrywise(lambda z: jnp.exp((jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)) / 2))
def sigmoid_cross_entropy(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $-y \log \sigma(z) - (1 - y) \log \sigma(-z)$, for logits $z$ and labels $y$.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> print(f"{jd.losses.sigmoid_cross_entropy(jnp.zeros(1), jnp.ones(1)):.3f}")
        0.693

    Reference:
        `optax.sigmoid_binary_cross_entropy`.
    """
    logits, (labels, shares) = _wide(outputs), _labels_and_shares(outputs, targets)
    terms = -labels * jax.nn.log_sigmoid(logits) - (1 - labels) * jax.nn.log_sigmoid(-logits)
    return _weighted_sum(terms, shares)


@_as_entrywise(lambda _: 2**0.5)
def squared_error(outputs: jax.Array, targets: Any) -> jax.Array:
    r"""The mean of $(z - y)^2$, with no factor of a half.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.losses.squared_error(jnp.zeros(2), (jnp.array([3.0, 9.0]), jnp.array([1, 0])))
        Array(9., dtype=float32)

    Reference:
        `optax.squared_error`.
    """
    predictions, (labels, shares) = _wide(outputs), _labels_and_shares(outputs, targets)
    return _weighted_sum((predictions - labels) ** 2, shares)


def _wide(outputs: Any) -> jax.Array:
    _check_is_array(outputs)
    return trees.widen(outputs)


def _check_is_array(outputs: Any) -> None:
    if not hasattr(outputs, "shape"):
        raise TypeError(f"`outputs` is {checks.describe(outputs)}. Make the model return an array.")


def _split(outputs: Any, targets: Any, has_classes: bool = False) -> tuple[jax.Array, jax.Array]:
    """The labels, and a weight for each position. Both are sharded as the outputs are."""
    _check_is_array(outputs)
    parts = targets if isinstance(targets, tuple | list) else (targets, None)
    if len(parts) != 2 or not hasattr(parts[0], "shape"):
        raise TypeError(
            f"`targets` is {checks.describe(targets)}. Pass an array or a pair (labels, weights)."
        )
    labels = jnp.asarray(parts[0])
    like = jax.eval_shape(lambda z: z.sum(-1) if has_classes else z, outputs)
    if labels.shape not in (like.shape, outputs.shape):
        raise ValueError(
            f"`targets` has shape {labels.shape}, but outputs of shape {outputs.shape} need "
            f"{like.shape}. Reshape one of them; nothing is broadcast."
        )
    weights = jnp.asarray(1.0 if parts[1] is None else parts[1], trees.wide_dtype(outputs.dtype))
    leading = like.shape[: weights.ndim]
    if len(leading) < weights.ndim or any(
        length not in (1, wanted) for length, wanted in zip(weights.shape, leading, strict=True)
    ):
        raise ValueError(
            f"`targets` has weights of shape {weights.shape} for positions of shape {like.shape}. "
            "Give the weights that shape, or that of its leading axes."
        )
    weights = jax.lax.broadcast_in_dim(weights, like.shape, range(weights.ndim))
    labels = trees.conform(labels, like if labels.shape == like.shape else outputs)
    return labels, trees.conform(weights, like)


def _labels_and_shares(outputs: Any, targets: Any) -> tuple[jax.Array, jax.Array]:
    labels, weights = _split(outputs, targets)
    return _masked(labels, weights).astype(weights.dtype), weights * trees.reciprocal(weights.sum())


def _masked(labels: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.where(weights == 0, jnp.zeros_like(labels), labels)


def _class_indices(labels: jax.Array) -> jax.Array:
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise TypeError(
            f"`targets` holds {checks.describe(labels)}, but labels must be integers. "
            "Pass class indices, or probabilities that are shaped like the outputs."
        )
    return labels.astype(jnp.int32)


def _is_in_range(labels: jax.Array, classes: int) -> jax.Array:
    return failures.checked(
        (labels >= 0) & (labels < classes),
        f"The result is NaN because `targets` holds a label out of range for {classes} classes. "
        f"Pass labels from 0 to {classes - 1}, or mask others with targets=(labels, labels >= 0).",
    )


def _sum_classes(coefficients: jax.Array, logs: jax.Array | None) -> jax.Array:
    """A class whose logit is −∞ may have the coefficient 0."""
    if logs is None:
        return coefficients.sum(-1)
    return jnp.sum(coefficients * jnp.where((coefficients == 0) & jnp.isneginf(logs), 0, logs), -1)


def _root_of_weights(weights: jax.Array) -> jax.Array:
    """A position with weight 0 is masked, in derivatives as well."""
    return jnp.where(weights < 0, jnp.nan, trees.sqrt(weights))


def _finite_or_nan(scales: jax.Array) -> jax.Array:
    return trees.nan_unless(trees.all_finite(scales), scales)


def _weighted_sum(terms: jax.Array, shares: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(shares == 0, 0, terms) * shares)
