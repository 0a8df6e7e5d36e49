"""From leave-one-out samples to a diagonal with error bars.

Sample i is diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ)ωᵢ, where the approximation Âᵢ is built without ωᵢ. So each
is unbiased. But they share their other probes, and vary less about their mean than it does about
the truth.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._sampling.sketch import Columns, mean_and_deviations, variance_of_mean
from jaxdiag._sampling.summary import Kind, Summary, summarize

# The variance that the spread misses, over the variance that it shows, where the approximation
# matters. It is 1 when each pair of samples shares its terms in full.
_HIDDEN_VARIANCE = 1.0
# A sketch's errors lie along few directions, whatever the entries' variances suggest.
_MOST_ERROR_DOF = 16.0
ROUNDING_UNITS = 8.0


def plain_samples(columns: Columns) -> Stack:
    """Hutchinson's samples, which are the case Âᵢ = 0."""
    return trees.conj_multiply(columns.probes, columns.images)


def summarize_columns(
    samples: Stack, columns: Columns, num_matvecs: Any, *, blend: bool = False
) -> Summary:
    """With `blend`, mixes in the share of Hutchinson's samples that gives the least variance."""
    used = columns.used
    mean, deviations = mean_and_deviations(samples, used)
    gap, gap_deviations = mean_and_deviations(trees.subtract(plain_samples(columns), samples), used)

    def covariance(a: Stack, b: Stack) -> jax.Array:
        count = used.sum()
        sums = stacks.total(jax.tree.map(jnp.real, trees.conj_multiply(a, b)))
        return trees.total(sums) / (count * jnp.maximum(count - 1, 1))

    shown, apart = covariance(deviations, deviations), covariance(gap_deviations, gap_deviations)
    hidden = _HIDDEN_VARIANCE * shown * _ratio(apart, shown + apart)
    if blend:
        share = _ratio(hidden - covariance(deviations, gap_deviations), apart + hidden).clip(0, 1)
        mean = trees.add(mean, trees.multiply(gap, share))
        deviations = trees.add(deviations, trees.multiply(gap_deviations, share))
        hidden = hidden * (1 - share) ** 2
    variance = variance_of_mean(deviations, used)
    extra = _ratio(hidden, trees.total(variance))
    stderr = jax.tree.map(trees.sqrt, trees.multiply(variance, 1 + extra))
    diag, stderr = trees.divide((mean, stderr), columns.gain)
    free = used.sum().astype(jnp.float32) - 1
    summary = summarize(
        diag,
        stderr,
        num_matvecs,
        Kind.UNBIASED,
        variance_dof=free,
        blind_chance=jnp.exp2(-free),
        rounding_units=ROUNDING_UNITS,
    )
    most = _MOST_ERROR_DOF * _ratio(_HIDDEN_VARIANCE, jnp.maximum(extra, 1e-6)) ** 2
    return summary._replace(error_dof=jnp.minimum(summary.error_dof, most.astype(jnp.float32)))


def _ratio(top: Any, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom == 0, 1, bottom)
