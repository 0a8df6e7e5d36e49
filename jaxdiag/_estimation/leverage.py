"""The entry point for a regression's leverages."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.result import Estimate, from_summary, run_ids_of
from jaxdiag._estimation.run import Run
from jaxdiag._methods.shares import ExactShares, Shares
from jaxdiag._sampling.products import ProbeSource
from jaxdiag._sampling.summary import Trait
from jaxdiag.operators import _hat
from jaxdiag.operators._least_squares import Limits
from jaxdiag.operators._operator import Operator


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
            rank-deficient, and its columns may have any scales.
        key: A random key.
        m: The budget of least-squares solves, at least 2.
        like: The coefficients' shape, if `design` is a bare function.
        weights: $W$: a number from 0 up for each row.
        ridge: A number from 0 up, or one for each coefficient.
        complement: Returns $1 - h$, so that a small one survives rounding. Where $h = 1$ it is 0
            to the solver's tolerance.
        rtol: The solver's tolerance. With the columns scaled to length 1, a singular value below
            about this counts as 0. The default is 1e-10 in double precision, and otherwise 1e-5,
            or more where the rounding of over 7,000 rows requires it.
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
    stacked = _hat.stacked(design, like, weights, ridge)
    (columns,), rows = stacked.forward.argument_specs, stacked.forward.result_specs
    if rtol is None:
        eps = float(jnp.finfo(trees.real_dtype(rows)).eps)
        rtol = max(1e-5 if eps > 1e-10 else 1e-10, eps * trees.size(rows) ** 0.5)
    checks.probability(rtol, "rtol")
    size = trees.size(columns)
    maxiter = checks.count(min(100 + 10 * size, 2**30) if maxiter is None else maxiter, "maxiter")

    method: Any
    if size <= m:
        product, method = _hat.checked_product(stacked), ExactShares(float(rtol), bool(complement))
    elif m < 2:
        raise ValueError("`m` is 1, too few solves for leverages with error bars. Pass at least 2.")
    else:
        known, product = _hat.split(stacked, Limits(float(rtol), maxiter))
        method = Shares(known, bool(complement))
    operator = Operator.of(product)
    run = Run(operator, method, ProbeSource.create(key, "rademacher", operator.like))
    return run.call(_leverage, chunk_size, mesh, m=m)


def _leverage(run: Run, *, m: int, **placement: Any) -> Estimate:
    summary = run.on_devices(lambda method, *tools: method.summary(*tools, m), **placement)
    summary = summary.with_trait(Trait.NONNEGATIVE).with_trait(Trait.AT_MOST_ONE)
    return from_summary(summary, summary.diag, run_ids_of(run.key))
