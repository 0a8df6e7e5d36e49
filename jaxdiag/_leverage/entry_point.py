"""The entry point for a regression's leverages."""

from typing import Any

import jax
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.result import Estimate, from_summary
from jaxdiag._estimation.run import Sampling, with_sampler
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._leverage import estimators, hat_matrix
from jaxdiag._leverage.design import stacked_design
from jaxdiag._leverage.least_squares import Design, Limits
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program
from jaxdiag.operators._operator import Operator

_RANK_IN_DOUBT = (
    "The rank of `design` is in doubt: some columns are dependent to within a few rounding errors, "
    "so the leverages may be wrong, and `converged` is False. Center covariates such as years and "
    "times, or pass a float64 matrix from outside jit. To choose what counts as rank, pass `rtol`."
)


def leverage(
    design: Any,
    key: jax.Array,
    m: int,
    *,
    like: Any = None,
    weights: PyTree = None,
    ridge: PyTree = 0.0,
    complement: bool = False,
    rtol: float | None = None,
    maxiter: int | None = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    r"""The leverages $h = \operatorname{diag} X (X^\top W X + \text{ridge})^+ X^\top W$.

    Each lies in $[0, 1]$, and both $h$ and $1 - h$ are accurate relative to their size. The
    longest run of columns that share no row, such as the largest fixed effect's, is found and
    treated exactly: so keep each effect's columns together. With at most `m` coefficients the
    result is exact. A derivative with respect to the design takes its zeros as fixed.

    Args:
        design: $X$: a dense or sparse matrix, or a linear function of the coefficients. It may be
            rank-deficient, and its columns may have any scales. Columns that are nearly parallel,
            such as years and their squares, are separated in float64 if the matrix is not traced.
        key: A random key.
        m: The budget of least-squares solves, at least 2.
        like: The coefficients' shape, if `design` is a bare function.
        weights: $W$: a number from 0 up for each row.
        ridge: A number from 0 up, or one for each coefficient.
        complement: Returns $1 - h$, so that a small one survives rounding. Where $h = 1$ it is 0
            to the solver's tolerance.
        rtol: The solver's tolerance. With the columns scaled to length 1, a singular value below
            about this counts as 0. By default only rounding does, and `converged` is false where
            that is too close to tell; the solver then aims for 1e-10 in double precision, and
            otherwise for 1e-5, or more where the rounding of over 7,000 rows requires it.
        maxiter: The most iterations of a solve, by default ten for each coefficient.
        chunk_size: As for `diag_estimate`.
        mesh: As for `diag_estimate`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> groups = jnp.array([0, 0, 0, 0, 1, 1, 2])
        >>> jd.leverage(lambda means: means[groups], jax.random.key(0), 2, like=3).diag.round(2)
        Array([0.25, 0.25, 0.25, 0.25, 0.5 , 0.5 , 1.  ], dtype=float32)

    Reference:
        Kline, Saggio and Sølvsten, "Leave-out estimation of variance components", 2020.
    """
    key, m = checks.key_and_budget(key, m)
    if rtol is not None:
        checks.probability(rtol, "rtol")
        rtol = float(rtol)
    complement = bool(complement)
    stacked, was_rank_clear = stacked_design(design, like, weights, ridge, m, rtol)
    num_columns = trees.size(stacked.forward.argument_specs)
    if maxiter is None:
        maxiter = min(100 + 10 * num_columns, 2**30)
    maxiter = checks.count(maxiter, "maxiter")

    def run(fn: Any, product: Program, *args: Any, **static: Any) -> tuple[Estimate, jax.Array]:
        operator = Operator.of(product)
        checked_mesh = checks.mesh(mesh, operator)
        sampling = Sampling("rademacher", None, checks.chunk_size(chunk_size), checked_mesh)
        return with_sampler(fn, operator, key, sampling, *args, complement=complement, **static)

    if num_columns <= m:
        estimate, is_rank_clear = run(_exact, hat_matrix.checked_product(stacked), rtol=rtol)
    elif m < 2:
        raise ValueError("`m` is 1, too few solves for leverages with error bars. Pass at least 2.")
    elif rtol is None:
        split = hat_matrix.split(stacked, Limits(_default_rtol(stacked), maxiter))
        estimate, is_rank_clear = run(_sampled, split.parts, split.exact_part, split.rank_test, m=m)
    else:
        # The user has said what counts as rank, so there is nothing to test.
        split = hat_matrix.split(stacked, Limits(rtol, maxiter))
        estimate, is_rank_clear = run(_sampled, split.parts, split.exact_part, None, m=m)

    is_rank_clear &= was_rank_clear
    failures.warn_unless(is_rank_clear, _RANK_IN_DOUBT)
    return estimate._replace(converged=estimate.converged & is_rank_clear)


def _default_rtol(design: Design) -> float:
    """The docstring's default. A sum over n rows has a rounding error of about eps·√n."""
    rows = design.forward.result_specs
    rounding = trees.eps(rows) * trees.size(rows) ** 0.5
    if trees.real_dtype(rows) == np.float64:
        return max(1e-10, rounding)
    return max(1e-5, rounding)


def _exact(sampler: Sampler, *, rtol: float | None, complement: bool) -> tuple[Estimate, jax.Array]:
    summary, is_rank_clear = estimators.from_all_columns(sampler, rtol, complement)
    return _report(summary, is_rank_clear, sampler.key)


def _sampled(
    sampler: Sampler, exact_part: PyTree, rank_test: Program | None, *, m: int, complement: bool
) -> tuple[Estimate, jax.Array]:
    summary = estimators.by_random_projection(sampler, m, exact_part, complement)
    if rank_test is None:
        return _report(summary, True, sampler.key)
    return _report(summary, rank_test(), sampler.key)


def _report(summary: Summary, is_rank_clear: Any, key: jax.Array) -> tuple[Estimate, jax.Array]:
    """The estimate, and whether it needs no warning about the rank."""
    summary = summary._replace(is_nonnegative=True, is_at_most_one=True)
    estimate = from_summary(summary, summary.diag, run_ids_of(key))
    # A NaN has a warning of its own.
    return estimate, is_rank_clear | ~estimate.converged
