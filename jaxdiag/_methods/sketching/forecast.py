"""Predicts from the first half of the products whether XDiag will be the most accurate method.

Hutchinson's estimator, XNysDiag and XDiag all average diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ)ωᵢ, for different
approximations Âᵢ of A. Each has a matrix B = root rootᴴ such that

    (A − Âᵢ) ωᵢ = Y B eᵢ / Bᵢᵢ.

So their residuals can all be computed from the sketch Y = AΩ, and their variances can be compared
before any product with the adjoint. The rule is jaxdiag's own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._methods.sketching.nystrom import ridge_range
from jaxdiag._methods.sketching.sketch import Columns, Count

# The Nyström method searches for its ridge. The forecast factorizes once, so it takes the ridge
# that four doublings would reach.
_RIDGE_MARGIN = 16
# A variance computed as the difference of two sums is not resolved below this fraction of them,
# which is about 8 eps in float32.
_LEAST_FRACTION = 1e-6
# About how many rows are sampled to find the fraction of a residual that lies on the diagonal. That
# is a ratio of two sums over the rows, which so many give to about 1%.
_SAMPLED_ROWS = 2**14
# An error below this many eps times Hutchinson's error counts as rounding. The ridge alone leaves
# tens of eps, and this is a margin above that.
_EXACT_UNITS = 1e3


def prefers_adjoint(columns: Columns, basis: Basis, count: Count, *, may_be_psd: bool) -> jax.Array:
    """Whether the second half of the budget should go to Z = AᴴQ rather than to more probes."""
    nystrom_root, is_hermitian = _nystrom_root(columns)
    identity = np.eye(len(nystrom_root), dtype=nystrom_root.dtype)

    # Four estimators are evaluated together, as one batch. The Nyström root is triangular, so its
    # leading columns are the root for the first half of the probes.
    roots = jnp.stack([nystrom_root, nystrom_root, basis.r_inverse, identity])
    counts = jnp.right_shift(count, np.array([1, 0, 0, 0], np.int32)).astype(columns.scale.dtype)
    half_nystrom, nystrom, xdiag, hutchinson = _variances(columns, basis, roots, counts)

    # The adjoint would leave XDiag's variance as it is computed here. Twice the probes would halve
    # Hutchinson's. Nyström's is assumed to fall as it did in the last doubling, and at least by 2.
    final_hutchinson = hutchinson / 2
    final_nystrom = nystrom * jnp.fmin(nystrom / half_nystrom, 0.5)
    final_nystrom = jnp.where(is_hermitian & may_be_psd, final_nystrom, jnp.inf)

    # At the level of rounding the predictions mean nothing. Nyström is then preferred, because its
    # result has less rounding error.
    is_nystrom_exact = final_nystrom < hutchinson * (_EXACT_UNITS * trees.eps(hutchinson)) ** 2
    return (xdiag < jnp.fmin(final_nystrom, final_hutchinson)) & ~is_nystrom_exact


def _nystrom_root(columns: Columns) -> tuple[jax.Array, jax.Array]:
    """C⁻¹ for ΩᴴY = CᴴC, which is NaN unless that is positive definite; and if it is Hermitian."""
    core = columns.with_probes(columns.y)
    core = core * columns.used[:, None].astype(core.dtype)
    least_ridge, largest_ridge = ridge_range(core)
    triangle = jax.scipy.linalg.cholesky(factorizations.shifted(core, _RIDGE_MARGIN * least_ridge))
    return factorizations.triangular_inverse(triangle), largest_ridge > 0


def _variances(columns: Columns, basis: Basis, roots: jax.Array, counts: jax.Array) -> jax.Array:
    """The variance of each estimator, summed over the entries.

    Estimator c has the root `roots[c]`, and uses the first `counts[c]` probes.
    """
    numbers = np.arange(roots.shape[-1], dtype=counts.dtype)
    roots = jnp.where(numbers[None, None] < counts[:, None, None], roots, 0)
    b_transposed = jnp.einsum("cij,ckj->cik", roots.conj(), roots, precision="highest")
    b_diagonal = jnp.diagonal(b_transposed, axis1=1, axis2=2)[:, :, None]
    # Y = QR, so row i holds the coordinates of residual i in the basis Q.
    residuals = stacks.matmul(trees.quotient(b_transposed, b_diagonal), basis.r.T)

    omega, q = stacks.thinned((Vector(columns.omega), Vector(basis.q)), _SAMPLED_ROWS)

    def off_diagonal_fraction(residual: jax.Array, count: jax.Array) -> jax.Array:
        # The diagonal of A − Âᵢ gives the mean of the samples and adds no variance, so only a
        # fraction of the residuals' squared norm counts.
        samples = omega * (q @ residual.T)
        of_mean = trees.total(samples.map(lambda leaf: leaf.sum(0)).abs_squared())
        of_all = count * trees.total(samples.abs_squared())
        return jnp.fmax(1 - of_mean / of_all, _LEAST_FRACTION)

    squared_norms = trees.abs_squared(residuals).sum((1, 2))
    fractions = jax.vmap(off_diagonal_fraction)(residuals, counts)
    return squared_norms * fractions / (counts * (counts - 1))
