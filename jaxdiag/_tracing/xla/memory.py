"""Decides what XLA stores, and when, where its own choice costs much time or memory."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree


def materialize(products: PyTree) -> PyTree:
    """Stores `products` as they are, where XLA would fuse them with what reads them.

    To fuse the stacking of a sketch's products, it transposes a dense matrix, which makes
    `XNysDiag` 1.5 times as slow at n = 4,000 and m = 64. Remove this when
    `benchmarks/speed.py error-bars` shows no such loss without it.
    """
    return lax.optimization_barrier(products)


def after(tree: PyTree, stack: Stack, *vectors: PyTree) -> PyTree:
    """`tree`, with a false dependence on the others, so that what is made from it is made later.

    XLA would compute XDiag's three matrix products before it combines any two, which raises
    `Auto`'s memory from 4.0 to 4.5 n·m numbers. Remove this when its CPU scheduler keeps to an
    `optimization_barrier` alone.
    """
    size = lax.optimization_barrier(
        trees.largest(lax.stop_gradient((trees.take(stack, 0), vectors)))
    )
    return jax.tree.map(lambda leaf: jnp.where(size < 0, 0, leaf), tree)


def key_after(key: jax.Array, earlier: PyTree) -> jax.Array:
    """`after`, for a key.

    Without it, a checkpointed model's gradient and curvature together hold 1.4 times the memory of
    a Hessian product.
    """
    words = after(jax.random.key_data(key), stacks.repeat(earlier, 1))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
