"""Shifted Cholesky QR: an orthonormal basis of a tall matrix Y, from its Gram matrix.

Each pass computes

    Cᴴ C = Yᴴ Y + σ I,    Y ← Y C⁻¹,

where the small shift σ keeps the Cholesky factorization from breaking down. Y enters only through
matrix products, so it can stay a pytree and stay sharded. See Fukaya, Kannan, Nakatsukasa, Yamamoto
and Yanagisawa (2020), https://arxiv.org/abs/1809.11085

Their algorithm shifts only the first of three passes. Here Y may be rank deficient, so every pass
is shifted, and the last one ends with a Newton–Schulz step that compensates for its shift.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cholesky, solve_triangular

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack, matmul

# The shift σ in units of eps·‖YᴴY‖_F. It must exceed the rounding error of the Gram matrix.
_GRAM_SHIFT = 32
_MOST_PASSES = 3
# A floor on a row's squared norm, so that rsqrt and its derivative stay finite on a zero row.
_LEAST_SQUARE = 1e-24


class Basis(NamedTuple):
    """Y = Q R and Q = Y R⁻¹. Callers must not rely on R being triangular.

    Where Y is rank deficient, Q is shorter than unit length along the missing directions.
    """

    q: Stack
    r: jax.Array
    r_inverse: jax.Array


@jax.custom_jvp
def orthonormalize(stack: Stack) -> Basis:
    """Factors Y = Q R. Scale Y to entries of about 1 first, or its Gram matrix may overflow."""
    identity = np.eye(stacks.width(stack), dtype=trees.common_dtype(stack))
    return _cholesky_qr(Basis(stack, identity, identity))  # type: ignore[arg-type]


@orthonormalize.defjvp
def _orthonormalize_jvp(primals: Any, tangents: Any) -> tuple[Basis, Basis]:
    """dQ = (I − QQᴴ) dY R⁻¹ and dR = Qᴴ dY.

    This is not the derivative of the triangular QR factorization, which also rotates Q within its
    span. The estimators do not depend on that rotation.
    """
    basis, (dy,) = orthonormalize(*primals), tangents
    along = stacks.inner(basis.q, dy)
    across = trees.subtract(dy, stacks.combine(basis.q, along))
    r_inverse = -matmul(basis.r_inverse, matmul(along, basis.r_inverse))
    return basis, Basis(stacks.combine(across, basis.r_inverse), along, r_inverse)


def extend(basis: Basis, stack: Stack, is_new: jax.Array) -> Basis:
    """Adds the columns of `stack` where `is_new` to `basis`. The other columns must be zero."""
    chosen = jnp.where(is_new[None], np.eye(len(is_new), dtype=basis.r_inverse.dtype), 0)
    start = Basis(stack, basis.r + chosen, basis.r_inverse + chosen)
    grown = _cholesky_qr(start, basis, is_new)
    return grown._replace(q=trees.add(basis.q, grown.q))


def _cholesky_qr(start: Basis, against: Basis | None = None, is_new: Any = True) -> Basis:
    """Repeats shifted Cholesky QR until the shift no longer matters, or `_MOST_PASSES` times.

    With `against`, each pass first projects out that basis (block Gram–Schmidt), and all passes
    run.
    """
    eps = trees.eps(start.r_inverse)
    is_new = jnp.reshape(is_new, (1, -1))

    def improve(state: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        (vectors, r, r_inverse), passes_left = state
        if against is not None:
            overlaps = stacks.inner(against.q, vectors)
            vectors = trees.subtract(vectors, stacks.combine(against.q, overlaps))
            r_inverse = r_inverse - matmul(against.r_inverse, overlaps)
            r = r + matmul(overlaps, r)
        gram = stacks.inner(vectors, vectors)
        shift = _GRAM_SHIFT * eps * (frobenius(gram) + eps**2)
        # A column that is not new is zero, so a shift of 1 leaves its part of R and R⁻¹ unchanged.
        back = cholesky(shifted(gram, jnp.where(is_new, shift, 1)))
        step = triangular_inverse(back)
        # After this pass, I − QᴴQ = shift · shortfall on the new columns.
        shortfall = matmul(step.conj().T, step)
        is_last = passes_left == 1
        if against is None:
            # The Newton–Schulz step squares I − QᴴQ, so from here it leaves only rounding.
            is_last |= jnp.abs(shortfall).max() * shift < eps**0.5
        passes_left = jnp.where(is_last, 0, passes_left - 1)
        # On the last pass, the Newton–Schulz step Q ← Q (I + (I − QᴴQ)/2).
        half = trees.multiply(shortfall, jnp.where(is_new & (passes_left == 0), shift / 2, 0))
        step, back = matmul(step, shifted(half, 1)), matmul(shifted(-half, 1), back)
        basis = Basis(stacks.combine(vectors, step), matmul(back, r), matmul(r_inverse, step))
        return basis, passes_left

    return lax.while_loop(lambda state: state[1] > 0, improve, (start, jnp.int32(_MOST_PASSES)))[0]


def frobenius(matrix: jax.Array) -> jax.Array:
    """The Frobenius norm, with no derivative and no guard against overflow."""
    return jnp.linalg.norm(lax.stop_gradient(matrix))


def shifted(matrix: jax.Array, shift: Any) -> jax.Array:
    return matrix + np.eye(len(matrix), dtype=matrix.dtype) * jnp.asarray(shift, matrix.dtype)


def triangular_inverse(upper: jax.Array) -> jax.Array:
    return solve_triangular(upper, np.eye(len(upper), dtype=upper.dtype))


def downdate_vectors(root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The normalized columns sᵢ of `root`ᴴ, and the reciprocals hᵢ of their norms.

    If Q = Y root is orthonormal, then Q sᵢ is the unit vector in the span of Y that is orthogonal
    to all columns but the i-th, and hᵢ is the distance of column i from the span of the others.
    """
    squares = trees.abs_squared(root).sum(1)
    h = jax.lax.rsqrt(jnp.maximum(squares, _LEAST_SQUARE))
    return root.conj().T * h[None].astype(root.dtype), h


def downdated(coordinates: jax.Array, s: jax.Array) -> jax.Array:
    """Column i of `coordinates` times I − sᵢ sᵢᴴ. If the sᵢ are fewer, they repeat."""
    if s.shape != coordinates.shape:
        s = s[:, np.arange(coordinates.shape[1]) % len(s)]
    return coordinates - s * stacks.column_dots(s, coordinates)[None]
