"""Pools independent estimates of one diagonal: a weighted mean, and the scatter around it.

The scatter is the root of the summed squared deviations. Two groups' scatters combine by the
pairwise update of Chan, Golub and LeVeque: S² = Sₐ² + S_b² + mn/(m + n) · |meanₐ − mean_b|².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._statistics.summary import Kind, Summary, Trait, base_kind, has, summarize, unknown


def weighted_mean(a: Summary, b: Summary, share: jax.Array) -> Summary:
    """The mean of two independent estimates, in which `b` has the weight `share`."""

    def blend(fn: Any, x: PyTree, y: PyTree) -> PyTree:
        return jax.tree.map(fn, trees.multiply(x, 1 - share), trees.multiply(y, share))

    def worse(fn: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.where(share == 0, x, jnp.where(share == 1, y, fn(x, y)))

    def pooled(x: PyTree, y: PyTree) -> PyTree:
        """Standard errors add in squares, but the biases in them add as they are."""
        (noise_a, bias_a), (noise_b, bias_b) = _noise_and_bias(a, x), _noise_and_bias(b, y)
        noise, bias = blend(jnp.hypot, noise_a, noise_b), blend(jnp.add, bias_a, bias_b)
        return jax.tree.map(jnp.hypot, noise, bias)

    return Summary(
        diag=blend(jnp.add, a.diag, b.diag),
        stderr=pooled(a.stderr, b.stderr),
        error=pooled(a.error, b.error),
        num_matvecs=a.num_matvecs + b.num_matvecs,
        error_dof=worse(jnp.minimum, a.error_dof, b.error_dof),
        variance_dof=worse(jnp.minimum, a.variance_dof, b.variance_dof),
        blind_chance=worse(jnp.maximum, a.blind_chance, b.blind_chance),
        rounding=blend(jnp.add, a.rounding, b.rounding),
        kind=worse(lambda x, y: Kind.UNBIASED.value | common_traits(x, y), a.kind, b.kind),
    )


def _noise_and_bias(summary: Summary, stderr: PyTree) -> tuple[PyTree, PyTree]:
    ratio = jnp.minimum(summary.rounding * trees.reciprocal(summary.error), 1)
    ratio = jax.lax.stop_gradient(jnp.where(has(summary.kind, Trait.HAS_BIAS), ratio, 0))
    return trees.multiply(stderr, jnp.sqrt(1 - ratio**2)), trees.multiply(stderr, ratio)


def sum_of_independent(a: Summary, b: Summary) -> Summary:
    """The sum of two independent estimates that were made within the budget of the first."""
    is_exact = [base_kind(x.kind) == Kind.EXACT.value for x in (a, b)]
    kind = jnp.where(is_exact[0] & is_exact[1], Kind.EXACT.value, Kind.UNBIASED.value)
    # An exact estimate has no say in how far the error bars can be trusted.
    error_dof = jnp.where(
        is_exact[0],
        b.error_dof,
        jnp.where(is_exact[1], a.error_dof, jnp.minimum(a.error_dof, b.error_dof)),
    )
    return Summary(
        diag=trees.add(a.diag, b.diag),
        stderr=jax.tree.map(jnp.hypot, a.stderr, b.stderr),
        error=trees.map_promoted(jnp.hypot, a.error, b.error),
        num_matvecs=a.num_matvecs,
        error_dof=error_dof,
        variance_dof=jnp.minimum(a.variance_dof, b.variance_dof),
        blind_chance=jnp.maximum(a.blind_chance, b.blind_chance),
        rounding=trees.map_promoted(jnp.add, a.rounding, b.rounding),
        kind=(kind | a.kind & Trait.REDUCED.value).astype(jnp.int32),
    )


def common_traits(a: jax.Array, b: jax.Array) -> jax.Array:
    """Those of a mean of two estimates of these kinds."""
    return (
        a & b & (Trait.NONNEGATIVE | Trait.AT_MOST_ONE).value
        | (a | b) & (Trait.COLORED | Trait.REDUCED | Trait.HAS_BIAS).value
    )


def _joint_scatter(scatter: PyTree, a: Summary, b: Summary, weight: jax.Array) -> PyTree:
    gap = jax.tree.map(jnp.abs, trees.subtract(a.diag, b.diag))
    return jax.tree.map(jnp.hypot, scatter, trees.multiply(gap, jnp.sqrt(weight)))


def as_one_run(a: Summary, b: Summary) -> Summary:
    """What one run would report from the samples of two means, with a product for each sample."""
    m, n = (x.num_matvecs.astype(a.error.dtype) for x in (a, b))
    mean, pairs = weighted_mean(a, b, n / (m + n)), (m + n) * (m + n - 1)
    # The scatter of k samples is their standard error times √(k(k − 1)).
    own = (trees.multiply(x.stderr, jnp.sqrt(k * (k - 1) / pairs)) for x, k in ((a, m), (b, n)))
    stderr = _joint_scatter(jax.tree.map(jnp.hypot, *own), a, b, m * n / (m + n) / pairs)
    m, n = m.astype(jnp.float32), n.astype(jnp.float32)
    pooled = summarize(
        mean.diag,
        stderr,
        mean.num_matvecs,
        Kind.MEAN.value | common_traits(a.kind, b.kind),
        variance_dof=(m + n - 1) * jnp.minimum(a.variance_dof / (m - 1), b.variance_dof / (n - 1)),
        blind_chance=a.blind_chance * b.blind_chance / 2,
    )
    error_dof = jnp.where(has(pooled.kind, Trait.REDUCED), 1, pooled.error_dof)
    return pooled._replace(rounding=mean.rounding, error_dof=error_dof)


class Pool(NamedTuple):
    """Estimates of equal weight, added one at a time."""

    mean: Summary
    scatter: PyTree
    done: jax.Array

    @classmethod
    def empty(cls, specs: PyTree) -> "Pool":
        nothing = unknown(specs)
        return cls(nothing, nothing.stderr, jnp.int32(0))

    def add(self, latest: Summary) -> "Pool":
        latest = latest._replace(diag=trees.cast_like(latest.diag, self.mean.diag))
        share = 1 / (self.done + 1).astype(latest.error.dtype)
        scatter = _joint_scatter(
            self.scatter, *jax.lax.stop_gradient((latest, self.mean)), 1 - share
        )
        return Pool(weighted_mean(self.mean, latest, share), scatter, self.done + 1)

    def summary(self) -> Summary:
        """Where the rounds differ by more than their own error bars say, their spread is used."""
        mean, count = self.mean, self.done.astype(self.mean.error.dtype)
        measured = trees.divide(self.scatter, jnp.sqrt(count * jnp.maximum(count - 1, 1)))
        free = (self.done - 1).astype(jnp.float32)
        share = (free / (free + mean.variance_dof * self.done)).astype(count.dtype)

        def of_both(own: jax.Array, measured: jax.Array) -> jax.Array:
            # A sum's error is also measured within each round, so the larger of the two estimates
            # would overstate it. They are averaged instead.
            pooled = jnp.hypot(jnp.sqrt(1 - share) * own, jnp.sqrt(share) * measured)
            return jnp.where(has(mean.kind, Trait.REDUCED), pooled, jnp.maximum(own, measured))

        stderr = jax.tree.map(of_both, mean.stderr, measured)
        # With every color probed twice, no error is unseen unless its signs agreed by chance.
        is_seen = has(mean.kind, Trait.COLORED) & ~has(mean.kind, Trait.HAS_BIAS) & (self.done > 1)
        rounding = 8 * trees.eps(count) * trees.norm(mean.diag)
        is_blind = is_seen & (mean.rounding > rounding)
        return mean._replace(
            stderr=stderr,
            error=trees.norm(stderr),
            variance_dof=mean.variance_dof + free * jnp.sqrt(mean.error_dof),
            rounding=jnp.where(is_seen, rounding, mean.rounding),
            blind_chance=jnp.where(is_blind, jnp.exp2(-free), mean.blind_chance),
        )
