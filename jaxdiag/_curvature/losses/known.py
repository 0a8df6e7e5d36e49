"""Losses whose curvature has a closed form, and how to tell them from others."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.losses.roots import Root
from jaxdiag._tracing.program import trace

Loss = Callable[[PyTree, PyTree], jax.Array]


class KnownLoss:
    """It is a type of its own, so that a function that wraps and changes it is not taken for it."""

    __slots__ = ("__dict__", "__weakref__", "_value", "root", "scales", "weights")

    def __init__(
        self, value: Loss, scales: Loss, root: Callable[[PyTree, jax.Array], Root], weights: Loss
    ) -> None:
        """`scales` and `weights` take the targets, and read only the types of the outputs.

        `weights` are what the loss divides by. `root` takes the outputs and the `scales`, of the
        batch or of one example.
        """
        self._value, self.scales, self.root, self.weights = value, scales, root, weights
        functools.update_wrapper(self, value)

    def __call__(self, outputs: PyTree, targets: PyTree) -> jax.Array:
        return self._value(outputs, targets)

    def __reduce__(self) -> Any:
        parts = self._value, self.scales, self.root, self.weights
        return getattr(self._value, "__qualname__", (KnownLoss, parts))

    def __repr__(self) -> str:
        return f"<loss {getattr(self._value, '__name__', self._value)}>"


def recognize(loss: Loss, outputs: PyTree, targets: PyTree) -> KnownLoss | None:
    """The known loss that `loss` is, or that it wraps without changing what it computes."""
    inner = inspect.unwrap(loss, stop=lambda fn: isinstance(fn, KnownLoss))
    if not isinstance(inner, KnownLoss):
        return None
    if inner is loss:
        return inner
    with contextlib.suppress(Exception):
        wrapped, plain = (trace(fn, outputs, targets) for fn in (loss, inner))
        is_same = all(x is y for x, y in zip(wrapped.data, plain.data, strict=True))
        if is_same and wrapped.code.without_rules == plain.code.without_rules:
            return inner
    return None
