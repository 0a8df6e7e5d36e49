"""Matheron's rule: turns a sample of a Gaussian prior into a sample of the posterior.

Let K be the prior covariance, H the observation operator, and N the diagonal covariance of the
observation errors. If x ~ Normal(0, K) and e ~ Normal(0, N), then

    x − K Hᴴ u,   where (H K Hᴴ + N) u = Hx + e,

has mean 0 and the posterior covariance K − K Hᴴ (H K Hᴴ + N)⁻¹ H K.

Reference: Wilson et al., "Pathwise Conditioning of Gaussian Processes", 2021, and the authors'
overview at https://github.com/j-wilson/GPflowSampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import Matvec, PyTree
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


def condition(model: Model, plan: Plan, direct: Direct | None, x: PyTree, errors: PyTree) -> PyTree:
    """x − K Hᴴ (H K Hᴴ + N)⁻¹ (Hx + errors). `None` stands for no errors."""
    noise, observations = model.variances(), model.observe.result_specs

    def observed_covariance(y: PyTree) -> PyTree:
        return model.observe(model.prior(model.adjoint(y)))

    # Scale the system symmetrically by an estimate of its diagonal. Otherwise a very noisy
    # observation would dominate the residual's norm, and CG would stop before fitting the others.
    probe = hashing.test_vector(observations)
    typical = jnp.abs(trees.dot(probe, observed_covariance(probe)) / trees.dot(probe, probe))
    scales = jax.tree.map(
        lambda n: trees.reciprocal(jnp.sqrt(lax.stop_gradient(n + typical))), noise
    )

    def system(y: PyTree) -> PyTree:
        y = trees.times(scales, y)
        return trees.times(scales, trees.add(observed_covariance(y), trees.times(noise, y)))

    def iterate(b: PyTree) -> PyTree:
        u = krylov.linear_solve(plan, System(system), None, trees.times(scales, b))
        return trees.times(scales, u)

    def solve(b: PyTree) -> PyTree:
        if direct is None:
            return iterate(b)
        if direct.is_valid is None:
            return direct.solve(b)
        return lax.cond(direct.is_valid, direct.solve, iterate, b)

    def correct(state: tuple[PyTree, ...], _: None) -> tuple[tuple[PyTree, ...], None]:
        x, errors, tolerance = state
        residual = trees.add(model.observe(x), errors)
        excess = jax.tree.map(lambda r, tol: ~(jnp.abs(r) < tol), residual, tolerance)
        u = solve(trees.multiply(residual, trees.any_true(excess)))
        spread = trees.add(floor, trees.multiply(noise, trees.largest(u)))
        return (
            trees.subtract(x, model.prior(model.adjoint(u))),
            trees.subtract(errors, trees.times(noise, u)),
            lax.stop_gradient(trees.multiply(spread, _LARGEST_RESIDUAL)),
        ), None

    floor = trees.zeros(noise) if errors is None else jax.tree.map(jnp.sqrt, noise)
    start = x, trees.zeros(observations) if errors is None else errors, trees.zeros(noise)
    # The second pass is a step of iterative refinement: after the first, Hx + errors is the solve's
    # residual. Where the noise is small, so is the result, and that residual could swamp it.
    return lax.scan(correct, start, length=2)[0][0]
