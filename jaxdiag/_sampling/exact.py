"""The exact diagonal, from one product with each basis vector."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.sampler import Sampler


def exact_diagonal(sampler: Sampler, squares: bool = False) -> PyTree:
    """With `squares`, that of F Fᴴ for the products with F."""
    size = trees.size(sampler.like)

    def term(index: jax.Array) -> PyTree:
        basis = basis_vector(sampler.like, index)
        if squares:
            return jax.tree.map(trees.abs_squared, sampler.matvec(basis))
        return jax.tree.map(lambda e, y: jnp.where(e, y, 0), basis, sampler.matvec(basis))

    return sampler.sum(term, size, disjoint=not squares)


def basis_vector(like: PyTree, index: jax.Array) -> PyTree:
    """Booleans, true at the entry with this number when all leaves' entries are counted."""
    return jax.tree.map(lambda numbers: numbers == index, trees.indices(like))
