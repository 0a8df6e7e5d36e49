"""Stochastic equilibration: a positive diagonal D that gives D^(−½) H D^(−½) rows of norm 1.

For Rademacher probes z, E[(Bz)ᵢ²] is the squared norm of row i of B. So one pass of Ruiz's
iteration takes only products:

    D ← D ⊙ sqrt(mean((D^(−½) H D^(−½) z)²))

Unlike the diagonal of H, D is positive where H is indefinite. It changes with the parameters' units
as H does, so the scaled problem does not depend on them. See Bradley and Murray, "Matrix-free
approximate equilibration", 2012. The shrinkage and the floor are jaxdiag's own.

https://arxiv.org/abs/1110.2805
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.fixed_budget import diag_estimate
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._tracing.program import trace
from jaxdiag.operators._operator import Operator

# In standard deviations of the probes' noise: one row's norm stands out beyond this.
_SIGNIFICANT = 4.0
# Each pass halves the logarithm of the error in D, so these suffice for any units.
_MOST_PASSES = 12
# How many times the typical decrease one parameter may promise, before its curvature is doubted.
_LARGEST_PROMISE = 1e4
# After the first scaling, how much further than the others one entry of √D may fall. The others'
# mean change is taken over logarithms up to `_LARGEST_LOG`.
_LARGEST_FALL, _LARGEST_LOG = 10.0, 5.0
# A row is weak if its diagonal entry is below this fraction of its norm. Its scale is then raised
# by at most this factor.
_WEAK, _MOST_CAUTION = 0.6, 5.0


class Equilibration(NamedTuple):
    scale: PyTree  # √D
    # The largest change that a pass made beyond the noise, apart from a common factor.
    change: jax.Array
    # For each row, its diagonal entry over its norm. This is rough, as it comes from one pass.
    dominance: PyTree


def equilibrate(
    hessian: Operator, scale: PyTree, key: jax.Array, m: int, tolerance: Any
) -> Equilibration:
    """Improves `scale` by passes of `m` probes, until one has a `change` within `tolerance`."""

    def one_pass(state: tuple[jax.Array, Equilibration, jax.Array]) -> Any:
        done, (scale, largest, _), _ = state
        inverse = jax.tree.map(jnp.reciprocal, scale)

        def scaled(z: PyTree) -> PyTree:
            product = hessian.product(trees.cast_like(trees.times(inverse, z), hessian.like))
            y = trees.times(product, inverse)
            return y, trees.times(y, y), trees.add(y, z)

        operator = Operator.of(trace(scaled, jax.tree.map(trees.spec, scale)))
        squares, fourth_powers, shifted = diag_estimate(
            operator, jax.random.fold_in(key, done), m, method=MeanSquare()
        )
        logs, change = _log_row_norms(squares, fourth_powers, m)
        dominance = jax.tree.map(_dominance, squares, shifted)
        scale = trees.times(jax.tree.map(lambda x: jnp.exp(x / 2), logs), scale)
        return done + 1, Equilibration(scale, jnp.maximum(largest, change), dominance), change

    zero = jnp.zeros((), trees.real_dtype(scale))
    start = jnp.int32(0), Equilibration(scale, zero, scale), zero + jnp.inf
    return lax.while_loop(lambda x: (x[0] < _MOST_PASSES) & (x[2] > tolerance), one_pass, start)[1]


def _dominance(squares: jax.Array, shifted: jax.Array) -> jax.Array:
    """From the means of y² and (y + z)², for y = Bz. They differ by 1 + 2Bᵢᵢ."""
    return jnp.nan_to_num(
        (shifted - squares - 1) / 2 * lax.rsqrt(squares), nan=1, posinf=1, neginf=1
    )


def cautious(found: Equilibration, m: int) -> PyTree:
    """The scale, raised for the few rows whose diagonal is weak where that of most is strong.

    Far from a minimum, such a row's norm comes of one large entry between two parameters, which
    fixes only the product of their scales. Either scale may be much too small.
    """
    mean = (trees.total(found.dominance) / trees.size(found.dominance)).clip(0, 1)
    weak = jnp.minimum(mean - jnp.sqrt((1 - mean**2) / m), _WEAK)

    def raised(scale: jax.Array, dominance: jax.Array) -> jax.Array:
        factor = (dominance / weak.astype(scale.dtype)).clip(1 / _MOST_CAUTION, 1)
        return jnp.where(weak > _WEAK / 2, scale / factor, scale)

    return jax.tree.map(raised, found.scale, found.dominance)


def _log_row_norms(squares: PyTree, fourth_powers: PyTree, m: int) -> tuple[PyTree, jax.Array]:
    """The logarithms of the row norms, shrunk toward their mean, and the largest clear deviation.

    Noise in D would itself slow L-BFGS on a problem that is already well scaled. A row that is zero
    or not finite says nothing, and gets the mean.
    """
    is_known = jax.tree.map(lambda x: (x > 0) & (x < jnp.inf), squares)
    logs = jax.tree.map(lambda x, ok: jnp.log(jnp.where(ok, x, 1)) / 2, squares, is_known)
    mean = _mean(logs, is_known)
    deviations = jax.tree.map(
        lambda x, ok: jnp.where(ok, x - mean.astype(x.dtype), 0), logs, is_known
    )
    # The variance of a logarithm. It is 0 where the diagonal dominates its row, and at most 1/2m.
    kurtoses = jax.tree.map(
        lambda x, y: jnp.nan_to_num(y / x / x).clip(1, m), squares, fourth_powers
    )
    noise = (_mean(kurtoses, is_known) - 1).clip(0) * (m + 2) / (2 * max(m - 1, 1)) ** 2
    spread = _mean(jax.tree.map(jnp.square, deviations), is_known)

    def shrunk(x: jax.Array) -> jax.Array:
        # James and Stein's factor for all entries, or a larger one for an entry that stands out.
        signal = jnp.maximum(spread.astype(x.dtype), (x / _SIGNIFICANT) ** 2)
        factor = 1 - noise.astype(x.dtype) * trees.reciprocal(signal)
        return mean.astype(x.dtype) + x * jnp.maximum(factor, 0)

    # By chance a few of many rows look small, but hardly ever large.
    count = trees.size(squares)
    highest = (2 * noise * math.log(count + 1)) ** 0.5
    lowest = jnp.maximum(highest, 2 * noise * (math.log(count + 1) + m / 2))
    excess = jax.tree.map(lambda x: jnp.maximum(x - highest, -x - lowest).clip(0), deviations)
    return jax.tree.map(shrunk, deviations), trees.largest(excess)


def limited(scale: PyTree, previous: PyTree) -> PyTree:
    """Keeps each entry from falling much further than the others do.

    A parameter's curvature can vanish for a while, as that of a peak with no height does. Its steps
    would then grow so long that no line search could succeed.
    """
    logs = jax.tree.map(lambda new, old: jnp.log(new / old), scale, previous)
    common = jnp.exp(
        trees.total(jax.tree.map(lambda x: x.clip(-_LARGEST_LOG, _LARGEST_LOG), logs))
        / trees.size(logs)
    )
    return jax.tree.map(jnp.maximum, scale, trees.multiply(previous, common / _LARGEST_FALL))


def floored(scale: PyTree, grad: PyTree, value: Any) -> PyTree:
    """Raises D where the loss is nearly linear, which would otherwise get an enormous step.

    A Newton step in one parameter promises a decrease of g²/2D. That cannot much exceed the loss if
    the loss is positive. Since it may not be, the typical promise is a second bound.
    """
    promises = jax.tree.map(lambda g, s: (g / s) ** 2, grad, scale)
    is_known = jax.tree.map(lambda x: (x > 0) & (x < jnp.inf), promises)
    typical = jnp.exp(_mean(jax.tree.map(jnp.log, promises), is_known))
    most = jnp.fmax(2 * jnp.abs(value).astype(typical.dtype), _LARGEST_PROMISE * typical)
    least = trees.divide(jax.tree.map(jnp.abs, grad), jnp.sqrt(most))
    return jax.tree.map(lambda s, x: jnp.where(jnp.isfinite(x), jnp.maximum(s, x), s), scale, least)


def _mean(tree: PyTree, where: PyTree) -> jax.Array:
    kept = jax.tree.map(lambda x, ok: jnp.where(ok, x, 0), tree, where)
    return trees.total(kept) / jnp.maximum(trees.total(trees.cast_like(where, tree)), 1)
