"""Predicts from the first half of the products whether XDiag will be the most accurate method.

Hutchinson's estimator, XNysDiag and XDiag all average diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ)ωᵢ, for different
approximations Âᵢ of A. Their residuals (A − Âᵢ)ωᵢ can all be computed from the sketch Y = AΩ, so
their variances can be compared before any product with the adjoint. The rule is jaxdiag's own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._methods.sketching.nystrom import noise_of
from jaxdiag._methods.sketching.sketch import Columns, Count

# A variance computed as the difference of two sums is not resolved below this fraction of them.
_ROUNDING = 1e-6
# How many rows are sampled to estimate the fraction of a residual that lies on the diagonal.
_SAMPLED_ROWS = 2**13
# An error below this many eps times Hutchinson's error counts as rounding error.
_EXACT_UNITS = 1e3


def prefers_adjoint(columns: Columns, basis: Basis, count: Count, *, may_be_psd: bool) -> jax.Array:
    """Whether the second half of the budget should go to Z = AᴴQ rather than to more probes.

    Four choices of Âᵢ are evaluated together, in this order: Nyström from half of the `count`
    probes, Nyström from all of them, XDiag's projection, and zero (Hutchinson). Each has a matrix
    B = root rootᴴ such that (A − Âᵢ)ωᵢ = Y B eᵢ / Bᵢᵢ.
    """
    core = columns.with_probes(columns.y) * columns.used[:, None].astype(basis.r_inverse.dtype)
    noise, most = noise_of(core)
    root = factorizations.triangular_inverse(
        jax.scipy.linalg.cholesky(factorizations.shifted(core, 16 * noise))
    )
    # The inverse Cholesky factor is triangular, so its leading columns are the factor for the first
    # half of the probes.
    roots = jnp.stack([root, root, basis.r_inverse, np.eye(len(core), dtype=core.dtype)])
    counts = jnp.right_shift(count, np.array([1, 0, 0, 0], np.int32)).astype(columns.scale.dtype)
    roots = jnp.where(
        np.arange(len(core), dtype=counts.dtype)[None, None] < counts[:, None, None], roots, 0
    )
    duals = jnp.einsum("cij,ckj->cik", roots.conj(), roots, precision="highest")
    lengths = jnp.diagonal(duals, axis1=1, axis2=2)[:, :, None]
    # Row i holds the coordinates of residual i in the basis Q.
    residuals = stacks.matmul(trees.quotient(duals, lengths), basis.r.T)

    # The diagonal of A − Âᵢ gives the mean of the samples and adds no variance, so only a fraction
    # of the residuals' squared norm counts.
    omega, vectors = stacks.thinned((columns.omega, basis.q), 2 * _SAMPLED_ROWS)

    def variance_fraction(residual: jax.Array, count: jax.Array) -> jax.Array:
        samples = trees.conj_multiply(omega, stacks.combine(vectors, residual.T))
        of_sums = trees.total(jax.tree.map(lambda x: trees.abs_squared(x.sum(0)), samples))
        of_all = trees.total(jax.tree.map(trees.abs_squared, samples))
        return jnp.fmax(1 - of_sums / (count * of_all), _ROUNDING)

    squares = trees.abs_squared(residuals).sum((1, 2)) * jax.vmap(variance_fraction)(
        residuals, counts
    )
    earlier, now, deflated, plain = squares / (counts * (counts - 1))
    # More probes would halve Hutchinson's variance. Nyström's is assumed to fall by the same factor
    # as in the last doubling, and at least by 2.
    nystrom = jnp.where((most > 0) & may_be_psd, now * jnp.fmin(now / earlier, 0.5), jnp.inf)
    # At the level of rounding the predictions mean nothing. Nyström is then preferred, because its
    # result has less rounding error.
    is_exact = nystrom < plain * (_EXACT_UNITS * trees.eps(plain)) ** 2
    return (deflated < jnp.fmin(nystrom, plain / 2)) & ~is_exact
