"""The diagonal of J Q⁻¹ Jᴴ from a Cholesky factorization: the squared row norms of JF."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._solvers import cholesky
from jaxdiag._statistics import reductions
from jaxdiag.operators._algebra import lifted
from jaxdiag.operators._parts import Covariance, Outer

# In eps: the rounding of a sum of squares, which the factorization's own check does not see.
_ROUNDING_UNITS = 8


def with_errors(covariance: Covariance, chunk_size: int | None = None) -> tuple[PyTree, PyTree]:
    """The diagonal, and each entry's rounding error."""
    factorization, outer = covariance.factorization, covariance.outer
    if factorization is None:
        factorization = cholesky.factorize(covariance.product, chunk_size=chunk_size)
    (like,) = covariance.product.argument_specs
    F = factorization.checked_factor()
    corrections = jax.vmap(lambda row: cholesky.shaped(row, like))(factorization.corrections)

    if outer is None:
        diagonal = Vector(cholesky.shaped(trees.abs_squared(F).sum(1), like))
    else:
        diagonal = Vector(_squared_row_norms(outer, F, like, chunk_size))
        corrections = trees.widen(jax.vmap(lifted(outer.forward))(corrections))
    typical_correction = Vector(reductions.lengths(corrections)) / stacks.width(corrections) ** 0.5
    errors = diagonal.map(jnp.sqrt) * typical_correction + _ROUNDING_UNITS * trees.eps(F) * diagonal
    return diagonal.tree, lax.stop_gradient(errors.tree)


def _squared_row_norms(outer: Outer, F: jax.Array, like: PyTree, chunk_size: int | None) -> PyTree:
    """Those of JF, from a product for each row or for each column, whichever are fewer."""
    (quantities,) = outer.backward.argument_specs
    if trees.size(quantities) < len(F):
        rows = Sampler.without_probes(outer.backward, chunk_size)

        def squared_norm(number: jax.Array) -> jax.Array:
            row = cholesky.flat(rows.matvec(basis_vector(quantities, number))).astype(F.dtype)
            return trees.abs_squared(stacks.matmul(row.conj(), F)).sum()

        return cholesky.shaped(rows.map(squared_norm, trees.size(quantities)), quantities)

    columns = Sampler.without_probes(outer.forward, chunk_size)

    def squares(number: jax.Array) -> PyTree:
        column = cholesky.shaped(F[:, number], like)
        return jax.tree.map(trees.abs_squared, trees.widen(lifted(outer.forward)(column)))

    return columns.sum(squares, len(F))
