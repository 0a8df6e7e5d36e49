"""Squared row norms of a factor F, with each probe deflated by the others: Epperly's XRowNorm.

For a projection Pᵢ that is built without probe i, the rows of F Pᵢ and of F (I − Pᵢ) are
orthogonal. So |F Pᵢ|² + |F (I − Pᵢ) ωᵢ|² is unbiased, and never negative.
"""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import factorizations, stacks, trees
from jaxdiag._arrays.factorizations import Basis
from jaxdiag._arrays.stacks import Stack
from jaxdiag._sampling import groups, leave_two_out, reductions
from jaxdiag._sampling.leave_one_out import Deflated, Samples, pool
from jaxdiag._sampling.products import Products
from jaxdiag._sampling.reductions import Reduce
from jaxdiag._sampling.sketch import Columns

# Relative to an entry, on average: what inexact products may add to it.
_LARGEST_BIAS = 1e-3


def deflated_squares(
    columns: Columns, basis: Basis, projected: Stack, reduce: Reduce | None, group: int = 1
) -> Deflated:
    """`columns` holds F Ω, and `projected` is F Q times their gain."""
    drops = groups.normals(basis.recipe, group)
    overlaps = stacks.inner(basis.vectors, trees.cast_like(columns.signs, basis.vectors))
    kept = overlaps - stacks.matmul(
        drops, groups.within(stacks.matmul(drops.conj().T, overlaps), group)
    )
    residuals = trees.subtract(
        trees.multiply(columns.images, columns.gain), stacks.combine(projected, kept)
    )

    def squares(stack: Stack) -> Stack:
        return groups.sums(jax.tree.map(trees.abs_squared, stack), group)

    def lost(turns: jax.Array) -> Stack:
        further = stacks.combine(projected, turns)
        grown = trees.add(residuals, groups.mix(further, turns, overlaps, group))
        further, before, after = jax.tree.map(trees.abs_squared, (further, residuals, grown))
        return trees.subtract(trees.add(further, before), after)

    shared = reduce and leave_two_out.covariance(lost, columns.used, drops, reduce, group)
    varying = trees.subtract(squares(residuals), squares(stacks.combine(projected, drops)))
    whole = jax.tree.map(jnp.real, stacks.sum_products(projected, projected))
    plain = groups.as_columns(squares(columns.images), columns.gain**2, columns, group)
    result = pool(Samples(whole, varying, shared), plain)
    return result._replace(diag=jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), result.diag))


def from_symmetric_root(
    columns: Columns, twice: Stack, reduce: Reduce | None, group: int = 1
) -> tuple[Deflated, jax.Array]:
    """With Y = SΩ = QR and `twice` = SY, SQ costs no product. Also says whether that is accurate.

    R⁻¹ magnifies the products' own errors, which show in the asymmetry of ΩᴴSY.
    """
    basis = factorizations.orthonormalize(trees.multiply(columns.images, columns.gain))
    recipe = columns.scaled(columns.scaled(basis.recipe))
    result = deflated_squares(columns, basis, stacks.combine(twice, recipe), reduce, group)

    core = columns.scaled(
        columns.scaled(stacks.inner(trees.cast_like(columns.signs, twice), twice))
    )
    # A probe with few entries has a small image, whose error is as much smaller.
    counts = jax.tree.map(lambda g: (g != 0).sum(range(1, g.ndim)), columns.signs)
    lengths = jnp.sqrt(
        jnp.maximum(sum(jax.tree.leaves(counts)), 1).astype(columns.gain.dtype)
    ).astype(core.dtype)
    noise = factorizations.frobenius(
        (core - core.conj().T) / lengths[None] / lengths[:, None]
    ) / len(core)
    spurious = (noise * factorizations.frobenius(basis.recipe * lengths[:, None])) ** 2
    scaled = trees.multiply(jax.lax.stop_gradient(result.diag), columns.gain**2)
    reciprocals = trees.total(jax.tree.map(lambda d: jnp.where(d > 0, 1 / d, 0), scaled))
    return result, spurious * reciprocals <= _LARGEST_BIAS


def root_products(products: Products) -> Products:
    """The products that give a `RootPair`, for an operator that has them."""
    factor = products.operator.parts.factor
    assert factor is not None and factor.root is not None
    return products.of(factor.root)


def weighted_reduce(products: Products) -> Reduce | None:
    """The reduction, as a function of the diagonal of the root's square."""
    factor, reduce = products.operator.parts.factor, reductions.as_function(products.reduction)
    if reduce is None or factor is None or factor.weights is None:
        return reduce
    # Near 1, since the result is squared. `weighted` takes the gain out again.
    weights = trees.multiply(factor.weights(), trees.unit_gain(factor.weights()))
    return lambda squares: reduce(trees.conj_multiply(weights, squares))


def weighted(result: Deflated, products: Products) -> Deflated:
    """From the diagonal of the root's square to the operator's, and likewise its error bars."""
    factor = products.operator.parts.factor
    if factor is None or factor.weights is None:
        return result
    weights = factor.weights()
    return result._replace(
        diag=trees.conj_multiply(weights, result.diag),
        stderr=trees.conj_multiply(weights, result.stderr),
        deviations=jax.vmap(lambda column: trees.conj_multiply(weights, column))(result.deviations),
        shared=trees.divide(result.shared, trees.unit_gain(weights)),
    )
