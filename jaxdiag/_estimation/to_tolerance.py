"""The entry point that spends products until the error is small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation import progress
from jaxdiag._estimation.result import Estimate, from_summary, with_rounding
from jaxdiag._estimation.run import read_arguments, run
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._methods.exact import exact_summary
from jaxdiag._methods.protocol import Method, Request
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.intervals import chance_beyond, radius, student_squared
from jaxdiag._statistics.summary import Summary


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
    per_entry: bool = False,
    reduce: Callable[[PyTree], PyTree] | None = None,
) -> Estimate:
    r"""Spends products until $\|\hat d - d\|_2 \le \text{atol} + \text{rtol}\,\|d\|_2$ is likely.

    It is one compiled loop, which works under `jit` and `vmap` but not under `grad`. The rule
    for stopping is `Estimate.bound`, made stricter to allow for the repeated convergence checks.

    Args:
        matvec_fn: As for `diag_estimate`, like the other arguments not listed here.
        max_matvecs: The most products to spend.
        rtol: The tolerance, relative to the 2-norm of the true diagonal $d$.
        atol: The absolute tolerance. At least one of the two must be positive.
        delta: The chance that a converged estimate misses the tolerance.
        progress: Whether to show a bar, which needs the `progress` extra.
        per_entry: Asks instead that $|\hat d_i - d_i| \le \text{atol} + \text{rtol}\,|d_i|$ for
            every entry at once.
        reduce: As for `diag_with_error`. The tolerance is then for the reduced quantity.

    Returns:
        The last estimate. It has `converged=False` if the budget ran out first, or if the
        operator gave NaN or infinity, which ends the loop at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.eye(500) + jnp.eye(500, k=1)
        >>> estimate = jd.diag_to_tolerance(A, jax.random.key(0), rtol=0.1, max_matvecs=10_000)
        >>> bool(estimate.converged), int(estimate.num_matvecs)
        (True, 160)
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
    request = Request(budget, with_error=True, has_tolerance=True, per_entry=bool(per_entry))
    operator, method = read_arguments(matvec_fn, like, method, request)
    options: Any = {"chunk_size": chunk_size, "mesh": mesh, "reduce": reduce}
    goal = _Goal(atol, rtol, delta / 2)
    return run(_to_tolerance, operator, method, key, request, goal, show=bool(progress), **options)


class _Goal(NamedTuple):
    atol: Any
    rtol: Any
    # Half of the chance of failure allows for the repeated convergence checks.
    delta: Any


def _to_tolerance(
    method: Method, sampler: Sampler, request: Request, goal: _Goal, *, show: bool
) -> Estimate:
    specs, meets = sampler.reported_specs, _entries_meet if request.per_entry else _norm_meets
    # Traced tolerances could not be checked earlier.
    is_sane = (goal.atol >= 0) & (goal.rtol >= 0) & (goal.delta < 0.5)
    bar = progress.Bar(request.budget, "products") if show else None
    device = 0 if sampler.mesh is None else lax.axis_index(sampler.mesh.axis_names)

    def on_first_device(update: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        lax.cond(device == 0, lambda: jax.debug.callback(update, *args, **kwargs), lambda: None)

    def check_convergence(summary: Summary) -> tuple[Summary, jax.Array]:
        if bar:
            on_first_device(bar.move, summary.num_matvecs, error=summary.error)
        summary = with_rounding(summary, specs)
        return summary, meets(summary, goal) & is_sane

    def can_improve(summary: Summary, is_met: jax.Array) -> jax.Array:
        is_finite = jnp.isfinite(summary.error + summary.systematic_error)
        return ~is_met & ~summary.is_exact & is_finite

    plan = method.refinement(sampler, request.budget)
    verdict: Any = (plan.summary, False) if plan.is_blank else check_convergence(plan.summary)
    if advance := plan.advance:

        def step(carry: Any) -> Any:
            state, summary = advance(carry[0])
            return state, check_convergence(summary)

        _, verdict = lax.while_loop(
            lambda carry: can_improve(*carry[1]) & (carry[1][0].num_matvecs <= plan.last_start),
            step,
            (plan.state, verdict),
        )
    if plan.ends_exactly:
        # It runs at most once. Unlike `cond` under `vmap`, it does not run when none needs it.
        verdict = lax.while_loop(
            lambda verdict: can_improve(*verdict),
            lambda verdict: check_convergence(exact_summary(sampler, verdict[0].num_matvecs)),
            verdict,
        )
    summary, is_met = verdict
    if bar:
        on_first_device(bar.close, summary.num_matvecs)
    return from_summary(summary, specs, run_ids_of(sampler.key), is_met)


def _norm_meets(summary: Summary, goal: _Goal) -> jax.Array:
    # A loop tends to stop where the spread happens to look small, so it trusts the spread less.
    dof = jnp.maximum(summary.norm_dof / 2, 1)
    dtype = summary.error.dtype
    share = (summary.error_dof**-0.5).astype(dtype)
    # The error lengthens the diagonal: by Pythagoras, and by its part along the diagonal itself.
    length = trees.norm(summary.diag)
    relative = summary.error / jnp.where(length > 0, length, 1)
    along = jnp.sqrt(student_squared(goal.delta, dof).astype(dtype) * share) * relative
    least_length = length * jnp.maximum(trees.sqrt(1 - relative**2 * (1 - share)) - along, 0)
    tolerance = jnp.asarray(goal.atol, dtype) + jnp.asarray(goal.rtol, dtype) * least_length
    return radius(summary, goal.delta, dof) <= tolerance


def _entries_meet(summary: Summary, goal: _Goal) -> jax.Array:
    def tolerance(entry: jax.Array) -> jax.Array:
        # An error within this is also within the tolerance of the true entry, which may be smaller.
        atol, rtol = (jnp.asarray(x, entry.real.dtype) for x in (goal.atol, goal.rtol))
        return (atol + rtol * jnp.abs(entry)) / (1 + rtol)

    return chance_beyond(summary, jax.tree.map(tolerance, summary.diag)) <= goal.delta
