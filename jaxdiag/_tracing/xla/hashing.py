"""Numbers with no pattern, from a hash of each entry's position that fuses with its reader.

They serve where no statistical guarantee rests on them: as test vectors for checking an identity,
and in the recovery of a sparse diagonal, which verifies what it finds. `jax.random` costs more than
a sparse product on a CPU: with it, `diag_sparse` of a stencil takes 2.5 times as long. Remove
this when JAX has a generator that is as cheap.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree

_FIXED_SEED = np.array([0x243F6A88, 0x85A308D3], np.uint32)


def bits(like: PyTree, seed: Iterable[Any] = _FIXED_SEED) -> PyTree:
    """A 32-bit word for each entry of `like`, from the two words of `seed`."""
    leaves, treedef = trees.flatten(like)

    def scramble(leaf: Any, first: int) -> jax.Array:
        words = trees.positions(leaf.shape) + np.uint32(first % 2**32)
        for word in seed:
            words = (words ^ word) * np.uint32(0x9E3779B1)
            words = (words ^ words >> 15) * np.uint32(0x85EBCA77)
            words = words ^ words >> 13
        return trees.conform(words, leaf)

    return treedef.unflatten(map(scramble, leaves, trees.starts(leaves)))


def test_vector(like: PyTree, number: Any = None) -> PyTree:
    """Fixed numbers between −1/2 and 1/2, in the types of `like`. Each `number` gives others."""
    seed = list(_FIXED_SEED)
    if number is not None:
        seed.insert(1, jnp.asarray(number, jnp.uint32))
    words = bits(like, seed)
    centered = jax.tree.map(lambda leaf: leaf.astype(jnp.float32) * 2.0**-32 - 0.5, words)
    return trees.cast_like(centered, like)


def test_weights(like: PyTree) -> PyTree:
    """Fixed numbers between 1/2 and 3/2. A sum of them with any signs is unlikely to cancel."""
    return jax.tree.map(lambda leaf: leaf + 1, test_vector(like))
