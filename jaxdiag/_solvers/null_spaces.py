"""Orthogonal projectors on a null space, for the pseudo-inverse of a singular matrix.

If P projects on the null space of A and of Aᴴ, then A + cP is not singular for any c ≠ 0, and

    A⁺ = (I − P) (A + cP)⁻¹ (I − P).

So the solvers and their checks never meet a singular matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._tracing.xla import hashing

# A vector counts as dependent on the others below this many rounding errors.
_DEPENDENT_UNITS = 100


class Projector(NamedTuple):
    apply: Matvec
    diagonal: PyTree

    def complement(self, vector: PyTree) -> PyTree:
        return (Vector(vector) - Vector(self.apply(vector))).tree


def on_constants(like: PyTree, links: scipy.sparse.csr_array | None) -> Projector:
    """On the vectors that are constant on each connected component of the graph `links`."""
    if links is not None:
        count, labels = scipy.sparse.csgraph.connected_components(links)
        if count != 1:
            return _on_components(like, labels, count)
    share = 1 / trees.size(like)

    def mean(vector: PyTree) -> PyTree:
        return (Vector(trees.ones(vector)) * (trees.total(vector) * share)).tree

    return Projector(mean, (Vector(trees.ones(like)) * share).tree)


def _on_components(like: PyTree, labels: np.ndarray, count: int) -> Projector:
    """`labels` has the component of each entry, from 0 up to `count`."""
    shares = (1 / np.bincount(labels)).astype(trees.real_dtype(like))
    components = jax.tree.map(jnp.asarray, trees.split_like(labels, like))

    def means(vector: PyTree) -> PyTree:
        sums = jnp.zeros(count, trees.common_dtype(vector))
        for leaf_labels, leaf in zip(*map(jax.tree.leaves, (components, vector)), strict=True):
            sums = sums.at[leaf_labels].add(leaf)
        component_means = sums * shares.astype(sums.dtype)
        return jax.tree.map(lambda leaf_labels: component_means[leaf_labels], components)

    return Projector(means, trees.cast_like(trees.split_like(shares[labels], like), like))


def on_span(vectors: Stack) -> Projector:
    """On the span of `vectors`, which need be neither orthogonal nor independent."""
    eps = trees.eps(vectors)

    def add(basis: Stack, number: jax.Array) -> tuple[Stack, None]:
        vector = trees.take(vectors, number)
        # Gram–Schmidt, twice, since once loses orthogonality for nearly parallel vectors.
        rest = stacks.project_out(stacks.project_out(vector, basis), basis)
        is_new = ~(trees.norm(rest) <= _DEPENDENT_UNITS * eps * trees.norm(vector))
        unit = Vector(rest) * jnp.where(is_new, trees.reciprocal(trees.norm(rest)), 0)
        return jax.tree.map(lambda stack, leaf: stack.at[number].set(leaf), basis, unit.tree), None

    basis, _ = jax.lax.scan(add, trees.zeros(vectors), jnp.arange(stacks.width(vectors)))
    return Projector(
        lambda v: stacks.combine(basis, stacks.inner(basis, v)), stacks.sum_products(basis, basis)
    )


def examine(product: Matvec, projector: Projector, like: PyTree) -> tuple[jax.Array, jax.Array]:
    """A typical size c for the eigenvalues of A, and the larger of AP and PA relative to A."""
    w = hashing.test_vector(like)
    Aw, null = product(w), projector.apply(w)
    size = trees.norm(Aw) / trees.norm(w)
    right = trees.norm(product(null)) * trees.reciprocal(size * trees.norm(null))
    left = trees.norm(projector.apply(Aw)) * trees.reciprocal(trees.norm(Aw))
    return jax.lax.stop_gradient((jnp.where(size > 0, size, 1), jnp.maximum(left, right)))
