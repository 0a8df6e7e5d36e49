"""CGLS: minimizes ‖b − Xx‖ by conjugate gradients on XᵀX x = Xᵀb, without forming XᵀX.

With s = Xᵀ(b − Xx), the negative gradient, and primes for the new values, an iteration is

    α = ‖s‖² / ‖Xp‖²,   x' = x + α p,   p' = s' + (‖s'‖² / ‖s‖²) p.

The design matrix X may be rank-deficient. The tolerances are absolute, so its columns must have
norms of at most about 1.

Reference: Hestenes and Stiefel, 1952; https://web.stanford.edu/group/SOL/software/cgls/.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling import probes
from jaxdiag._solvers.breakdown import X64_ADVICE
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program

# Once rounding error dominates the gradient, further iterations make it grow. A run that came
# within `_SLACK` times the tolerance stops if the gradient rises this far above its minimum.
_DIVERGED = 1e3
_SLACK = 10
_ROUNDING_UNITS = 4
# `is_rank_clear` tries this many random vectors, and fits each of them this many times.
_RANK_TESTS, _RANK_FITS = 2, 3


class Design(NamedTuple):
    forward: Program  # x ↦ Xx
    backward: Program  # y ↦ Xᵀy


class Limits(NamedTuple):
    rtol: float
    maxiter: int


class Fit(NamedTuple):
    coefficients: PyTree
    fitted: PyTree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fit(limits: Limits, design: Design, b: PyTree) -> Fit:
    """The fit to a `b` with entries near 1, or NaN unless Xᵀ(b − Xx) ≈ 0 in every entry."""
    return _iterate(limits, design, b, trees.zeros(design.backward.result_specs))


@fit.defjvp
def _fit_jvp(limits: Limits, primals: Any, tangents: Any) -> tuple[Fit, Fit]:
    """Differentiates the normal equations Xᵀ(b − Xx) = 0 implicitly."""
    design, result = primals[0], fit(limits, *primals)
    x = result.coefficients

    def gradient(design: Design, b: PyTree) -> tuple[PyTree, PyTree]:
        fitted = design.forward(x)
        return design.backward((Vector(b) - Vector(fitted)).tree), fitted

    def solve(_: Any, source: PyTree) -> PyTree:
        scale = trees.unit_scale(source)
        zero = trees.zeros(design.forward.result_specs)
        scaled = _iterate(limits, design, zero, (scale * Vector(source)).tree)
        return (Vector(scaled.coefficients) / scale).tree

    _, (source, d_fitted) = jax.jvp(gradient, primals, tangents)
    dx = lax.custom_linear_solve(
        lambda v: design.backward(design.forward(v)), source, solve, symmetric=True
    )
    return result, Fit(dx, trees.add(d_fitted, design.forward(dx)))


def is_rank_clear(limits: Limits, design: Design) -> jax.Array:
    """False if X has a singular value above rounding level that is too small for CGLS to resolve.

    Fit Xx for a random x, and subtract the fitted coefficients from x. What remains lies along the
    singular vectors of the smallest singular values. If those are 0, Xx is mere rounding error
    after a few repetitions. Otherwise either part of Xx is still unfitted, or one of the fits
    needed coefficients far larger than its fitted values.
    """
    (like,) = design.forward.argument_specs
    eps = trees.eps(like)

    def subtract_fit(x: Vector, _: None) -> tuple[Vector, tuple[jax.Array, jax.Array]]:
        Xx = Vector(design.forward(x.tree))
        scale = trees.unit_scale(Xx)
        scaled = _iterate(limits, design, (scale * Xx).tree, trees.zeros(x.tree))
        coefficients = Vector(scaled.coefficients) / scale
        fitted = Vector(scaled.fitted) / scale

        rounding = _ROUNDING_UNITS * eps * jnp.maximum(trees.norm(x), 0.3)
        fitted_norm = trees.norm(fitted)
        is_unresolved = fitted_norm < 3 * limits.rtol * trees.norm(coefficients)
        needed_large_coefficients = is_unresolved & (fitted_norm > rounding)
        is_partly_unfitted = trees.norm(Xx - fitted) > rounding
        return x - coefficients, (needed_large_coefficients, is_partly_unfitted)

    def is_hidden(number: jax.Array) -> jax.Array:
        x = probes.fixed("uniform", like, number)
        # A column of zeros leaves no doubt, so its coefficient is left out.
        gradient = design.backward(design.forward(x))
        x = jax.tree.map(lambda g, leaf: jnp.where(g == 0, 0, leaf), gradient, x)
        _, verdicts = lax.scan(subtract_fit, Vector(x), length=_RANK_FITS)
        needed_large_coefficients, is_partly_unfitted = verdicts
        return needed_large_coefficients.any() | is_partly_unfitted[-1]

    return ~lax.map(is_hidden, jnp.arange(_RANK_TESTS)).any()


class _Iteration(NamedTuple):
    steps: jax.Array
    x: Vector
    Xx: Vector
    p: Vector
    norm_sq: jax.Array  # ‖s‖²
    size: jax.Array  # max |sᵢ|
    best: jax.Array  # the smallest `size` so far


def _iterate(limits: Limits, design: Design, b: PyTree, source: PyTree) -> Fit:
    """Solves XᵀX x = Xᵀb + source."""

    def step(state: _Iteration) -> _Iteration:
        Xp = Vector(design.forward(state.p.tree))
        alpha = state.norm_sq * trees.reciprocal(trees.dot(Xp, Xp))
        x = state.x + alpha * state.p
        Xx = state.Xx + alpha * Xp
        s = Vector(design.backward((Vector(b) - Xx).tree)) + Vector(source)
        norm_sq, size = trees.dot(s, s), trees.largest(s)
        p = s + (norm_sq / state.norm_sq) * state.p
        return _Iteration(state.steps + 1, x, Xx, p, norm_sq, size, jnp.fmin(state.best, size))

    def should_continue(state: _Iteration) -> jax.Array:
        # Convergence is measured in the max norm, so that every single column has to be fitted.
        is_stuck = (state.best < _SLACK * limits.rtol) & (state.size > _DIVERGED * state.best)
        return (state.size > limits.rtol) & (state.steps <= limits.maxiter) & ~is_stuck

    # The direction starts at zero, so the first step only computes the gradient.
    one = jnp.ones((), trees.real_dtype(b))
    zero = Vector(trees.zeros(source))
    start = _Iteration(jnp.int32(0), zero, Vector(trees.zeros(b)), zero, one, one, one)
    end = lax.while_loop(should_continue, step, start)
    message = (
        f"The result is NaN because `leverage`'s solve did not converge to rtol={limits.rtol:.2g} "
        f"within maxiter={limits.maxiter}. Check that `design` is finite. Center covariates that "
        f"are nearly constant, raise `maxiter` or `rtol`, add a `ridge`, or {X64_ADVICE}. "
        "With `m` at least the number of coefficients, no solve is needed."
    )
    has_converged = end.size <= _SLACK * limits.rtol
    return failures.nan_unless(has_converged, Fit(end.x.tree, end.Xx.tree), message)
