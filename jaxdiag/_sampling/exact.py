"""The exact diagonal, from one product with each basis vector."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import reductions
from jaxdiag._sampling.products import Kernel, Products
from jaxdiag._sampling.summary import Kind, Summary, Trait, summarize


def exact_diagonal(products: Products, squares: bool = False) -> PyTree:
    """With `squares`, that of F Fᴴ for the products with F."""
    size = trees.size(products.like)

    def term(kernel: Kernel, index: jax.Array) -> PyTree:
        basis = basis_vector(products.like, index)
        if squares:
            return jax.tree.map(trees.abs_squared, kernel.apply(basis))
        return jax.tree.map(lambda e, y: jnp.where(e, y, 0), basis, kernel.apply(basis))

    return products.run(
        lambda k: k.loop.sum(functools.partial(term, k), size, disjoint=not squares), size
    )


def exact_summary(products: Products, already_spent: Any = 0, squares: bool = False) -> Summary:
    diag, spent = exact_diagonal(products, squares), already_spent + trees.size(products.like)
    stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    summary = summarize(
        diag, stderr, spent, Kind.EXACT, variance_dof=1e9, rounding_units=1 + 7 * squares
    )
    if products.reduction:
        return reductions.of_entries(products.reduction, summary)
    return summary.with_trait(Trait.NONNEGATIVE, squares)


def basis_vector(like: PyTree, index: jax.Array) -> PyTree:
    specs, treedef = trees.flatten(like)

    def make(index: jax.Array) -> list[jax.Array]:
        leaves = []
        for spec in specs:
            leaves.append(trees.positions(spec.shape, jnp.int32) == index)
            index = index - math.prod(spec.shape)
        return leaves

    return treedef.unflatten(sharding.born_like(make, specs, index))
