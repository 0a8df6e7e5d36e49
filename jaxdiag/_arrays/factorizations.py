"""Cholesky factors of small matrices, and the orthonormal bases of stacks that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import folds, stacks, trees
from jaxdiag._arrays.stacks import Stack, matmul

# In units of rounding: enough for a Cholesky factorisation of any computed Gram matrix.
_GRAM_SHIFT = 32
_MOST_PASSES = 3
# A Newton step squares the shortfall that the shift leaves, which brings this down to rounding.
_LARGEST_SHORTFALL = 5e-4


class Basis(NamedTuple):
    """Y = Q R and Q = Y T. The columns of Q are orthonormal, or zero where Y lacks a direction."""

    vectors: Stack  # Q
    coordinates: jax.Array  # R
    recipe: jax.Array  # T


@jax.custom_jvp
def orthonormalize(stack: Stack) -> Basis:
    """The stack's largest entry should be near 1."""
    identity = np.eye(stacks.width(stack), dtype=trees.common_dtype(stack))
    return _cholesky_qr(Basis(stack, identity, identity))  # type: ignore[arg-type]


@orthonormalize.defjvp
def _turn_basis(primals: Any, tangents: Any) -> tuple[Basis, Basis]:
    basis, (moved,) = orthonormalize(*primals), tangents
    along = stacks.inner(basis.vectors, moved)
    across = trees.subtract(moved, stacks.combine(basis.vectors, along))
    recipe = -matmul(basis.recipe, matmul(along, basis.recipe))
    return basis, Basis(stacks.combine(across, basis.recipe), along, recipe)


def extend(basis: Basis, stack: Stack, is_new: jax.Array) -> Basis:
    """`basis` with the columns of `stack` that are new. The others must be zero."""
    chosen = jnp.where(is_new[None], np.eye(len(is_new), dtype=basis.recipe.dtype), 0)
    start = Basis(stack, basis.coordinates + chosen, basis.recipe + chosen)
    grown = _cholesky_qr(start, basis, is_new)
    return grown._replace(vectors=trees.add(basis.vectors, grown.vectors))


def _cholesky_qr(start: Basis, against: Basis | None = None, is_new: Any = True) -> Basis:
    """Shifted Cholesky QR, repeated until the shift no longer matters."""
    eps = float(jnp.finfo(start.recipe.dtype).eps)
    is_new = jnp.reshape(is_new, (1, -1))

    def improve(state: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        (vectors, coordinates, recipe), left = state
        if against is not None:
            overlaps = stacks.inner(against.vectors, vectors)
            vectors = trees.subtract(vectors, stacks.combine(against.vectors, overlaps))
            recipe = recipe - matmul(against.recipe, overlaps)
            coordinates = coordinates + matmul(overlaps, coordinates)
        gram = stacks.inner(vectors, vectors)
        shift = _GRAM_SHIFT * eps * (frobenius(gram) + eps**2)
        # A shift of 1 leaves an empty column's coordinates and recipe as they are.
        triangle = cholesky(shifted(gram, jnp.where(is_new, shift, 1)))
        back = jnp.where(np.tri(len(gram), dtype=bool).T, triangle, 0)
        step = triangular_inverse(back)
        # The new columns' Gram matrix is I minus this times the shift.
        shortfall = matmul(step.conj().T, step)
        is_last = left == 1
        if against is None:
            is_last |= diagonal(shortfall).real.max() * shift < _LARGEST_SHORTFALL
        left = jnp.where(is_last, 0, left - 1)
        half = trees.multiply(shortfall, jnp.where(is_new & (left == 0), shift / 2, 0))
        step, back = matmul(step, shifted(half, 1)), matmul(shifted(-half, 1), back)
        basis = Basis(
            stacks.combine(vectors, step), matmul(back, coordinates), matmul(recipe, step)
        )
        return basis, left

    return lax.while_loop(lambda state: state[1] > 0, improve, (start, jnp.int32(_MOST_PASSES)))[0]


def frobenius(matrix: jax.Array) -> jax.Array:
    """The norm of a small matrix whose squares fit, as a constant."""
    return frobenius_of_each(matrix)[0]


def frobenius_of_each(*matrices: jax.Array) -> list[jax.Array]:
    squares = tuple(map(trees.abs_squared, lax.stop_gradient(matrices)))
    return [jnp.sqrt(total) for total in folds.sums(squares)]


def diagonal(matrices: jax.Array) -> jax.Array:
    """Along the last two axes. As a slice, it joins the kernel that reads it."""
    flat = lax.collapse(matrices, matrices.ndim - 2)
    return lax.slice_in_dim(flat, 0, None, matrices.shape[-1] + 1, axis=-1)


def shifted(matrix: jax.Array, shift: Any) -> jax.Array:
    return matrix + np.eye(len(matrix), dtype=matrix.dtype) * jnp.asarray(shift, matrix.dtype)


def cholesky(matrix: jax.Array) -> jax.Array:
    """R with Rᴴ R = `matrix`, or NaN. Only the upper triangles of the two mean anything."""
    # Transposed, both lie as LAPACK wants them. JAX's wrapper would copy each of them twice.
    return lax.linalg.cholesky_p.bind(matrix.T).T


def triangular_inverse(upper: jax.Array) -> jax.Array:
    identity = np.eye(len(upper), dtype=upper.dtype)
    return lax.linalg.triangular_solve(upper.T, identity, left_side=True, lower=True).T
