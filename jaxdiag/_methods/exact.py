"""The algorithms that draw no probe: n products with basis vectors, or a factorization."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods import cholesky_variances
from jaxdiag._methods.protocol import Algorithm, Request
from jaxdiag._sampling.exact import exact_diagonal
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize, summarize_exact
from jaxdiag._tracing.program import Program
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Covariance

# In eps. An entry of F Fᴴ is a sum of squares, which rounds more than an entry that is copied from
# one product. This is an allowance, not a bound.
_ROUNDING_UNITS_OF_SQUARES = 8
# The same for an entry from an iterative solve, whose own error is of second order in its residual.
_ROUNDING_UNITS_OF_SOLVES = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Algorithm):
    """Aᵢᵢ = eᵢᵀ A eᵢ. With `squares`, diag(F Fᴴ) = Σⱼ |F eⱼ|², from products with F."""

    squares: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether each product is an iterative solve.
    solves: bool = dataclasses.field(default=False, metadata={"static": True})

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        covariance = operator.parts.covariance
        if covariance is not None and covariance.prefers_factorization:
            return Factorized(covariance, request.chunk_size), operator.bare()
        return self, operator.bare()

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return exact_diagonal(sampler, self.squares)

    def summary(self, sampler: Sampler, m: int) -> Summary:
        return exact_summary(sampler, squares=self.squares, solves=self.solves)


def exact_summary(
    sampler: Sampler, already_spent: Any = 0, squares: bool = False, solves: bool = False
) -> Summary:
    diag = exact_diagonal(sampler, squares)
    num_matvecs = already_spent + trees.size(sampler.like)
    if squares:
        summary = summarize_exact(diag, num_matvecs, _ROUNDING_UNITS_OF_SQUARES)
    elif solves:
        summary = summarize_exact(diag, num_matvecs, _ROUNDING_UNITS_OF_SOLVES)
    else:
        summary = summarize_exact(diag, num_matvecs)
    if sampler.reduction is not None:
        return reductions.of_entries(sampler.reduction, summary)
    return summary._replace(is_nonnegative=squares)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Precomputed(Algorithm):
    """The variances that a factorization has found already.

    Their only error is rounding, which an ill-conditioned matrix can make large. It is reported as
    a bias, so that it shows in each entry's standard error and no pooling reduces it.
    """

    # Of no arguments: the diagonal, and each entry's rounding error.
    result: Program

    def summary(self, sampler: Sampler, m: int) -> Summary:
        diag, errors = self.result()
        return _summarize_rounded(diag, errors, sampler.reduction, m)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factorized(Algorithm):
    """The variances of a small inverse, by factorizing its matrix. Errors are as above."""

    covariance: Covariance
    chunk_size: int | None = dataclasses.field(metadata={"static": True})

    has_checks: ClassVar[bool] = True

    def summary(self, sampler: Sampler, m: int) -> Summary:
        diag, errors = cholesky_variances.with_errors(self.covariance, self.chunk_size)
        summary = _summarize_rounded(diag, errors, sampler.reduction, m)
        return summary.in_types(sampler.reported_specs)


def _summarize_rounded(diag: PyTree, errors: PyTree, reduction: Program | None, m: int) -> Summary:
    summary = summarize(diag, trees.zeros(errors), m, variance_dof=jnp.inf)
    if reduction is None:
        return summary._replace(is_nonnegative=True).with_bias(errors)

    # The rounding errors may all have one sign, or be independent. The worse case counts.
    if_aligned = jax.tree.map(jnp.abs, reductions.apply(reduction, errors))
    if_independent = reductions.if_independent(reduction, errors)
    reduced_errors = jax.tree.map(jnp.maximum, if_aligned, if_independent)
    return reductions.of_entries(reduction, summary).with_bias(reduced_errors)
