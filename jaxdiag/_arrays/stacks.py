"""Tall matrices as pytrees: each leaf holds the columns along its first axis.

Everything here is a contraction or a small factorisation, so no leaf is flattened or gathered.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree

Stack = PyTree

# In units of rounding: enough for a Cholesky factorisation of any computed Gram matrix.
_GRAM_SHIFT = 32
_CHOLESKY_PASSES = 3


def width(stack: Stack) -> int:
    return len(jax.tree.leaves(stack)[0])


def inner(a: Stack, b: Stack) -> jax.Array:
    """Aᴴ B. `b` may be a single vector."""

    def contract(x: jax.Array, y: jax.Array) -> jax.Array:
        entries = tuple(range(1 - x.ndim, 0))
        whole = sharding.unsplit(x, y)
        return jnp.tensordot(x.conj(), y, (entries,) * 2, precision="highest", out_sharding=whole)

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(contract, a, b)))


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


def total(stack: Stack) -> PyTree:
    """The sum of the columns."""
    return combine(stack, jnp.ones(width(stack)))


def shift(stack: Stack, vector: PyTree) -> Stack:
    """Each column plus `vector`."""
    return jax.tree.map(lambda x, y: x + y[None].astype(x.dtype), stack, vector)


def project_out(stack: Stack, basis: Stack) -> Stack:
    return trees.subtract(stack, combine(basis, inner(basis, stack)))


def orthonormalize(stack: Stack, against: Stack | None = None) -> Stack:
    """An orthonormal basis of the columns' span. Directions that they lack may come out as zero.

    This is shifted Cholesky QR, repeated. The largest entry should be near 1.
    """
    dtype = trees.common_dtype(stack)
    eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(width(stack), dtype=dtype)
    for _ in range(_CHOLESKY_PASSES):
        stack = stack if against is None else project_out(stack, against)
        gram = inner(stack, stack)
        ridge = _GRAM_SHIFT * eps * (jnp.linalg.norm(jax.lax.stop_gradient(gram)) + eps**2)
        stack = combine(stack, inverse_root(gram + trees.multiply(identity, ridge)))
    # A Newton step removes what the shift left, and cannot fail where columns are zero.
    return combine(stack, 1.5 * identity - 0.5 * inner(stack, stack))


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The upper triangular T for which T Tᴴ is the inverse of a positive definite `matrix`."""
    return triangular_inverse(jnp.linalg.cholesky(matrix).conj().T)


def triangular_inverse(upper: jax.Array) -> jax.Array:
    return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")


def in_dtype(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)
