"""Solves exactly for a few entries of a positive definite S, by block elimination.

Split the entries into a block B and the rest R. For any basis U of the vectors on B, at one solve
for each of its columns,

    Z = U − S_RR⁻¹ (SU)_R,    S⁻¹ = Z (Zᵀ S Z)⁻¹ Zᵀ + S_RR⁻¹,

where the last term is zero outside R. So the variances on B are exact, and an intercept's
confounding with the other effects is gone from the solves that remain.

Zᵀ S Z is the Schur complement. Taken from fresh products, its error is of second order in that of
the solves. U is chosen with Uᵀ S U = I, so that collinear entries of B do not amplify that error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.inverses.restriction import LargeLeaves, Restriction
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.loop import Loop
from jaxdiag._solvers import breakdown, cholesky
from jaxdiag._solvers.krylov import Plan
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing, lookups

# These products take no solve, and rank the rows' norms to within about an eighth.
_PRODUCTS_TO_RANK = 32
# In eps: an eigenvalue of a Gram matrix below this cannot be told from zero.
_LEAST_EIGENVALUE = 4
_CLEARLY_NEGATIVE = 1024
# In eps: a product with S may sum over a whole data set. This is an allowance, not a bound.
_ROUNDING_UNITS = 64
# One repeat shows the rounding only roughly, so it counts so many times.
_NOISE_COUNTED = 2


class Block(NamedTuple):
    # The columns of a T with T Tᵀ = Z (Zᵀ S Z)⁻¹ Zᵀ. They are NaN if S is not positive definite.
    factor: Stack
    # That of a variance from T.
    relative_error: jax.Array


def choose(large: LargeLeaves, required: tuple[int, ...], count: int, loop: Loop) -> jax.Array:
    """The numbers of `count` entries: the `required` ones, then the most strongly coupled."""
    given = np.array(required, np.int32)
    if len(given) == count:
        return jnp.asarray(given)
    S = lax.stop_gradient(large.product)
    (like,) = S.argument_specs

    def off_diagonal_squares(number: jax.Array) -> PyTree:
        v = hashing.test_vector(like, number)
        return ((Vector(S(v)) - Vector(v)) ** 2).tree

    couplings = cholesky.flat(large.embed(loop.sum(off_diagonal_squares, _PRODUCTS_TO_RANK)))
    _, strongest = lax.top_k(couplings.at[given].set(-1), count - len(given))
    return jnp.concatenate([given, strongest])


def eliminate(S: Program, numbers: jax.Array, S_RR: Restriction, plan: Plan, loop: Loop) -> Block:
    """Spends a solve on each of the entries with these `numbers`."""
    (like,) = S.argument_specs
    eps = trees.eps(like)
    times_S = staging.stage(trace(lambda v: S(v, binder=lookups.bind), like))
    units = jax.vmap(lambda number: trees.cast_like(basis_vector(like, number), like))(numbers)
    columns = loop.map_over(times_S, units)

    # The result is the same for any basis, so the choice of this one needs no derivative.
    S_BB = lax.stop_gradient(stacks.inner(units, columns))
    # If the scales were estimated, the diagonal of S is not quite one.
    scales = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(S_BB)), eps))
    values, vectors = jnp.linalg.eigh(scales[:, None] * S_BB * scales[None])
    basis = scales[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), eps))[None]

    def eliminated(coefficients: jax.Array) -> PyTree:
        u, Su = Vector(units) @ coefficients, Vector(columns) @ coefficients
        return (u - Vector(S_RR.solve(plan, Su.tree))).tree

    Z = loop.map_over(eliminated, basis.T)

    def column_of_schur(index: jax.Array) -> jax.Array:
        """The second half repeats the first with a multiple of Z, to measure the rounding."""
        is_repeat, number = jnp.divmod(index, len(numbers))
        multiple = jnp.where(is_repeat, 0.7, 1.0)
        z = multiple * Vector(trees.take(Z, number))
        return stacks.inner(Z, times_S(z.tree)) / multiple

    schur, repeated = jnp.split(loop.map(column_of_schur, 2 * len(numbers)), 2)
    inverse = solve_triangular(
        jnp.linalg.cholesky(schur), jnp.eye(len(schur), dtype=schur.dtype), lower=True
    )

    schur_values, schur_vectors = jnp.linalg.eigh(lax.stop_gradient(schur))
    least = jnp.minimum(values[0], schur_values[0])
    # A solve that failed has told its own cause.
    has_failed = least < _LEAST_EIGENVALUE * eps
    is_negative = least < -_CLEARLY_NEGATIVE * eps
    direction = stacks.combine(lax.stop_gradient(Z), schur_vectors[:, 0])
    breakdown.explain(breakdown.Breakdown(has_failed, is_negative, direction))

    # The solves' errors enter Z directly. Their squares and the rounding enter the Schur
    # complement, whose smallest eigenvalue amplifies them.
    noise = stacks.matmul(inverse, stacks.matmul(schur - repeated, inverse.T))
    relative_error = _NOISE_COUNTED * trees.largest(noise) + (plan.rtol**2 + eps) / schur_values[0]
    relative_error += plan.rtol + _ROUNDING_UNITS * eps * lax.rsqrt(schur_values[0])
    return Block(trees.nan_unless(~has_failed, stacks.combine(Z, inverse.T)), relative_error)
