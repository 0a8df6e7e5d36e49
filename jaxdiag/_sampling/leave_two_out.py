"""The covariance of two leave-one-out samples of a sum, which their spread cannot show.

Let Dᵢⱼ be what sample i loses when probe j is left out as well. What remains of it does not depend
on probe j, so the covariance of samples i and j is the mean of Dᵢⱼ Dⱼᵢ.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import reductions
from jaxdiag._sampling.sketch import Columns

# Each takes about the work of forming the samples.
_MOST_PARTNERS = 7
# Of a squared length: below this, two probes' drops are the same direction but for rounding.
_LEAST_APART = 1e-5


def covariance(columns: Columns, left: Stack, right: Stack, drops: jax.Array) -> PyTree:
    """For Âᵢ = `left` (I − sᵢ sᵢᴴ) `right`ᴴ, where sᵢ is column i of `drops`."""
    width, reduce = len(drops), functools.partial(reductions.apply, columns.reduction)
    signs = trees.cast_like(columns.signs, left)
    overlaps = stacks.inner(right, signs)

    def with_partners(flips: jax.Array) -> tuple[PyTree, jax.Array]:
        others = np.arange(width, dtype=np.int32) ^ flips
        partners = jnp.minimum(others, width - 1)
        used = columns.used * columns.used[partners] * (others < width)
        turns = drops[:, partners]
        turns -= drops * jnp.sum(drops.conj() * turns, 0, keepdims=True)
        squares = trees.abs_squared(turns).sum(0, keepdims=True)
        turns *= jax.lax.rsqrt(jnp.maximum(squares, _LEAST_APART)).astype(turns.dtype)
        probed = stacks.weigh(signs, jnp.sum(turns * overlaps.conj(), 0))
        lost = trees.conj_multiply(
            trees.subtract(stacks.combine(right, turns), probed), stacks.combine(left, turns)
        )
        lost = jax.vmap(reduce)(lost)
        pairs = trees.conj_multiply(stacks.weigh(lost, used), trees.take(lost, partners))
        return jax.tree.map(lambda x: x.real.sum(0), pairs), used.sum()

    flips = jnp.arange(1, _MOST_PARTNERS + 1, dtype=jnp.int32)
    sums, counts = jax.lax.map(with_partners, flips)
    return trees.divide(jax.tree.map(lambda x: x.sum(0), sums), jnp.maximum(counts.sum(), 1))
