"""What a loss divides by, read from how one example's derivatives shrink when others join it.

A loss is taken to be Σ terms / (c + Σ weights), over the examples: a sum, a mean, or a mean with
masks. The whole data set's diagonal is then Σ (c + w_b) d_b / (c + Σ w_b).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples import batches
from jaxdiag._curvature.examples.batches import NetworkFunction
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._tracing import compiling
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.xla import hashing

_LARGEST_MISFIT = 1e-3
_ROUNDING = 1e-5


class Reference(NamedTuple):
    """A batch of one example, on which the loss has a gradient or curvature. Its divisor is 1."""

    outputs: PyTree
    targets: PyTree


class Weigher:
    """Gives each batch's c + w_b in turn, and keeps the `total`."""

    def __init__(self, known: NetworkFunction | None, weight_fn: Any, params: PyTree) -> None:
        self._known, self._weight_fn, self._params = known, weight_fn, params
        self._reference: Reference | None = None
        self._shapes: dict[Any, PyTree] = {}
        # Batches on which the loss is flat add nothing, but count once there is a reference.
        self._waiting: list[tuple[PyTree, PyTree]] = []
        self._constant: Any = 0.0
        self._sum: Any = 0.0

    @property
    def total(self) -> Any:
        return 1.0 if self._waiting else self._constant + self._sum

    def weigh(self, inputs: PyTree, targets: PyTree) -> jax.Array:
        weight = jnp.asarray(self._own_weight(inputs, targets), float)
        self._sum += weight
        return self._constant + weight

    def _own_weight(self, inputs: PyTree, targets: PyTree) -> Any:
        if self._weight_fn:
            return self._weight_fn(inputs, targets)
        if self._known is None:
            return batches.size(jax.tree.leaves(batches.as_dicts(inputs))[0], "inputs")
        model_fn, arrays = batches.through_dicts(self._known.model_fn, inputs)
        types, structure = trees.flatten(jax.tree.map(jax.typeof, arrays))
        shapes = *types, structure
        if shapes not in self._shapes:
            self._shapes[shapes] = trace(lambda: model_fn(self._params, arrays)).result_specs
        like, loss = self._shapes[shapes], self._known.loss
        if self._known.counts_examples:
            return batches.num_counted(loss, like, targets)
        known = recognize(loss, like, targets)
        if known is not None:
            return trees.total(known.weights(like, targets))

        loss, targets = batches.through_dicts(loss, targets)
        if self._reference is None:
            outputs = compiling.call_closure(lambda: model_fn(self._params, arrays))
            self._reference = _find_reference(loss, jax.lax.stop_gradient(outputs), targets)
            if self._reference is None:
                self._waiting.append((like, targets))
                # It is flat or NaN, and either must show as it is.
                return 1.0
            constant = 1 - _weight(loss, self._reference, *self._reference)
            self._constant = jnp.where(jnp.abs(constant) < _ROUNDING, 0, constant)
            self._sum = sum(_weight(loss, self._reference, *batch) for batch in self._waiting)
            self._waiting = []
        return _weight(loss, self._reference, like, targets)


def _find_reference(loss: Loss, outputs: PyTree, targets: PyTree) -> Reference | None:
    """The example of a batch that moves the loss most, if any does."""
    size = batches.size(outputs, "outputs")

    def steepest() -> tuple[jax.Array, Reference]:
        leaves = jax.tree.leaves(_derivatives(loss, outputs, targets, hashing.test_vector(outputs)))
        sizes = functools.reduce(jnp.add, (jnp.abs(x).reshape(size, -1).sum(1) for x in leaves))
        best = jnp.nan_to_num(sizes, posinf=0).argmax()

        def pick(leaf: Any) -> Any:
            return jnp.asarray(leaf)[best][None] if _is_batched(leaf, size) else leaf

        return sizes[best] > 0, Reference(*jax.tree.map(pick, (trees.widen(outputs), targets)))

    is_found, reference = compiling.call_closure(steepest)
    return reference if trees.is_traced(is_found) or is_found else None


def _weight(loss: Loss, reference: Reference, like: PyTree, targets: PyTree) -> jax.Array:
    """w_b, for a batch with these targets and with outputs shaped as `like`."""
    size = batches.size(like, "outputs")

    def own(x: Any, y: Any) -> Any:
        return (
            _resized(x, (1, *y.shape[1:])).astype(jnp.result_type(y)) if _is_batched(y, size) else y
        )

    def join(x: Any, y: Any) -> Any:
        return jnp.concatenate([own(x, y), y]) if _is_batched(y, size) else y

    def measure() -> tuple[jax.Array, jax.Array]:
        direction = hashing.test_vector(reference.outputs)
        alone = _derivatives(loss, *reference, direction)

        def divisor(count: int, combine: Any) -> tuple[jax.Array, jax.Array]:
            outputs, moved = (
                jax.tree.map(lambda x, y: _resized(x, (count, *y.shape[1:])), tree, like)
                for tree in (reference.outputs, direction)
            )
            labels = jax.tree.map(combine, reference.targets, targets)
            return _ratio(alone, trees.take(_derivatives(loss, outputs, labels, moved), slice(1)))

        # Sequences may have another length in every batch, so the reference takes this one's.
        (before, fits), (after, also_fits) = divisor(1, own), divisor(size + 1, join)
        return after - before, fits & also_fits

    weight, fits = compiling.call_closure(measure)
    if not trees.is_traced(fits) and not fits:
        raise ValueError(
            "`loss` is neither a sum nor a mean of the examples' terms, so it is unknown how much "
            "each batch counts. Pass `weight_fn`, which gives that from (inputs, targets)."
        )
    return trees.nan_unless(fits, weight)


def _derivatives(loss: Loss, outputs: PyTree, targets: PyTree, direction: PyTree) -> PyTree:
    """The gradient, which is zero at a perfect fit, and the curvature along `direction`."""
    gradient, vjp = jax.vjp(jax.grad(lambda z: loss(z, targets)), trees.widen(outputs))
    return gradient, vjp(trees.cast_like(direction, gradient))[0]


def _ratio(a: PyTree, b: PyTree) -> tuple[jax.Array, jax.Array]:
    """The r for which a = r b on the entries that both have, and whether there is one."""

    def common(x: jax.Array, y: jax.Array) -> jax.Array:
        return x[tuple(map(slice, map(min, x.shape, y.shape)))]

    a, b = jax.tree.map(common, a, b), jax.tree.map(common, b, a)
    ratio = trees.norm(a) / trees.norm(b)
    misfit = trees.norm(Vector(a) - ratio * Vector(b))
    return ratio, misfit <= _LARGEST_MISFIT * trees.norm(a)


def _resized(array: Any, shape: tuple[int, ...]) -> jax.Array:
    """`array`, cut or repeated along each axis."""
    array = jnp.asarray(array)[tuple(map(slice, shape))]
    return jnp.pad(
        array, [(0, n - have) for n, have in zip(shape, array.shape, strict=True)], "wrap"
    )


def _is_batched(leaf: Any, size: int) -> bool:
    return jnp.shape(leaf)[:1] == (size,)
