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

# `inner_by_chunks` converts this fraction of a stack at a time, and so adds an eighth of one to the
# memory. Each chunk takes a pass over the other stack.
_CHUNKS = 8


def width(stack: Stack) -> int:
    return len(jax.tree.leaves(stack)[0])


def repeat(vector: PyTree, count: int) -> Stack:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), vector)


def join(*parts: Stack) -> Stack:
    """The columns of several stacks, one after the other."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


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

    count = width(b)
    size = max(count // _CHUNKS, 1)

    def with_chunk(start: Any) -> jax.Array:
        return inner(a, trees.cast_like(window(b, start, size), a))

    # All chunks have one size, so the last may overlap the one before it.
    starts = np.minimum(np.arange(0, count, size), count - size).astype(np.int32)
    results = lax.map(with_chunk, starts)
    columns = np.arange(count)
    chunk_of_column = np.minimum(columns // size, len(starts) - 1)
    return results[chunk_of_column, :, columns - starts[chunk_of_column]].T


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
    return jax.tree.map(jnp.subtract, stack, combine(basis, inner(basis, stack)))


def thinned(stack: Stack, most: int) -> Stack:
    """About `most` of the rows, evenly spread. A leaf that is split over devices stays whole."""
    rows = trees.size(stack) // width(stack)
    if rows <= most:
        return stack
    # An odd stride is less likely to follow the period of a grid.
    stride = rows // most
    if stride % 2 == 0:
        stride += 1

    def thin(leaf: jax.Array) -> jax.Array:
        is_split = sharding.is_explicit(leaf) or sharding.most_shards(leaf) > 1
        if is_split or leaf.size < 2:
            return leaf
        return leaf.reshape(len(leaf), -1)[:, ::stride]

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
