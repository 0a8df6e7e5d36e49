"""Squared row norms of a factor F, with each probe deflated by the others: Epperly's XRowNorm.

For a projection Pᵢ that is built without probe i, the rows of F Pᵢ and of F (I − Pᵢ) are
orthogonal. So |F Pᵢ|² + |F (I − Pᵢ) ωᵢ|² is unbiased, and never negative.
"""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import factorizations, stacks, trees
from jaxdiag._arrays.factorizations import Basis
from jaxdiag._arrays.stacks import Stack
from jaxdiag._sampling.approximations import normals
from jaxdiag._sampling.leave_one_out import Deflated, Samples, pool
from jaxdiag._sampling.products import Products
from jaxdiag._sampling.sketch import Columns

# Relative to an entry, on average: what inexact products may add to it.
_LARGEST_BIAS = 1e-3


def deflated_squares(columns: Columns, basis: Basis, projected: Stack) -> Deflated:
    """`columns` holds F Ω, and `projected` is F Q times their gain."""
    drops, _ = normals(basis.recipe)
    overlaps = stacks.inner(basis.vectors, trees.cast_like(columns.signs, basis.vectors))
    kept = overlaps - drops * jnp.sum(drops.conj() * overlaps, 0, keepdims=True)
    residuals = trees.subtract(
        trees.multiply(columns.images, columns.gain), stacks.combine(projected, kept)
    )
    squares, lost = jax.tree.map(trees.abs_squared, (residuals, stacks.combine(projected, drops)))
    whole = jax.tree.map(jnp.real, stacks.sum_products(projected, projected))
    # The plain squares stand where Hutchinson's samples do: as what there is without deflation.
    plain = jax.tree.map(trees.abs_squared, columns.images)
    ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf, jnp.int8), plain)
    result = pool(
        Samples(whole, trees.subtract(squares, lost)),
        Columns(ones, plain, columns.gain**2, columns.used),
    )
    return result._replace(diag=jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), result.diag))


def from_symmetric_root(columns: Columns, twice: Stack) -> tuple[Deflated, jax.Array]:
    """With Y = SΩ = QR and `twice` = SY, SQ costs no product. Also says whether that is accurate.

    R⁻¹ magnifies the products' own errors, which show in the asymmetry of ΩᴴSY.
    """
    basis = factorizations.orthonormalize(trees.multiply(columns.images, columns.gain))
    recipe = columns.scaled(columns.scaled(basis.recipe))
    result = deflated_squares(columns, basis, stacks.combine(twice, recipe))

    core = columns.scaled(
        columns.scaled(stacks.inner(trees.cast_like(columns.signs, twice), twice))
    )
    noise = factorizations.frobenius(core - core.conj().T) / len(core)
    spurious = (noise * factorizations.frobenius(basis.recipe)) ** 2 / trees.size(result.diag) ** 2
    scaled = trees.multiply(jax.lax.stop_gradient(result.diag), columns.gain**2)
    reciprocals = trees.total(jax.tree.map(lambda d: jnp.where(d > 0, 1 / d, 0), scaled))
    return result, spurious * reciprocals <= _LARGEST_BIAS


def root_products(products: Products) -> Products:
    """The products that give a `RootPair`, for an operator that has them."""
    factor = products.operator.parts.factor
    assert factor is not None and factor.root is not None
    return products.of(factor.root)


def weighted(result: Deflated, products: Products) -> Deflated:
    """From the diagonal of the root's square to the operator's, and likewise its error bars."""
    factor = products.operator.parts.factor
    if factor is None or factor.weights is None:
        return result
    weights = factor.weights()
    return result._replace(
        diag=trees.conj_multiply(weights, result.diag),
        stderr=trees.conj_multiply(weights, result.stderr),
    )
