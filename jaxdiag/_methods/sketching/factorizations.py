"""Shifted Cholesky QR, an orthonormal basis of a tall matrix Y, and how to leave a column out.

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
from jaxdiag._arrays.vectors import Vector

# The shift σ in units of eps·‖YᴴY‖_F. It must exceed the rounding error of the Gram matrix, which
# is a few units. A worst-case bound would grow with the rows of Y, and be useless in float32.
_GRAM_SHIFT = 32
# As in the paper. Each pass divides the condition number by about 1/√(32 eps), or 500 in float32.
_MOST_PASSES = 3
# A floor on a row's squared norm, so that rsqrt stays finite on a zero row. So does its derivative,
# which is 1e36 there.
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
    identity: Any = np.eye(stacks.width(stack), dtype=trees.common_dtype(stack))
    all_columns = np.ones(1, bool)

    def one_pass(state: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        basis, passes_left = state
        step = _cholesky_step(basis.q, all_columns)
        # The Newton–Schulz step squares I − QᴴQ. So once that is below √eps, only rounding is left.
        is_accurate = jnp.abs(step.shortfall).max() * step.shift < trees.eps(identity) ** 0.5
        passes_left = jnp.where(is_accurate, 0, passes_left - 1)
        return _apply(step, basis, all_columns & (passes_left == 0)), passes_left

    start = Basis(stack, identity, identity), jnp.int32(_MOST_PASSES)
    basis, _ = lax.while_loop(lambda state: state[1] > 0, one_pass, start)
    return basis


@orthonormalize.defjvp
def _orthonormalize_jvp(primals: Any, tangents: Any) -> tuple[Basis, Basis]:
    """dQ = (I − QQᴴ) dY R⁻¹ and dR = Qᴴ dY.

    This is not the derivative of the triangular QR factorization, which also rotates Q within its
    span. The estimators do not depend on that rotation.
    """
    basis = orthonormalize(*primals)
    q, dy = Vector(basis.q), Vector(tangents[0])
    dr = stacks.inner(q, dy)
    dq = (dy - q @ dr) @ basis.r_inverse
    dr_inverse = -matmul(basis.r_inverse, matmul(dr, basis.r_inverse))
    return basis, Basis(dq.tree, dr, dr_inverse)


def extend(basis: Basis, stack: Stack, is_new: jax.Array) -> Basis:
    """Adds the columns of `stack` where `is_new` to `basis`. The other columns must be zero.

    This is block Gram–Schmidt: each pass first projects out the old basis. All passes run.
    """
    old_q = Vector(basis.q)

    def one_pass(state: tuple[Basis, jax.Array]) -> tuple[Basis, jax.Array]:
        (vectors, r, r_inverse), passes_left = state
        overlaps = stacks.inner(basis.q, vectors)
        projected = Basis(
            q=(Vector(vectors) - old_q @ overlaps).tree,
            r=r + matmul(overlaps, r),
            r_inverse=r_inverse - matmul(basis.r_inverse, overlaps),
        )
        step = _cholesky_step(projected.q, is_new)
        return _apply(step, projected, is_new & (passes_left == 1)), passes_left - 1

    on_new_columns = jnp.where(is_new[None], np.eye(len(is_new), dtype=basis.r.dtype), 0)
    start = Basis(stack, basis.r + on_new_columns, basis.r_inverse + on_new_columns)
    grown, _ = lax.while_loop(
        lambda state: state[1] > 0, one_pass, (start, jnp.int32(_MOST_PASSES))
    )
    return grown._replace(q=(old_q + Vector(grown.q)).tree)


class _CholeskyStep(NamedTuple):
    """Cᴴ C = Yᴴ Y + σ I. For Q = Y C⁻¹, it leaves I − QᴴQ = σ · `shortfall`."""

    c: jax.Array
    c_inverse: jax.Array
    shift: jax.Array
    shortfall: jax.Array


def _cholesky_step(y: Stack, is_new: Any) -> _CholeskyStep:
    gram = stacks.inner(y, y)
    eps = trees.eps(gram)
    # The eps² keeps the shift positive if Y is zero.
    shift = _GRAM_SHIFT * eps * (frobenius(gram) + eps**2)
    # A column that is not new is zero, so a shift of 1 leaves its part of R and R⁻¹ unchanged.
    c = cholesky(shifted(gram, jnp.where(is_new[None], shift, 1)))
    c_inverse = triangular_inverse(c)
    return _CholeskyStep(c, c_inverse, shift, matmul(c_inverse.conj().T, c_inverse))


def _apply(step: _CholeskyStep, basis: Basis, is_final: Any) -> Basis:
    """Q ← Q C⁻¹. In the columns where `is_final`, also Newton–Schulz: Q ← Q (I + (I − QᴴQ)/2)."""
    weights = jnp.where(is_final[None], step.shift / 2, 0)
    correction = step.shortfall * weights.astype(step.shortfall.dtype)
    forward = matmul(step.c_inverse, shifted(correction, 1))
    backward = matmul(shifted(-correction, 1), step.c)
    return Basis(
        q=stacks.combine(basis.q, forward),
        r=matmul(backward, basis.r),
        r_inverse=matmul(basis.r_inverse, forward),
    )


def downdate_vectors(root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The normalized columns sᵢ of `root`ᴴ, and the reciprocals hᵢ of their norms.

    If Q = Y root is orthonormal, then Q sᵢ is the unit vector in the span of Y that is orthogonal
    to all columns but the i-th, and hᵢ is the distance of column i from the span of the others. So
    Q (I − sᵢ sᵢᴴ) Qᴴ projects on the span of the other columns.
    """
    squared_norms = trees.abs_squared(root).sum(1)
    h = lax.rsqrt(jnp.maximum(squared_norms, _LEAST_SQUARE))
    return root.conj().T * h[None].astype(root.dtype), h


def downdated(coordinates: jax.Array, s: jax.Array) -> jax.Array:
    """Column i of `coordinates` times I − sᵢ sᵢᴴ. If the sᵢ are fewer, they repeat."""
    if s.shape != coordinates.shape:
        s = s[:, np.arange(coordinates.shape[1]) % len(s)]
    return coordinates - s * stacks.column_dots(s, coordinates)[None]


def frobenius(matrix: jax.Array) -> jax.Array:
    """The Frobenius norm, with no derivative and no guard against overflow."""
    return jnp.linalg.norm(lax.stop_gradient(matrix))


def shifted(matrix: jax.Array, shift: Any) -> jax.Array:
    """`matrix` with `shift` added to its diagonal: a scalar, or a row with one for each column."""
    return matrix + np.eye(len(matrix), dtype=matrix.dtype) * jnp.asarray(shift, matrix.dtype)


def triangular_inverse(upper: jax.Array) -> jax.Array:
    return solve_triangular(upper, np.eye(len(upper), dtype=upper.dtype))
