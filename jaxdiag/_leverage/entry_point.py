"""The entry point for a regression's leverages."""

from typing import Any

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.result import Estimate, from_summary
from jaxdiag._estimation.run import run
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._leverage import hat_matrix
from jaxdiag._leverage.design import stacked_design
from jaxdiag._leverage.estimators import ExactLeverages, RandomizedLeverages
from jaxdiag._leverage.least_squares import Limits
from jaxdiag._methods.protocol import Request
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import failures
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
    stacked, was_rank_clear = stacked_design(design, like, weights, ridge, m, rtol)
    (columns,), rows = stacked.forward.argument_specs, stacked.forward.result_specs
    size = trees.size(columns)
    maxiter = checks.count(min(100 + 10 * size, 2**30) if maxiter is None else maxiter, "maxiter")

    method: Any
    if size <= m:
        product = hat_matrix.checked_product(stacked)
        method = ExactLeverages(rtol, bool(complement))
    elif m < 2:
        raise ValueError("`m` is 1, too few solves for leverages with error bars. Pass at least 2.")
    else:
        eps = trees.eps(rows)
        default = max(1e-5 if eps > 1e-10 else 1e-10, eps * trees.size(rows) ** 0.5)
        known, product, rank_test = hat_matrix.split(stacked, Limits(rtol or default, maxiter))
        method = RandomizedLeverages(known, None if rtol else rank_test, bool(complement))
    estimate, is_rank_clear = run(
        _leverage, Operator.of(product), method, key, Request(m), chunk_size=chunk_size, mesh=mesh
    )
    is_rank_clear &= was_rank_clear
    failures.warn_unless(is_rank_clear, _RANK_IN_DOUBT)
    return estimate._replace(converged=estimate.converged & is_rank_clear)


def _leverage(method: Any, sampler: Sampler, request: Request) -> tuple[Estimate, jax.Array]:
    summary, is_rank_clear = method.summary(sampler, request.budget)
    summary = summary._replace(is_nonnegative=True, is_at_most_one=True)
    estimate = from_summary(summary, summary.diag, run_ids_of(sampler.key))
    # A NaN has a warning of its own.
    return estimate, is_rank_clear | ~estimate.converged
