"""The exact diagonal, from one product with each basis vector."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import reductions
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sampling.summary import Summary, Trait, summarize_exact


def exact_diagonal(sampler: Sampler, squares: bool = False) -> PyTree:
    """With `squares`, that of F Fᴴ for the products with F."""
    size = trees.size(sampler.like)

    def term(index: jax.Array) -> PyTree:
        basis = basis_vector(sampler.like, index)
        if squares:
            return jax.tree.map(trees.abs_squared, sampler.matvec(basis))
        return jax.tree.map(lambda e, y: jnp.where(e, y, 0), basis, sampler.matvec(basis))

    return sampler.sum(term, size, disjoint=not squares)


def exact_summary(sampler: Sampler, already_spent: Any = 0, squares: bool = False) -> Summary:
    diag, spent = exact_diagonal(sampler, squares), already_spent + trees.size(sampler.like)
    summary = summarize_exact(diag, spent, 8 if squares else 1)
    if sampler.reduction:
        return reductions.of_entries(sampler.reduction, summary)
    return summary.with_trait(Trait.NONNEGATIVE, squares)


def basis_vector(like: PyTree, index: jax.Array) -> PyTree:
    """Booleans, true at the entry with this number when all leaves' entries are counted."""
    return jax.tree.map(lambda numbers: numbers == index, trees.indices(like))
