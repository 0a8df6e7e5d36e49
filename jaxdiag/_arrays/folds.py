"""Reductions that are quick to compile, for code that runs only a few times in a call.

On CPU, XLA makes three kernels of a sum of over 32 numbers. A reduction with several operands
stays one kernel, which also computes its terms. It takes them in turn, so it suits short arrays.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree

Axes = tuple[int, ...] | None

_WINDOW = 32
# From here on XLA calls a library, which needs no compiling.
_LONGEST = 4096


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sums(arrays: tuple[jax.Array, ...], axes: Axes = None) -> tuple[jax.Array, ...]:
    """The sum of each array. They have one shape, and a single one must be real."""
    return _fold(arrays, axes, lax.add, jnp.sum)


@sums.defjvp
def _sum_tangents(axes: Axes, primals: Any, tangents: Any) -> Any:
    return sums(*primals, axes), tuple(x.sum(axes) for x in tangents[0])


def totals(*parts: PyTree) -> list[jax.Array]:
    """`trees.total` of each real tree. They have one structure and shape."""
    dtype = trees.common_dtype(parts)
    by_leaf = [
        sums(tuple(x.astype(dtype) for x in leaves))
        for leaves in zip(*map(jax.tree.leaves, parts), strict=True)
    ]
    return [sum((own[i] for own in by_leaf), jnp.zeros((), dtype)) for i in range(len(parts))]


def unit_gain(tree: PyTree) -> jax.Array:
    """`trees.unit_gain`."""
    largest = functools.partial(jnp.max, initial=0)
    sizes = map(jnp.abs, jax.tree.leaves(lax.stop_gradient(tree)))
    return trees.unit_gain([_fold([size], None, lax.max, largest) for size in sizes])


def norm(tree: PyTree) -> jax.Array:
    """`trees.norm`."""
    gain = unit_gain(tree)
    (squares,) = totals(jax.tree.map(trees.abs_squared, trees.multiply(trees.widen(tree), gain)))
    return trees.sqrt(squares) / gain


def _fold(
    arrays: Sequence[jax.Array], axes: Axes, join: Callable[..., Any], plain: Callable[..., Any]
) -> tuple[jax.Array, ...]:
    """`join` starts from 0, and `plain` is the same reduction of one array."""
    shape = arrays[0].shape
    axes = tuple(range(len(shape))) if axes is None else axes
    lengths = [shape[axis] for axis in axes]
    is_one_kernel = len(arrays) == 1 and max(lengths, default=0) <= _WINDOW
    if is_one_kernel or not 1 < math.prod(lengths) < _LONGEST or sharding.has_mesh(arrays):
        return tuple(plain(x, axes) for x in arrays)
    if len(arrays) == 1:
        # Twice, and both used, or XLA would drop the second.
        return (lax.max(*_fold([arrays[0]] * 2, axes, join, plain)),)
    zeros = tuple(np.zeros((), x.dtype) for x in arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(join, a, b)), axes)
