"""A Gaussian posterior's variances from the Cholesky factor of the observations' covariance.

    H K Hᴴ + N = L Lᴴ,    V = L⁻¹ H K,    variances = diag(K) − the squared column norms of V.

The subtraction cancels where the noise is small. Entry i is a quadratic form in the weights
aᵢ = L⁻ᴴ V eᵢ, so rounding errors of relative size eps in K and L change it by about
eps · (√Kᵢᵢ + ‖√diag(LLᴴ) ⊙ aᵢ‖)².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.loop import vmap
from jaxdiag._solvers.gaussian import Model
from jaxdiag._tracing.program import Program

# A variance this many errors below zero is no rounding: the prior is not positive semidefinite.
_CLEARLY_NEGATIVE = 16
_LARGEST_ASYMMETRY = 1e-3
_CHUNK = 256


class Factorization(NamedTuple):
    lower: jax.Array  # L, or the identity if the factorization failed
    variances: PyTree
    errors: PyTree
    is_valid: jax.Array

    def solve(self, b: PyTree) -> PyTree:
        """(H K Hᴴ + N)⁻¹ b."""
        flat, unravel = ravel_pytree(b)
        return unravel(cho_solve((self.lower, True), flat))


def factorize(model: Model, diagonal: Program, dense: jax.Array | None) -> Factorization:
    """`diagonal` is the prior's. If `dense` holds the whole prior, H is applied to its columns."""
    (states,), readings = model.prior.argument_specs, model.observe.result_specs
    dtype, count = trees.common_dtype(states), trees.size(readings)

    def observed(x: PyTree) -> jax.Array:
        return ravel_pytree(model.observe(x))[0]

    def column(number: jax.Array) -> PyTree:
        return model.prior(model.adjoint(trees.cast_like(basis_vector(readings, number), readings)))

    # The columns of K Hᴴ.
    if dense is None:
        cross = vmap(column, jnp.arange(count, dtype=jnp.int32), min(count, _CHUNK))
    else:
        cross = vmap(observed, dense.astype(dtype).conj()).T.conj()
    noise = ravel_pytree(trees.times(model.variances(), trees.ones(readings)))[0]
    covariance = vmap(observed, cross).T + jnp.diag(noise)

    # A factorization that fails would spoil the derivatives of whatever replaces it.
    fixed = lax.stop_gradient(covariance)
    is_valid = jnp.isfinite(jnp.linalg.cholesky(fixed)).all()
    is_valid &= trees.norm(fixed - fixed.conj().T) <= _LARGEST_ASYMMETRY * trees.norm(fixed)
    lower = jnp.linalg.cholesky(jnp.where(is_valid, covariance, jnp.eye(count, dtype=dtype)))
    deviations = jnp.sqrt(jnp.abs(jnp.diagonal(fixed))).astype(dtype)
    eps = trees.eps(states)

    def of_leaf(prior: jax.Array, cross: jax.Array) -> tuple[jax.Array, jax.Array]:
        v = solve_triangular(lower, cross.reshape(count, -1).conj(), lower=True)
        weights = solve_triangular(*lax.stop_gradient((lower, v)), lower=True, trans="C")
        explained = trees.abs_squared(v).sum(0).reshape(prior.shape)
        # A weight is a ratio of two units, so it is scaled before it is squared.
        spread = trees.abs_squared(deviations[:, None] * weights).sum(0).reshape(prior.shape)
        error = eps * (jnp.sqrt(jnp.abs(lax.stop_gradient(prior))) + jnp.sqrt(spread)) ** 2
        return prior.real - explained, error

    variances, errors = trees.unzip(of_leaf, stacks.in_dtype(diagonal(), dtype), cross)
    fits = jax.tree.map(lambda x, error: x >= -_CLEARLY_NEGATIVE * error, variances, errors)
    # What clipping hides is at least as large as the error.
    errors = jax.tree.map(
        lambda x, error: jnp.maximum(error, -lax.stop_gradient(x)), variances, errors
    )
    variances = jax.tree.map(lambda x: jnp.maximum(x, 0).astype(dtype), variances)
    return Factorization(lower, variances, errors, is_valid & trees.all_true(fits))
