"""Stores a positive definite matrix, scales it to a unit diagonal, and factorizes it.

    S = D^(−½) A D^(−½) = L Lᴴ,    F = D^(−½) L⁻ᴴ,    A⁻¹ = F Fᴴ.

Storing and factorizing both round, so F belongs to a nearby matrix A + E. A few more products
measure what that does. For white noise g, the sample h = Fg has the covariance F Fᴴ, and

    c = h − F Fᴴ A h = F Fᴴ E h.

To first order the error of F Fᴴ is the mean of c hᴴ. So that of a variance is at most the product
of the root mean squares of h and c in its entry, and the same holds for any linear function of h.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._solvers.breakdown import X64_ADVICE
from jaxdiag._solvers.krylov import tied
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

# They find an error's size to within about a quarter.
_NUM_SAMPLES = 8
# A singular matrix that rounding has made positive has relative errors near 1.
_LARGEST_RELATIVE_ERROR = 0.03
_LARGEST_ASYMMETRY = 1e-3

_FAILED = (
    "The result is NaN because the Cholesky factorization of `inverse`'s `A` failed, or left "
    "errors above 3%. `A` is not symmetric and positive definite, or is singular to within "
    f"rounding. If float32 is too coarse for it, {X64_ADVICE}."
)


class Factorization(NamedTuple):
    """Its arrays number the entries of all leaves in order."""

    factor: jax.Array  # F
    diagonal: jax.Array  # D
    # The vectors c, as rows.
    corrections: jax.Array
    is_valid: jax.Array

    def checked_factor(self) -> jax.Array:
        """F, or NaN with a warning."""
        return failures.nan_unless(jnp.all(self.is_valid), self.factor, _FAILED)


def flat(vector: PyTree) -> jax.Array:
    return ravel_pytree(sharding.replicate(vector))[0]


def shaped(vector: jax.Array, like: PyTree) -> PyTree:
    """The inverse of `flat`."""
    return jax.tree.map(trees.conform, trees.split_like(vector, like), like)


def factorize(product: Program, *, chunk_size: int | None = None) -> Factorization:
    """`product` takes and returns one dtype, of at least 32 bits."""
    (like,) = product.argument_specs
    size, dtype = trees.size(like), trees.common_dtype(like)
    sampler = Sampler.without_probes(product, chunk_size)

    def times(vector: jax.Array) -> jax.Array:
        return flat(sampler.matvec(shaped(vector, like)))

    numbers = jnp.arange(size, dtype=jnp.int32)
    # A gradient repeats each product, since it could not store the insides of all of them.
    column = jax.checkpoint(lambda j: times(numbers == j), prevent_cse=False)
    matrix = sampler.map(column, size).T
    diagonal = lax.stop_gradient(jnp.diagonal(matrix).real)
    scales = lax.rsqrt(diagonal).astype(dtype)
    scaled = scales[:, None] * matrix * scales[None]
    lower = lax.linalg.cholesky(scaled)
    identity = trees.conform(jnp.eye(size, dtype=dtype), lower)
    factor = scales[:, None] * lax.linalg.triangular_solve(
        lower, identity, left_side=True, lower=True, transpose_a=True, conjugate_a=True
    )

    F, S = lax.stop_gradient((factor, scaled))
    noise = 12**0.5 * hashing.test_vector(jax.ShapeDtypeStruct((_NUM_SAMPLES, size), dtype))
    samples = stacks.matmul(noise, F.T)
    products = lax.stop_gradient(sampler.map_over(times, samples))
    corrections = stacks.matmul(noise - stacks.matmul(products, F.conj()), F.T)

    # Both are compared in the units of S, in which no square overflows.
    error_sq = trees.abs_squared(corrections / scales[None]).mean(0)
    variances = trees.abs_squared(F / scales[:, None]).sum(1)
    is_accurate = jnp.all(error_sq <= _LARGEST_RELATIVE_ERROR**2 * variances)
    is_symmetric = jnp.all(jnp.abs(S - S.conj().T) <= _LARGEST_ASYMMETRY)
    return Factorization(factor, diagonal, corrections, is_accurate & is_symmetric)


def solve(factorization: Factorization, product: Program, b: PyTree) -> PyTree:
    """A⁻¹ b, differentiated implicitly through `product`, as an iterative solve is."""
    factorization = lax.stop_gradient(factorization)

    def direct(b: PyTree) -> PyTree:
        F = factorization.checked_factor()
        return shaped(stacks.matmul(F, stacks.matmul(flat(b), F.conj())), b)

    return lax.custom_linear_solve(
        lambda v: tied(product(v)),
        tied(b),
        lambda _, b: direct(b),
        lambda _, b: trees.conj(direct(trees.conj(b))),
        symmetric=not trees.is_complex(b),
    )
