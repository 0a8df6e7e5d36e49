"""Linear maps in which each entry of the result is one entry of the operand, or zero.

A move applies to an array of any dtype. Applied to the numbers of the operand's entries, it shows
where each entry of the result comes from. Entries are numbered from 1, so that 0 stands for none.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._tracing.evaluation import Atom

Shape = tuple[int, ...]

# A long float32 sum drifts, so a lookup's transpose sums up to so many parts of it separately.
_MOST_PARTIAL_SUMS = 256


class Move(NamedTuple):
    # From the operand and the values of `indices`.
    apply: Callable[..., jax.Array]
    source_shape: Shape
    shape: Shape
    # Two moves with equal keys are the same map.
    key: Hashable
    indices: tuple[Atom, ...] = ()
    # Whether no entry of the operand appears twice in the result.
    is_injective: bool = True
    # For a broadcast: the axis of the result that each of the operand's axes becomes.
    axes: tuple[int, ...] | None = None

    @property
    def num_copies(self) -> int | None:
        """At most how often an entry appears in the result. None if that depends on indices."""
        if self.axes is not None:
            return math.prod(self.shape) // math.prod(self.source_shape)
        return 1 if self.is_injective else None

    def destinations(self, *indices: Any) -> jax.Array:
        """For each copy of the operand, along a first axis: the number of each entry's place."""
        places = numbers(self.shape)
        if self.axes is None:
            origins = self.apply(numbers(self.source_shape), *indices)
            flat = jnp.zeros(math.prod(self.source_shape), jnp.int32)
            flat = _at_numbers(flat, origins).set(places, **_DROP_NONE)
            return flat.reshape(1, *self.source_shape)
        kept = [to for axis, to in enumerate(self.axes) if self.source_shape[axis] > 1]
        added = [axis for axis in range(len(self.shape)) if axis not in kept]
        return places.transpose(*added, *kept).reshape(self.num_copies, *self.source_shape)

    def transpose(self, array: jax.Array, *indices: Any) -> jax.Array:
        """For each entry of the operand, the sum of `array` over the places that it is moved to."""
        if self.indices:
            origins = self.apply(numbers(self.source_shape), *indices)
            return _sum_by_number(array, origins, self.source_shape)
        operand = trees.conform(jnp.zeros(self.source_shape, array.dtype), array)
        return jax.linear_transpose(self.apply, operand)(array)[0]


_DROP_NONE: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def numbers(shape: Shape) -> jax.Array:
    return trees.positions(shape, jnp.int32) + 1


def take(array: jax.Array, entry_numbers: jax.Array) -> jax.Array:
    """The entries with these numbers, and 0 for none."""
    entries = _at_numbers(array.ravel(), entry_numbers)
    return entries.get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _at_numbers(flat: jax.Array, entry_numbers: jax.Array) -> Any:
    return flat.at[entry_numbers - 1]


def _sum_by_number(terms: jax.Array, entry_numbers: jax.Array, shape: Shape) -> jax.Array:
    size, terms, entry_numbers = math.prod(shape), terms.ravel(), entry_numbers.ravel()
    # The partial sums together stay well below the size of the terms.
    num_parts = min(max(terms.size // (4 * size), 1), _MOST_PARTIAL_SUMS)
    part = jnp.arange(terms.size, dtype=jnp.int32) // math.ceil(terms.size / num_parts)
    in_parts = jnp.where(entry_numbers > 0, entry_numbers + part * size, 0)
    sums = _at_numbers(jnp.zeros(num_parts * size, terms.dtype), in_parts).add(terms, **_DROP_NONE)
    return sums.reshape(num_parts, *shape).sum(0)


def broadcast(source_shape: Shape, axes: Sequence[int], shape: Shape) -> Move:
    """A broadcast, whose `axes` may be in any order. So it covers a transpose too."""
    axes = tuple(axes)

    def apply(array: jax.Array) -> jax.Array:
        in_order = lax.transpose(array, np.argsort(axes).tolist())
        return lax.broadcast_in_dim(in_order, shape, sorted(axes))

    is_injective = math.prod(shape) == math.prod(source_shape)
    return Move(apply, source_shape, shape, (axes, shape), is_injective=is_injective, axes=axes)


def lookup(source_shape: Shape, entry_numbers: int, shape: Shape) -> Move:
    """`take`, with the numbers in that slot."""
    return Move(take, source_shape, shape, entry_numbers, (entry_numbers,), is_injective=False)


def reshape(source_shape: Shape, shape: Shape) -> Move:
    return Move(lambda array: array.reshape(shape), source_shape, shape, shape)


class Window(NamedTuple):
    """A strided slice. Windows of windows are windows, so repeated differences stay few."""

    starts: Shape
    strides: Shape
    shape: Shape

    def of(self, outer: "Window") -> "Window":
        """This window of the window `outer`, as a window of what that was cut from."""
        starts = np.add(outer.starts, np.multiply(self.starts, outer.strides), dtype=int)
        strides = np.multiply(self.strides, outer.strides, dtype=int)
        return Window(tuple(starts.tolist()), tuple(strides.tolist()), self.shape)

    def as_move(self, source_shape: Shape) -> Move:
        spans = zip(self.starts, self.strides, self.shape, strict=True)
        limits = [start + (length - 1) * stride + 1 for start, stride, length in spans]

        def apply(array: jax.Array) -> jax.Array:
            return lax.slice(array, self.starts, limits, self.strides)

        return Move(apply, source_shape, self.shape, self)
