"""A leave-two-out estimate of the covariance between leave-one-out samples of a reduction.

The sample variance cannot reveal this covariance. Let Dᵢⱼ be sample i minus the same sample with
probe j left out as well. The latter does not depend on probe j, so

    Cov(sampleᵢ, sampleⱼ) = E[Dᵢⱼ Dⱼᵢ],

which is estimated by a mean over a few partners j of each i. The estimator is jaxdiag's own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.sketching.factorizations import downdated
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._statistics.reductions import Reduce

# The number of partners j for each i. Each costs about as much as forming the samples.
_MOST_PARTNERS = 7
# Two downdate vectors count as parallel if the squared sine of their angle is below this.
_LEAST_APART = 1e-5


def of_products(
    columns: Columns, left: Stack, right: Stack, s: jax.Array, reduce: Reduce
) -> PyTree:
    """The covariance for Âᵢ = `left` (I − sᵢ sᵢᴴ) `right`ᴴ, where sᵢ is column i of `s`."""
    omega = trees.cast_like(columns.omega, left)
    overlaps = stacks.inner(right, omega)

    def lost(t: jax.Array) -> Stack:
        probed = stacks.weigh(omega, stacks.column_dots(overlaps, t))
        return trees.conj_multiply(
            trees.subtract(stacks.combine(right, t), probed), stacks.combine(left, t)
        )

    return covariance(lost, columns.used, s, reduce)


def covariance(
    lost: Callable[[jax.Array], Stack], used: jax.Array, s: jax.Array, reduce: Reduce
) -> PyTree:
    """The mean of Dᵢⱼ Dⱼᵢ after `reduce`, over pairs of probes that are both in use.

    `lost(t)` gives each probe's Dᵢⱼ, where the columns of `t` are the directions that leaving out
    the partner j removes in addition to the downdate vectors `s`.
    """
    count = len(s)

    def with_partners(flips: jax.Array) -> tuple[PyTree, jax.Array]:
        # XOR with a constant pairs the probes off: if j is the partner of i, then i is that of j.
        others = np.arange(count, dtype=np.int32) ^ flips
        partners = jnp.minimum(others, count - 1)
        both = used * used[partners] * (others < count)
        t = downdated(s[:, partners], s)
        squares = trees.abs_squared(t).sum(0, keepdims=True)
        t = t * jax.lax.rsqrt(jnp.maximum(squares, _LEAST_APART)).astype(t.dtype)
        losses = jax.vmap(reduce)(lost(t))
        pairs = trees.conj_multiply(stacks.weigh(losses, both), trees.take(losses, partners))
        return jax.tree.map(lambda x: x.real.sum(0), pairs), both.sum()

    flips = jnp.arange(1, _MOST_PARTNERS + 1, dtype=jnp.int32)
    sums, counts = jax.lax.map(with_partners, flips)
    return trees.divide(jax.tree.map(lambda x: x.sum(0), sums), jnp.maximum(counts.sum(), 1))
