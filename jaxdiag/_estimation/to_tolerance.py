"""The entry point that spends products until the error is small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.progress import Bar
from jaxdiag._estimation.result import Estimate, from_summary, with_rounding
from jaxdiag._estimation.run import read_arguments, run
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._methods.exact import exact_summary
from jaxdiag._methods.protocol import Algorithm, Method, Refinement, Request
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
    goal = _Goal(atol, rtol, delta / 2)
    options: Any = {"chunk_size": chunk_size, "mesh": mesh, "reduce": reduce}
    return run(
        _to_tolerance, operator, method, key, request, goal, shows_bar=bool(progress), **options
    )


class _Goal(NamedTuple):
    atol: Any
    rtol: Any
    # Half of the user's chance of failure, which allows for the repeated convergence checks.
    delta: Any


class _Verdict(NamedTuple):
    summary: Summary
    is_met: Any

    @property
    def can_improve(self) -> jax.Array:
        is_finite = jnp.isfinite(self.summary.error + self.summary.systematic_error)
        return ~self.is_met & ~self.summary.is_exact & is_finite


def _to_tolerance(
    sampler: Sampler, algorithm: Algorithm, goal: _Goal, *, request: Request, shows_bar: bool
) -> Estimate:
    specs = sampler.reported_specs
    bar = None
    if shows_bar:
        bar = Bar(request.budget, "products")

    def judge(summary: Summary) -> _Verdict:
        if bar is not None:
            _on_first_device(sampler, bar.move, summary.num_matvecs, error=summary.error)
        summary = with_rounding(summary, specs)
        return _Verdict(summary, _meets(summary, goal, request.per_entry))

    refinement = algorithm.refinement(sampler, request.budget)
    verdict = _refine(refinement, judge)
    if refinement.ends_exactly:
        # It runs at most once. Unlike `cond` under `vmap`, it does not run when none needs it.
        verdict = lax.while_loop(
            lambda verdict: verdict.can_improve,
            lambda verdict: judge(exact_summary(sampler, verdict.summary.num_matvecs)),
            verdict,
        )

    if bar is not None:
        _on_first_device(sampler, bar.close, verdict.summary.num_matvecs)
    return from_summary(verdict.summary, specs, run_ids_of(sampler.key), verdict.is_met)


def _refine(refinement: Refinement, judge: Callable[[Summary], _Verdict]) -> _Verdict:
    """Advances until the tolerance is met, or until more products cannot help or be afforded."""
    if refinement.is_blank:
        verdict = _Verdict(refinement.summary, is_met=False)
    else:
        verdict = judge(refinement.summary)
    advance = refinement.advance
    if advance is None:
        return verdict

    def goes_on(carry: tuple[Any, _Verdict]) -> jax.Array:
        _, verdict = carry
        return verdict.can_improve & (verdict.summary.num_matvecs <= refinement.last_start)

    def step(carry: tuple[Any, _Verdict]) -> tuple[Any, _Verdict]:
        state, _ = carry
        state, summary = advance(state)
        return state, judge(summary)

    _, verdict = lax.while_loop(goes_on, step, (refinement.state, verdict))
    return verdict


def _on_first_device(sampler: Sampler, update: Callable[..., None], *args: Any, **kw: Any) -> None:
    """Calls `update` on the host, once however many devices share the probes."""
    if sampler.mesh is None:
        jax.debug.callback(update, *args, **kw)
    else:
        is_first = lax.axis_index(sampler.mesh.axis_names) == 0
        lax.cond(is_first, lambda: jax.debug.callback(update, *args, **kw), lambda: None)


def _meets(summary: Summary, goal: _Goal, per_entry: bool) -> jax.Array:
    # Traced tolerances could not be checked earlier.
    is_goal_valid = (goal.atol >= 0) & (goal.rtol >= 0) & (goal.delta < 0.5)
    if per_entry:
        return _entries_meet(summary, goal) & is_goal_valid
    return _norm_meets(summary, goal) & is_goal_valid


def _norm_meets(summary: Summary, goal: _Goal) -> jax.Array:
    # A loop tends to stop where the spread happens to look small, so it trusts the spread less.
    dof = jnp.maximum(summary.norm_dof / 2, 1)
    atol = jnp.asarray(goal.atol, summary.error.dtype)
    rtol = jnp.asarray(goal.rtol, summary.error.dtype)
    tolerance = atol + rtol * _least_true_norm(summary, goal.delta, dof)
    return radius(summary, goal.delta, dof) <= tolerance


def _least_true_norm(summary: Summary, delta: Any, dof: jax.Array) -> jax.Array:
    """A likely lower bound on the 2-norm of the true diagonal, to which `rtol` refers.

    The error lengthens the estimate. Its part across the diagonal does so by Pythagoras, and its
    part along the diagonal may add to it directly.
    """
    dtype = summary.error.dtype
    length = trees.norm(summary.diag)
    relative_error = trees.quotient(summary.error, length)
    # At most this share of the error's variance lies along any one direction.
    share_along = (summary.error_dof**-0.5).astype(dtype)
    without_part_across = trees.sqrt(1 - relative_error**2 * (1 - share_along))
    t_squared = student_squared(delta, dof).astype(dtype)
    part_along = jnp.sqrt(t_squared * share_along) * relative_error
    return length * jnp.maximum(without_part_across - part_along, 0)


def _entries_meet(summary: Summary, goal: _Goal) -> jax.Array:
    def tolerance(entry: jax.Array) -> jax.Array:
        atol = jnp.asarray(goal.atol, entry.real.dtype)
        rtol = jnp.asarray(goal.rtol, entry.real.dtype)
        # An error within this is also within the tolerance of the true entry, which may be smaller.
        return (atol + rtol * jnp.abs(entry)) / (1 + rtol)

    return chance_beyond(summary, jax.tree.map(tolerance, summary.diag)) <= goal.delta
