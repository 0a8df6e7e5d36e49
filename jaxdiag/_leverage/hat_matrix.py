"""The hat matrix P = X (XᵀX)⁺ Xᵀ of a regression, whose diagonal holds the leverages.

`split` applies P by least-squares solves. As in the Frisch-Waugh-Lovell theorem, P = P₁ + P₂, where
P₁ projects on the largest fixed effect, and P₂ on the other columns after I − P₁ is applied to
them. The diagonal of P₁ is known, so only that of P₂ has to be estimated.

`exact_leverages` computes the squared row norms of an orthonormal basis of X's columns instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._leverage import fixed_effects, least_squares
from jaxdiag._leverage.least_squares import Design, Limits
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import Program, trace

# In multiples of machine epsilon: a singular value below the first counts as 0, and one between
# the two has so few correct digits that the rank is ambiguous.
_ROUNDING_UNITS, _CLEAR_UNITS = 4, 64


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
        return jax.tree.map(lambda scale, leaf: jnp.where(scale == 0, leaf, 0), effect.scales, x)

    def within(y: PyTree) -> PyTree:
        return trees.subtract(y, effect.project(design, y))

    # With the effect eliminated, the solver needs far fewer iterations.
    rest = Design(
        trace(lambda x: within(design.forward(others(x))), columns),
        trace(lambda y: others(design.backward(within(y))), rows),
    )

    def parts(noise: PyTree) -> PyTree:
        noise = within(noise)
        fitted = least_squares.fit(limits, rest, noise).fitted
        return fitted[0], trees.subtract(noise, fitted)[0]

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
    leaves, treedef = trees.flatten(columns)
    matrix = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1).T
    R = jnp.linalg.qr(jax.lax.stop_gradient(matrix), mode="r")
    _, values, Vt = jnp.linalg.svd(R, full_matrices=False)
    # The rounding error of QR grows with the number of rows, and blurs the small singular values.
    # But it is relative to each column's norm, and the columns of XV are nearly orthogonal with the
    # singular values as norms. So a second QR, of XV, recovers the small ones on its diagonal.
    rotated = stacks.matmul(matrix, Vt.T)
    R = jnp.linalg.qr(jax.lax.stop_gradient(rotated), mode="r")
    pivots, eps = jnp.abs(jnp.diag(R)), trees.eps(values)
    is_kept = pivots > (
        _ROUNDING_UNITS * eps * jnp.maximum(values[0] / 2, 1) if rtol is None else rtol
    )
    is_rank_clear = ~jnp.any(is_kept & (pivots < _CLEAR_UNITS * eps)) | (rtol is not None)
    scales = trees.reciprocal(jnp.where(is_kept, pivots, 0))
    # QR and SVD have no stable derivative at deficient rank, so V and R are held constant. They
    # give a nearly orthonormal basis XVR⁻¹, which a differentiable Cholesky QR step then corrects.
    both, identity = is_kept[:, None] & is_kept[None], jnp.eye(len(scales), dtype=scales.dtype)
    inverse = jax.scipy.linalg.solve_triangular(jnp.where(both, R, identity), identity)
    basis = stacks.matmul(rotated, jnp.where(both, inverse, 0))
    gram = stacks.matmul(basis.T, basis) + jnp.diag((scales == 0).astype(scales.dtype))
    basis = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), basis.T, lower=True).T
    result = jnp.square(basis).sum(1)
    if complement:
        # 1 − h cancels for h near 1. Since P² = P, hᵢ (1 − hᵢ) = Σ_{j≠i} Pᵢⱼ², which does not. The
        # leverages sum to the rank, so fewer than twice that many exceed 1/2.
        h, top = jax.lax.top_k(result, min(2 * len(values), len(result)))
        rows = stacks.matmul(basis[top], basis.T)
        others = jnp.where(top[:, None] == jnp.arange(len(result))[None], 0, rows**2).sum(1)
        small = jnp.where(h > 0.5, others / jnp.maximum(h, 0.5), 1 - h)
        result = (1 - result).at[top].set(small)
    shapes = [leaf.shape[1:] for leaf in leaves]
    pieces = jnp.split(result.clip(0, 1), trees.starts(trees.take(leaves, 0))[1:])
    leverages = treedef.unflatten(map(jnp.reshape, pieces, shapes))[0]
    return leverages, values[0] * scales.max(), is_rank_clear
