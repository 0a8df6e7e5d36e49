"""Complex parameters as real ones, with the real and the imaginary part along a new last axis.

A real loss is not holomorphic, so its Hessian is a real matrix in twice as many parameters. The
conjugated gradient, which optax takes, splits into the gradient in those parameters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays.trees import PyTree


def split(tree: PyTree) -> PyTree:
    def split_leaf(leaf: Any) -> Any:
        if _is_complex(leaf):
            return jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)
        return leaf

    return jax.tree.map(split_leaf, tree)


def join(pairs: PyTree, like: PyTree) -> PyTree:
    """The inverse of `split(like)`."""

    def join_leaf(pair: jax.Array, leaf: Any) -> jax.Array:
        if _is_complex(leaf):
            return jax.lax.complex(pair[..., 0], pair[..., 1])
        return pair

    return jax.tree.map(join_leaf, pairs, like)


def _is_complex(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | complex) and jnp.iscomplexobj(leaf)
