"""Tall matrices as pytrees: each leaf holds the columns along its first axis.

Everything here is a contraction or a small factorization, so no leaf is flattened or gathered.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree

Stack = PyTree

_CHUNKS = 8


def width(stack: Stack) -> int:
    return len(jax.tree.leaves(stack)[0])


def repeat(vector: PyTree, count: int) -> Stack:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), vector)


def join(first: Stack, second: Stack) -> Stack:
    """The columns of `first`, followed by those of `second`."""
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y]), first, second)


def padded(stack: Stack, count: int) -> Stack:
    """The stack with zero columns after its own, `count` in all."""
    return jax.tree.map(
        lambda x: jnp.pad(x, [(0, count - len(x))] + [(0, 0)] * (x.ndim - 1)), stack
    )


def inner(a: Stack, b: Stack) -> jax.Array:
    """Aᴴ B. `b` may be a single vector."""

    def contract(x: jax.Array, y: jax.Array) -> jax.Array:
        entries = tuple(range(1 - x.ndim, 0))
        whole = sharding.unsplit(x, y)
        return jnp.tensordot(x.conj(), y, (entries,) * 2, precision="highest", out_sharding=whole)

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(contract, a, b)))


def inner_by_chunks(a: Stack, b: Stack) -> jax.Array:
    """`inner`, for a `b` of any dtype. Only a few of its columns are converted at a time."""

    def column(vector: PyTree) -> jax.Array:
        return inner(a, trees.cast_like(vector, a))

    size = max(width(b) // _CHUNKS, 1)
    starts = np.minimum(np.arange(0, width(b), size), width(b) - size).astype(np.int32)
    chunks = lax.map(lambda start: column(window(b, start, size)), starts)
    # The last chunk may overlap the one before it.
    numbers = np.arange(width(b))
    chunk = np.minimum(numbers // size, len(starts) - 1)
    return chunks[chunk, :, numbers - starts[chunk]].T


def combine(stack: Stack, matrix: jax.Array) -> Stack:
    """The stack times a small matrix, or times a vector of coefficients."""
    return jax.tree.map(
        lambda x: jnp.tensordot(matrix.astype(x.dtype), x, (0, 0), precision="highest"), stack
    )


def weigh(stack: Stack, weights: jax.Array) -> Stack:
    """Each column times its weight."""
    return jax.tree.map(
        lambda x: x * jnp.expand_dims(weights.astype(x.dtype), tuple(range(1, x.ndim))), stack
    )


def sum_products(a: Stack, b: Stack) -> PyTree:
    """Σⱼ conj(aⱼ) ⊙ bⱼ, the diagonal of B Aᴴ. One column at a time, so no third stack is stored."""

    def add(total: PyTree, pair: tuple[PyTree, PyTree]) -> tuple[PyTree, None]:
        return trees.add(total, trees.conj_multiply(*pair)), None

    return lax.scan(add, zero_column(b), (a, b))[0]


def zero_column(stack: Stack) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), stack)


def project_out(stack: Stack, basis: Stack) -> Stack:
    return trees.subtract(stack, combine(basis, inner(basis, stack)))


def thinned(stack: Stack, most: int) -> Stack:
    """About `most` of the rows, evenly spread. A leaf that is split over devices stays whole."""
    rows = trees.size(stack) // width(stack)

    def thin(leaf: jax.Array) -> jax.Array:
        if (
            rows <= most
            or leaf.size < 2
            or sharding.is_explicit(leaf)
            or sharding.most_shards(leaf) > 1
        ):
            return leaf
        # An odd stride is less likely to follow the period of a grid.
        return leaf.reshape(len(leaf), -1)[:, :: rows // most | 1]

    return jax.tree.map(thin, stack)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")


def column_dots(a: jax.Array, b: jax.Array) -> jax.Array:
    """The inner products of matching columns of two small matrices."""
    return jnp.sum(a.conj() * b, 0)


def in_dtype(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def window(stack: Stack, start: Any, count: int) -> Stack:
    """`count` columns from `start`, or the nearest that there are."""
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, count), stack)
