"""The entry point that spends products until the error is small enough."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import checks, trees
from jaxdiag._estimation import progress
from jaxdiag._estimation.fixed_budget import prepare
from jaxdiag._estimation.result import (
    Estimate,
    from_summary,
    radius,
    run_ids_of,
    student_squared,
    with_rounding,
)
from jaxdiag._methods.hutchinson import Hutchinson
from jaxdiag._methods.protocol import Method
from jaxdiag._sampling.exact import exact_summary
from jaxdiag._sampling.products import ProbeSource, Products, with_products
from jaxdiag._sampling.summary import Kind, Summary
from jaxdiag.operators._operator import Operator


def diag_to_tolerance(
    matvec_fn: Any,
    key: jax.Array,
    *,
    max_matvecs: int,
    rtol: float | jax.Array = 0.0,
    atol: float | jax.Array = 0.0,
    delta: float | jax.Array = 0.05,
    like: Any = None,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    r"""Spends products until $\|\hat d - d\|_2 \le \text{atol} + \text{rtol}\,\|d\|_2$ is likely.

    It is one compiled loop, which works under `jit` and `vmap` but not under `grad`. The rule
    for stopping is `Estimate.bound`, made stricter to allow for the repeated looks at the data.

    Args:
        matvec_fn: As for `diag_estimate`, like the other arguments not listed here.
        max_matvecs: The most products to spend.
        rtol: The tolerance, relative to the 2-norm of the true diagonal $d$.
        atol: The absolute tolerance. At least one of the two must be positive.
        delta: The chance that a converged estimate misses the tolerance.
        progress: Whether to show a bar, which needs the `progress` extra.

    Returns:
        The last estimate. It has `converged=False` if the budget ran out first, or if the
        operator gave NaN or infinity, which ends the loop at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.eye(500) + jnp.eye(500, k=1)
        >>> estimate = jd.diag_to_tolerance(A, jax.random.key(0), rtol=0.1, max_matvecs=10_000)
        >>> bool(estimate.converged), int(estimate.num_matvecs)
        (True, 160)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    key, budget = checks.key(key), checks.count(max_matvecs, "max_matvecs")
    checks.number(rtol, "rtol", 0)
    checks.number(atol, "atol", 0)
    checks.probability(delta, "delta")
    if not trees.is_traced((rtol, atol)) and float(rtol) == float(atol) == 0:
        raise ValueError(
            "`rtol` and `atol` are both 0, so the loop would never stop. Pass a positive one, "
            "or use diag_with_error to spend a fixed budget."
        )
    arguments = prepare(
        matvec_fn, key, budget, like, method, with_error=True, budget_name="max_matvecs"
    )
    options = budget, checks.chunk_size(chunk_size), checks.mesh(mesh, arguments[0]), bool(progress)
    return _to_tolerance(*arguments, (atol, rtol, delta), *options)


@functools.partial(jax.jit, static_argnames=("budget", "chunk_size", "mesh", "show"))
def _to_tolerance(
    operator: Operator,
    method: Method,
    source: ProbeSource,
    goal: tuple[jax.Array, jax.Array, jax.Array],
    budget: int,
    chunk_size: int | None,
    mesh: jax.sharding.Mesh | None,
    show: bool,
) -> Estimate:
    specs = operator.product.result_specs
    bar = progress.Bar(budget, "products") if show else None

    def is_open(summary: Summary, met: jax.Array) -> jax.Array:
        return (
            ~met
            & jnp.isfinite(summary.error + summary.rounding)
            & (summary.kind != Kind.EXACT.value)
        )

    def run(products: Products, method: Method, source: ProbeSource, goal: Any) -> Any:
        def judge(summary: Summary) -> tuple[Summary, jax.Array]:
            if bar:
                jax.debug.callback(bar.move, summary.num_matvecs, error=summary.error)
            summary = with_rounding(summary, specs)
            return summary, _meets(summary, *goal)

        plan = method.refinement(products, source.drawer(products), budget)
        if (advance := plan.advance) is None:
            return judge(plan.summary)

        def step(carry: Any) -> Any:
            state, summary = advance(carry[0])
            return state, judge(summary)

        _, verdict = lax.while_loop(
            lambda carry: is_open(*carry[1]) & (carry[1][0].num_matvecs <= plan.last_start),
            step,
            (plan.state, judge(plan.summary)),
        )
        if not plan.ends_exactly:
            return verdict
        # It runs at most once. Unlike `cond` under `vmap`, it does not run when none needs it.
        return lax.while_loop(
            lambda verdict: is_open(*verdict),
            lambda verdict: judge(exact_summary(products, verdict[0].num_matvecs)),
            verdict,
        )

    summary, met = with_products(run, operator, chunk_size, mesh, method, source, goal)
    if bar:
        jax.debug.callback(bar.close, summary.num_matvecs)
    return from_summary(summary, specs, run_ids_of(source.key), met)


def _meets(summary: Summary, atol: Any, rtol: Any, delta: Any) -> jax.Array:
    # A loop tends to stop where the spread happens to look small, so it trusts the spread less.
    summary = summary._replace(variance_dof=jnp.maximum(summary.variance_dof / 2, 1))
    dtype, delta = summary.error.dtype, delta / 2
    share = (summary.error_dof**-0.5).astype(dtype)
    # The error lengthens the diagonal: by Pythagoras, and by its part along the diagonal itself.
    length = trees.norm(summary.diag)
    relative = summary.error / jnp.where(length > 0, length, 1)
    along = jnp.sqrt(student_squared(summary, delta).astype(dtype) * share) * relative
    least_length = length * jnp.maximum(trees.sqrt(1 - relative**2 * (1 - share)) - along, 0)
    tolerance = jnp.asarray(atol, dtype) + jnp.asarray(rtol, dtype) * least_length
    return (radius(summary, delta) <= tolerance) & (atol >= 0) & (rtol >= 0) & (delta < 0.5)
