"""Leverage scores: the diagonal of an orthogonal projector P, by random projection.

For Rademacher probes ω, let p be the mean of (Pω)² and q that of ((I − P)ω)², entry by entry. They
estimate Pᵢᵢ and 1 − Pᵢᵢ, so

    Pᵢᵢ ≈ p / (p + q),

which always lies in [0, 1]. The estimator and the first-order correction of the ratio's bias follow
Kline, Saggio and Sølvsten (2020).

https://arxiv.org/abs/1806.01494
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._leverage import hat_matrix
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary, summarize_exact, summarize_samples
from jaxdiag._tracing.program import Program

# If 1 − `known` is below this many eps, cancellation has ruined it, and p + q is used instead.
_LEAST_REMAINDER = 1e3
_ROUNDING_UNITS = 32


class _Leverages:
    """The part of `Method` that `run` needs. `summary` also returns whether the rank is clear."""

    probes, has_checks, falls_back = "rademacher", False, False

    def prepare(self, operator: Any, request: Any) -> tuple[Any, Any]:
        return self, operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RandomizedLeverages(_Leverages):
    """The estimate `known` + (1 − `known`)·p/(p + q), or 1 minus that with `complement`.

    `known` is the part of the leverage that was computed exactly. Each product returns the two
    parts of the remainder, whose mean squares are p and q.
    """

    known: PyTree
    # A test of no arguments that the numerical rank is unambiguous. None if the user gave `rtol`.
    is_rank_clear: Program | None
    complement: bool = dataclasses.field(metadata={"static": True})

    def summary(self, sampler: Sampler, m: int) -> tuple[Summary, Any]:
        def term(index: jax.Array) -> PyTree:
            p, q = jax.tree.map(jnp.square, sampler.matvec(sampler.probe(index)))
            return p, q, trees.times(p, p), trees.times(p, q), trees.times(q, q)

        def entry(known: jax.Array, *means: Any) -> tuple[jax.Array, jax.Array]:
            p, q, pp, pq, qq = means
            eps = trees.eps(p)
            remainder = jnp.where(1 - known < _LEAST_REMAINDER * eps, p + q, 1 - known)
            unit = trees.reciprocal(jnp.where(p + q < eps**2, 0, p + q))
            inside, outside = p * unit, q * unit
            pp, pq, qq = (x * unit * unit / (m - 1) for x in (pp, pq, qq))
            correction = outside * pp + (outside - inside) * pq - inside * qq
            variance = outside**2 * pp - 2 * inside * outside * pq + inside**2 * qq
            value = (
                remainder * (outside - correction)
                if self.complement
                else known + remainder * (inside + correction)
            )
            return value.clip(0, 1), remainder * trees.sqrt(variance)

        means = sampler.mean(term, m)
        diag, stderr = trees.unzip(entry, self.known, *means)
        rounding = _ROUNDING_UNITS * trees.eps(diag) * trees.norm(diag)
        summary = summarize_samples(diag, stderr, m, m, "gaussian")
        is_rank_clear = self.is_rank_clear is None or self.is_rank_clear()
        return summary._replace(rounding=rounding), is_rank_clear


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ExactLeverages(_Leverages):
    """The exact leverages, from all columns of a matrix whose range is that of P."""

    rtol: float | None = dataclasses.field(metadata={"static": True})
    complement: bool = dataclasses.field(metadata={"static": True})

    def summary(self, sampler: Sampler, m: int) -> tuple[Summary, Any]:
        size = trees.size(sampler.like)
        columns = sampler.map(lambda i: sampler.matvec(basis_vector(sampler.like, i)), size)
        diag, condition, is_rank_clear = hat_matrix.exact_leverages(
            columns, self.rtol, self.complement
        )
        diag = trees.nan_unless(trees.all_finite(columns), diag)
        return summarize_exact(diag, size, _ROUNDING_UNITS + 4 * condition), is_rank_clear
