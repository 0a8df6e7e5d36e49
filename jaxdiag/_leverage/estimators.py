"""Leverage scores: the diagonal of an orthogonal projector P, by random projection.

For Rademacher probes ω, let p be the mean of (Pω)² and q that of ((I − P)ω)², entry by entry. They
estimate Pᵢᵢ and 1 − Pᵢᵢ, so

    Pᵢᵢ ≈ p / (p + q),

which always lies in [0, 1]. The estimator and the first-order correction of the ratio's bias follow
Kline, Saggio and Sølvsten (2020).

https://arxiv.org/abs/1806.01494
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._leverage import hat_matrix
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary, summarize_exact, summarize_samples

# In eps. If 1 minus the exact part is below this, cancellation has left it under three digits, and
# p + q is used in its place.
_LEAST_REMAINDER = 1e3
# In eps. A leverage has been through two factorizations, or a solve. This is an allowance, not a
# bound. The exact leverages are allowed a few more for each unit of the condition number.
_ROUNDING_UNITS = 32
_ROUNDING_UNITS_FOR_CONDITION = 4


class _Means(NamedTuple):
    """The means over the probes of p and q, and of their products."""

    p: jax.Array
    q: jax.Array
    pp: jax.Array
    pq: jax.Array
    qq: jax.Array


def by_random_projection(sampler: Sampler, m: int, exact_part: PyTree, complement: bool) -> Summary:
    """The estimate h₁ + (1 − h₁)·p/(p + q), or 1 minus that with `complement`.

    h₁ is `exact_part`, the part of the leverage that is known. Each of the sampler's products
    returns the two parts of the remainder, whose mean squares are p and q.
    """

    def terms(index: jax.Array) -> list[PyTree]:
        fitted, residual = sampler.matvec(sampler.probe(index))
        p, q = Vector(fitted) ** 2, Vector(residual) ** 2
        return [term.tree for term in (p, q, p * p, p * q, q * q)]

    def of_leaf(exact_part: jax.Array, *means: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _corrected_ratio(exact_part, _Means(*means), m, complement)

    diag, stderr = trees.unzip(of_leaf, exact_part, *sampler.mean(terms, m))
    # The samples are squares of nearly normal numbers, as those of Gaussian probes are.
    summary = summarize_samples(diag, stderr, m, m, "gaussian")
    return summary._replace(rounding=_ROUNDING_UNITS * summary.rounding)


def _corrected_ratio(
    exact_part: jax.Array, means: _Means, m: int, complement: bool
) -> tuple[jax.Array, jax.Array]:
    """The estimate and its standard error, both by the delta method."""
    eps = trees.eps(means.p)
    total = means.p + means.q
    remainder = jnp.where(1 - exact_part < _LEAST_REMAINDER * eps, total, 1 - exact_part)

    # Everything is taken relative to p + q. Where that is mere rounding, it counts as 0.
    inverse_total = trees.reciprocal(jnp.where(total < eps**2, 0, total))
    p, q = means.p * inverse_total, means.q * inverse_total
    pp, pq, qq = (
        mean * inverse_total * inverse_total / (m - 1) for mean in (means.pp, means.pq, means.qq)
    )
    bias_correction = q * pp + (q - p) * pq - p * qq
    variance = q**2 * pp - 2 * p * q * pq + p**2 * qq

    if complement:
        estimate = remainder * (q - bias_correction)
    else:
        estimate = exact_part + remainder * (p + bias_correction)
    return estimate.clip(0, 1), remainder * trees.sqrt(variance)


def from_all_columns(
    sampler: Sampler, rtol: float | None, complement: bool
) -> tuple[Summary, jax.Array]:
    """The exact leverages from a sampler of the design, and whether its rank is clear."""
    size = trees.size(sampler.like)
    columns = sampler.map(lambda i: sampler.matvec(basis_vector(sampler.like, i)), size)
    diag, condition, is_rank_clear = hat_matrix.exact_leverages(columns, rtol, complement)
    diag = trees.nan_unless(trees.all_finite(columns), diag)
    rounding_units = _ROUNDING_UNITS + _ROUNDING_UNITS_FOR_CONDITION * condition
    return summarize_exact(diag, size, rounding_units), is_rank_clear
