"""Matheron's rule: turns a sample of a Gaussian prior into a sample of the posterior.

Let K be the prior covariance, H the observation operator, and N the diagonal covariance of the
observation errors. If x ~ Normal(0, K) and e ~ Normal(0, N), then

    x − K Hᴴ u,   where (H K Hᴴ + N) u = Hx + e,

has mean 0 and the posterior covariance K − K Hᴴ (H K Hᴴ + N)⁻¹ H K.

Reference: Wilson et al., "Pathwise Conditioning of Gaussian Processes", 2021, and the authors'
overview at https://github.com/j-wilson/GPflowSampling.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import krylov
from jaxdiag._solvers.krylov import Plan, System
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

# A second solve runs if the first one's residual exceeds this fraction of an observed entry's
# estimated size in the result.
_LARGEST_RESIDUAL = 3e-3


class Model(NamedTuple):
    prior: Program
    observe: Program
    adjoint: Program
    noise: PyTree

    def variances(self) -> PyTree:
        return failures.nan_if_negative(self.noise, "noise")


class Direct(NamedTuple):
    """A solve with H K Hᴴ + N by its factorization, and its validity if that is traced."""

    solve: Matvec
    is_valid: jax.Array | None


class _Refinement(NamedTuple):
    x: Vector
    errors: Vector
    # A pass solves only if some entry of Hx + errors is at least this large.
    tolerance: Vector


def condition(model: Model, plan: Plan, direct: Direct | None, x: PyTree, errors: PyTree) -> PyTree:
    """x − K Hᴴ (H K Hᴴ + N)⁻¹ (Hx + errors). `None` stands for no errors."""
    noise = Vector(model.variances())
    solve = _solver(model, plan, direct, noise)
    if errors is None:
        errors, deviations = trees.zeros(model.observe.result_specs), trees.zeros(noise)
    else:
        deviations = noise.map(jnp.sqrt)

    def correct(last: _Refinement, _: None) -> tuple[_Refinement, None]:
        residual = Vector(model.observe(last.x.tree)) + last.errors
        is_large = residual.map(lambda r, tolerance: ~(jnp.abs(r) < tolerance), last.tolerance)
        u = Vector(solve((residual * trees.any_true(is_large)).tree))
        x = last.x - Vector(model.prior(model.adjoint(u.tree)))
        observed_sizes = deviations + noise * trees.largest(u)
        tolerance = lax.stop_gradient(_LARGEST_RESIDUAL * observed_sizes)
        return _Refinement(x, last.errors - noise * u, tolerance), None

    # The second pass is a step of iterative refinement: after the first, Hx + errors is the solve's
    # residual. Where the noise is small, so is the result, and that residual could swamp it.
    end, _ = lax.scan(correct, _Refinement(Vector(x), Vector(errors), trees.zeros(noise)), length=2)
    return end.x.tree


def _solver(model: Model, plan: Plan, direct: Direct | None, noise: Vector) -> Matvec:
    """b ↦ (H K Hᴴ + N)⁻¹ b, by the factorization if that is valid, and otherwise by CG."""
    iterate = _conjugate_gradients(model, plan, noise)
    if direct is None:
        return iterate
    if direct.is_valid is None:
        return direct.solve
    return functools.partial(lax.cond, direct.is_valid, direct.solve, iterate)


def _conjugate_gradients(model: Model, plan: Plan, noise: Vector) -> Matvec:
    """CG on the system, scaled symmetrically by an estimate of its diagonal.

    Otherwise a very noisy observation would dominate the residual's norm, and CG would stop before
    fitting the others.
    """

    def observed_covariance(y: Vector) -> Vector:
        return Vector(model.observe(model.prior(model.adjoint(y.tree))))

    probe = Vector(hashing.test_vector(model.observe.result_specs))
    typical = jnp.abs(trees.dot(probe, observed_covariance(probe)) / trees.dot(probe, probe))
    scales = lax.stop_gradient(noise + typical).map(jnp.sqrt).map(trees.reciprocal)

    def scaled_system(vector: PyTree) -> PyTree:
        y = scales * Vector(vector)
        return (scales * (observed_covariance(y) + noise * y)).tree

    def solve(b: PyTree) -> PyTree:
        u = krylov.linear_solve(plan, System(scaled_system), None, (scales * Vector(b)).tree)
        return (scales * Vector(u)).tree

    return solve
