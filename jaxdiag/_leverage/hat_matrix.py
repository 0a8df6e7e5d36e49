"""The hat matrix P = X (XᵀX)⁺ Xᵀ of a regression, whose diagonal holds the leverages.

`split` applies P by least-squares solves. As in the Frisch-Waugh-Lovell theorem, P = P₁ + P₂, where
P₁ projects on the largest fixed effect, and P₂ on the other columns after I − P₁ is applied to
them. The diagonal of P₁ is known, so only that of P₂ has to be estimated.

`exact_leverages` computes the squared row norms of an orthonormal basis of X's columns instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._leverage import fixed_effects, least_squares
from jaxdiag._leverage.least_squares import Design, Limits
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import Program, trace

# In multiples of machine epsilon: a singular value below the first counts as 0, and one between
# the two has so few correct digits that the rank is ambiguous.
_ROUNDING_UNITS = 4
_CLEAR_UNITS = 64


class Split(NamedTuple):
    """The hat matrix as P₁ + P₂."""

    # The diagonal of P₁.
    exact_part: PyTree
    # Maps a probe z to P₂z and the residual (I − P)z, both without the rows that a ridge adds.
    parts: Program
    # Takes no arguments, and runs `least_squares.is_rank_clear` on the columns of P₂'s design.
    rank_test: Program


def split(design: Design, limits: Limits) -> Split:
    effect = compiling.call(fixed_effects.largest_effect, design)
    (columns,), rows = design.forward.argument_specs, design.forward.result_specs

    def others(x: PyTree) -> PyTree:
        """x, with zeros for the coefficients of the effect."""
        return jax.tree.map(lambda scale, leaf: jnp.where(scale == 0, leaf, 0), effect.scales, x)

    def within(y: PyTree) -> PyTree:
        """(I − P₁) y: what is left of y within the effect's groups."""
        return (Vector(y) - Vector(effect.project(design, y))).tree

    # With the effect eliminated, the solver needs far fewer iterations.
    rest = Design(
        trace(lambda x: within(design.forward(others(x))), columns),
        trace(lambda y: others(design.backward(within(y))), rows),
    )

    def parts(noise: PyTree) -> PyTree:
        noise = within(noise)
        fitted = least_squares.fit(limits, rest, noise).fitted
        residual = (Vector(noise) - Vector(fitted)).tree
        return fitted[0], residual[0]

    def is_rank_clear() -> jax.Array:
        return least_squares.is_rank_clear(limits, jax.lax.stop_gradient(rest))

    return Split(effect.leverages[0], trace(parts, rows), trace(is_rank_clear))


def checked_product(design: Design) -> Program:
    message = "The result is NaN because `design` is not finite. Look for missing values in it."

    def product(x: PyTree) -> PyTree:
        Xx = design.forward(x)
        return failures.nan_unless(trees.all_finite(Xx), Xx, message)

    return trace(product, *design.forward.argument_specs)


def exact_leverages(
    columns: PyTree, rtol: float | None, complement: bool
) -> tuple[PyTree, jax.Array, jax.Array]:
    """The leverages h, or 1 − h if `complement`; X's condition number; whether its rank is clear.

    `columns` is the stack of X's columns.
    """
    leaves = jax.tree.leaves(columns)
    matrix = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1).T
    basis, condition, is_rank_clear = _orthonormal_basis(matrix, rtol)
    leverages = jnp.square(basis).sum(1)
    if complement:
        leverages = _complement(leverages, basis)
    data_rows, _ = trees.split_like(leverages.clip(0, 1), trees.row_specs(columns))
    return data_rows, condition, is_rank_clear


def _orthonormal_basis(
    matrix: jax.Array, rtol: float | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A basis of X's columns, padded with zeros; X's condition number; if its rank is clear."""
    R = jnp.linalg.qr(jax.lax.stop_gradient(matrix), mode="r")
    _, singular_values, Vt = jnp.linalg.svd(R, full_matrices=False)
    # The rounding error of QR grows with the number of rows, and blurs the small singular values.
    # But it is relative to each column's norm, and the columns of XV are nearly orthogonal with the
    # singular values as norms. So a second QR, of XV, recovers the small ones on its diagonal.
    rotated = stacks.matmul(matrix, Vt.T)
    R = jnp.linalg.qr(jax.lax.stop_gradient(rotated), mode="r")
    pivots = jnp.abs(jnp.diag(R))

    if rtol is None:
        eps = trees.eps(pivots)
        is_kept = pivots > _ROUNDING_UNITS * eps * jnp.maximum(singular_values[0] / 2, 1)
        is_rank_clear = ~jnp.any(is_kept & (pivots < _CLEAR_UNITS * eps))
    else:
        is_kept = pivots > rtol
        is_rank_clear = jnp.array(True)
    condition = singular_values[0] * trees.reciprocal(jnp.where(is_kept, pivots, 0)).max()

    # QR and SVD have no stable derivative at deficient rank, so V and R are held constant. They
    # give a nearly orthonormal basis XVR⁻¹, which a differentiable Cholesky QR step then corrects.
    are_both_kept = is_kept[:, None] & is_kept[None]
    identity = jnp.eye(len(pivots), dtype=pivots.dtype)
    R_inverse = solve_triangular(jnp.where(are_both_kept, R, identity), identity)
    basis = stacks.matmul(rotated, jnp.where(are_both_kept, R_inverse, 0))
    gram = stacks.matmul(basis.T, basis) + jnp.diag((~is_kept).astype(pivots.dtype))
    basis = solve_triangular(jnp.linalg.cholesky(gram), basis.T, lower=True).T
    return basis, condition, is_rank_clear


def _complement(leverages: jax.Array, basis: jax.Array) -> jax.Array:
    """1 − h, without the cancellation that it suffers for h near 1.

    Since P² = P, hᵢ (1 − hᵢ) = Σ_{j≠i} Pᵢⱼ², which does not cancel. The leverages sum to the rank,
    so fewer than twice that many exceed 1/2, and only those rows of P are formed.
    """
    num_rows, num_columns = basis.shape
    h, largest = jax.lax.top_k(leverages, min(2 * num_columns, num_rows))
    rows = stacks.matmul(basis[largest], basis.T)
    is_diagonal = largest[:, None] == jnp.arange(num_rows)[None]
    off_diagonal = jnp.where(is_diagonal, 0, rows**2).sum(1)
    accurate = jnp.where(h > 0.5, off_diagonal / jnp.maximum(h, 0.5), 1 - h)
    return (1 - leverages).at[largest].set(accurate)
