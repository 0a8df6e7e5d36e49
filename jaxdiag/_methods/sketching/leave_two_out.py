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
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching.factorizations import downdated
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._statistics.reductions import Reduce

# The partners j of each i: the rest of its group of eight probes. Each costs about as much as
# forming the samples.
_NUM_PARTNERS = 7
# Two downdate vectors count as parallel if the squared sine of their angle is below this, which is
# about 100 eps in float32. What separates them is then mostly rounding.
_LEAST_SQUARED_SINE = 1e-5


def of_low_rank(columns: Columns, left: Stack, right: Stack, s: jax.Array) -> PyTree:
    """`covariance_root` for Âᵢ = `left` (I − sᵢ sᵢᴴ) `right`ᴴ. None if there is no reduction."""
    if columns.reduce is None:
        return None
    omega = trees.cast_like(columns.omega, left)
    overlaps = stacks.inner(right, omega)

    def differences(t: jax.Array) -> Stack:
        # Âᵢ loses u vᴴ. So the sample loses diag(u vᴴ), and its residual gains ω ⊙ u (vᴴω).
        u, v = Vector(left) @ t, Vector(right) @ t
        probed = Vector(stacks.weigh(omega, stacks.column_dots(overlaps, t)))
        return ((v - probed).conj() * u).tree

    return covariance_root(differences, columns.used, s, columns.reduce)


def covariance_root(
    differences: Callable[[jax.Array], Stack], used: jax.Array, s: jax.Array, reduce: Reduce
) -> PyTree:
    """sign(c)·√|c|, for the mean c of Dᵢⱼ Dⱼᵢ after `reduce`. Unlike c, it cannot overflow.

    `differences(t)` gives each probe's Dᵢⱼ, where column i of `t` is the direction that leaving out
    the partner j removes, in addition to the downdate vector in column i of `s`.
    """
    num_probes = len(s)

    def sum_for_pairing(flipped_bits: jax.Array) -> tuple[Vector, Vector, jax.Array]:
        """Σᵢ Dᵢⱼ Dⱼᵢ times scale² for one pairing, that scale, and the number of terms."""
        # XOR with a constant pairs the probes off: if j is the partner of i, then i is that of j.
        flipped = np.arange(num_probes, dtype=np.int32) ^ flipped_bits
        has_partner = flipped < num_probes
        partners = jnp.minimum(flipped, num_probes - 1)
        both_used = jnp.where(has_partner, used * used[partners], 0)

        d = Vector(jax.vmap(reduce)(differences(_further_directions(s, partners))))
        scale = d.map(trees.unit_scale)
        d = scale * d
        products = (stacks.weigh(d, both_used).conj() * trees.take(d, partners)).real
        return products.map(lambda leaf: leaf.sum(0)), scale, both_used.sum()

    pairings = jnp.arange(1, _NUM_PARTNERS + 1, dtype=jnp.int32)
    sums, scales, counts = jax.lax.map(sum_for_pairing, pairings)

    def root_of_mean(sums: jax.Array, scales: jax.Array) -> jax.Array:
        common_scale = scales.min()
        mean = stacks.combine(sums, (common_scale / scales) ** 2 / jnp.maximum(counts.sum(), 1))
        return jnp.sign(mean) * trees.sqrt(jnp.abs(mean)) / common_scale

    return sums.map(root_of_mean, scales).tree


def _further_directions(s: jax.Array, partners: jax.Array) -> jax.Array:
    """The part of each partner's downdate vector that is orthogonal to sᵢ, at unit length."""
    t = downdated(s[:, partners], s)
    squared_sines = trees.abs_squared(t).sum(0, keepdims=True)
    return t * jax.lax.rsqrt(jnp.maximum(squared_sines, _LEAST_SQUARED_SINE)).astype(t.dtype)
