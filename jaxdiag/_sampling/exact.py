"""The exact diagonal, from one product with each basis vector."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.products import Kernel, Products
from jaxdiag._sampling.summary import Kind, Summary, summarize


def exact_diagonal(products: Products) -> PyTree:
    size = trees.size(products.like)

    def term(kernel: Kernel, index: jax.Array) -> PyTree:
        basis = basis_vector(products.like, index)
        return jax.tree.map(lambda e, y: jnp.where(e, y, 0), basis, kernel.apply(basis))

    return products.run(lambda k: k.loop.sum(functools.partial(term, k), size, disjoint=True), size)


def exact_summary(products: Products, already_spent: Any = 0) -> Summary:
    diag = exact_diagonal(products)
    stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    return summarize(diag, stderr, already_spent + trees.size(diag), Kind.EXACT, variance_dof=1e9)


def basis_vector(like: PyTree, index: jax.Array) -> PyTree:
    specs, treedef = trees.flatten(like)

    def make(index: jax.Array) -> list[jax.Array]:
        leaves = []
        for spec in specs:
            leaves.append(trees.positions(spec.shape, jnp.int32) == index)
            index = index - math.prod(spec.shape)
        return leaves

    return treedef.unflatten(sharding.born_like(make, specs, index))
