"""What a batch of examples is, and what a function of one tells `average_over_batches`."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.losses.known import KnownLoss, Loss, recognize

ModelFn = Callable[[PyTree, PyTree], PyTree]


class NetworkFunction:
    """A function of `([key,] params, inputs, targets)` that knows its model and its loss."""

    __slots__ = (
        "__dict__",
        "__weakref__",
        "_fn",
        "counts_examples",
        "loss",
        "model_fn",
        "takes_key",
    )

    def __init__(
        self,
        fn: Callable[..., PyTree],
        model_fn: ModelFn,
        loss: Loss,
        *,
        counts_examples: bool = False,
    ) -> None:
        """`counts_examples` says that `fn` is a mean over examples whatever the loss divides by."""
        self._fn, self.model_fn, self.loss = fn, model_fn, loss
        self.counts_examples = counts_examples
        self.takes_key = "key" in inspect.signature(fn).parameters
        functools.update_wrapper(self, fn)

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        if not self.takes_key and len(args) == 4:
            raise TypeError(
                "This diagonal is exact, and takes no key. Pass (params, inputs, targets)."
            )
        # Python would blame a forgotten key on the last argument.
        if self.takes_key and args:
            checks.key(args[0])
        return self._fn(*args, **kwargs)


def size(tree: PyTree, name: str) -> int:
    """The number of examples."""
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
        raise ValueError(
            f"`{name}` does not fit one batch: the shapes are {shapes}. "
            "Put the same examples, at least one, along axis 0 of every array."
        )
    return lengths.pop()[0]


def num_counted(loss: Loss, outputs: PyTree, targets: PyTree) -> Any:
    """The number of examples, without those that a known loss masks whole."""
    known = recognize(loss, outputs, targets)
    if known is None:
        return size(outputs, "model_fn(params, inputs)")
    return (example_weights(known, outputs, targets) != 0).sum()


def example_weights(known: KnownLoss, outputs: PyTree, targets: PyTree) -> jax.Array:
    weights = known.weights(outputs, targets)
    return jnp.abs(weights).sum(range(1, weights.ndim))


def as_dicts(tree: PyTree) -> PyTree:
    """`tree` with a dict for each mapping that JAX takes for a leaf, such as a tokenizer's."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Mapping):
            return as_dicts(dict(leaf))
        return leaf

    return jax.tree.map(convert, tree)


def restore_mappings(original: PyTree, dicts: PyTree) -> PyTree:
    """The inverse of `as_dicts`, for code that reads a mapping's items as attributes."""

    def restore(old: Any, new: Any) -> Any:
        if isinstance(old, Mapping):
            new = restore_mappings(dict(old), new)
            with contextlib.suppress(TypeError):
                return type(old)(new)  # type: ignore[call-arg]
        return new

    return jax.tree.map(restore, original, dicts)


def through_dicts(
    fn: Callable[[Any, PyTree], Any], tree: PyTree
) -> tuple[Callable[[Any, PyTree], Any], PyTree]:
    """`fn` and its second argument, changed so that JAX can see every array in that."""
    return lambda first, dicts: fn(first, restore_mappings(tree, dicts)), as_dicts(tree)
