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
from jaxdiag._sampling import probes
from jaxdiag._solvers.krylov import X64_ADVICE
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
        return design.backward(trees.subtract(b, fitted)), fitted

    def solve(_: Any, source: PyTree) -> PyTree:
        scale, zero = trees.unit_scale(source), trees.zeros(design.forward.result_specs)
        return trees.divide(_iterate(limits, design, zero, trees.multiply(source, scale))[0], scale)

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

    def deflate(x: PyTree, _: None) -> tuple[PyTree, jax.Array]:
        Xx = design.forward(x)
        scale = trees.unit_scale(Xx)
        found = trees.divide(
            _iterate(limits, design, trees.multiply(Xx, scale), trees.zeros(x)), scale
        )
        fitted, rest = trees.norm(found.fitted), trees.norm(trees.subtract(Xx, found.fitted))
        is_unresolved = fitted < 3 * limits.rtol * trees.norm(found.coefficients)
        rounding = _ROUNDING_UNITS * eps * jnp.maximum(trees.norm(x), 0.3)
        flags = jnp.stack([is_unresolved & (fitted > rounding), rest > rounding])
        return trees.subtract(x, found.coefficients), flags

    def is_hidden(number: jax.Array) -> jax.Array:
        x = probes.fixed("uniform", like, number)
        x = trees.times(jax.tree.map(lambda g: g != 0, design.backward(design.forward(x))), x)
        _, flags = lax.scan(deflate, x, length=_RANK_FITS)
        return flags[:, 0].any() | flags[-1, 1]

    return ~lax.map(is_hidden, jnp.arange(_RANK_TESTS)).any()


class _State(NamedTuple):
    steps: jax.Array
    fit: Fit
    direction: PyTree
    norm_sq: jax.Array  # ‖s‖²
    size: jax.Array  # max |sᵢ|
    best: jax.Array  # the smallest `size` so far


def _iterate(limits: Limits, design: Design, b: PyTree, source: PyTree) -> Fit:
    """Solves XᵀX x = Xᵀb + source."""

    def step(state: _State) -> _State:
        Xp = design.forward(state.direction)
        alpha = state.norm_sq * trees.reciprocal(trees.dot(Xp, Xp))
        new_fit = trees.add(state.fit, trees.multiply(Fit(state.direction, Xp), alpha))
        gradient = trees.add(design.backward(trees.subtract(b, new_fit.fitted)), source)
        norm_sq, size = trees.dot(gradient, gradient), trees.largest(gradient)
        direction = trees.add(gradient, trees.multiply(state.direction, norm_sq / state.norm_sq))
        best = jnp.fmin(state.best, size)
        return _State(state.steps + 1, new_fit, direction, norm_sq, size, best)

    def should_continue(state: _State) -> jax.Array:
        # Convergence is measured in the max norm, so that every single column has to be fitted.
        is_stuck = (state.best < _SLACK * limits.rtol) & (state.size > _DIVERGED * state.best)
        return (state.size > limits.rtol) & (state.steps <= limits.maxiter) & ~is_stuck

    # The direction starts at zero, so the first step only computes the gradient.
    one = jnp.ones((), trees.real_dtype(b))
    start = _State(jnp.int32(0), trees.zeros(Fit(source, b)), trees.zeros(source), one, one, one)
    end = lax.while_loop(should_continue, step, start)
    message = (
        f"The result is NaN because `leverage`'s solve did not converge to rtol={limits.rtol:.2g} "
        f"within maxiter={limits.maxiter}. Check that `design` is finite. Center covariates that "
        f"are nearly constant, raise `maxiter` or `rtol`, add a `ridge`, or {X64_ADVICE}. "
        "With `m` at least the number of coefficients, no solve is needed."
    )
    return failures.nan_unless(end.size <= _SLACK * limits.rtol, end.fit, message)
