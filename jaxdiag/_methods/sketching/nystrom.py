"""The Nyström approximation of a positive semidefinite A, and its leave-one-out downdates.

With the sketch Y = AΩ and the Cholesky factorization ΩᴴY = CᴴC of the core matrix,

    Â = Y (ΩᴴY)⁻¹ Yᴴ = F Fᴴ,    F = Y C⁻¹.

Leaving out probe i gives Âᵢ = F (I − sᵢ sᵢᴴ) Fᴴ, where the downdate vector sᵢ is column i of C⁻ᴴ,
normalized. So all Âᵢ follow from one m-by-m factorization, as in XNysTrace: Epperly, Tropp and
Webber (2024), https://arxiv.org/abs/2301.07825
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cholesky

from jaxdiag._arrays import trees
from jaxdiag._methods.sketching import factorizations

# Asymmetry or negative eigenvalues up to this fraction of ‖ΩᴴAΩ‖_F are attributed to inexact
# products. Beyond it, A is taken not to be positive semidefinite. It lies just above the eps of
# bfloat16, the coarsest arithmetic that a product may use.
_LARGEST_DEFECT = 1e-2


class Nystrom(NamedTuple):
    """With F = Y root and dᵢ = F sᵢ: Âᵢ = F Fᴴ − dᵢ dᵢᴴ, and (A − Âᵢ) ωᵢ = hᵢ dᵢ."""

    root: jax.Array  # C⁻¹
    s: jax.Array  # the downdate vectors, as columns
    h: jax.Array
    # Whether ΩᴴAΩ is positive semidefinite. If not, the other fields are meaningless.
    is_psd: jax.Array


def nystrom(core: jax.Array, used: jax.Array) -> Nystrom:
    """Factors `core` = ΩᴴY, ignoring the rows and columns where `used` is 0."""
    used = used.astype(core.dtype)
    triangle, is_psd, _ = _least_shifted_cholesky(core * used[:, None] * used[None])
    identity = np.eye(len(core), dtype=core.dtype)
    root = jnp.where(is_psd, factorizations.triangular_inverse(triangle), identity) * used[:, None]
    s, h = factorizations.downdate_vectors(root)
    return Nystrom(root, s, h, is_psd)


def ridge_range(core: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least and the largest ridge for `core` = ΩᴴAΩ, with AΩ scaled to entries of about 1.

    The least is the noise in the eigenvalues, estimated from rounding and from the asymmetry of
    `core`. The largest is 0 if `core` is too far from Hermitian.
    """
    # The floor gives a zero matrix a ridge too.
    size = jnp.maximum(factorizations.frobenius(core), 1)
    asymmetry = factorizations.frobenius(core - core.conj().T)
    # Noise in every entry of an m-by-m matrix has a 2-norm of about its Frobenius norm over √m.
    least = trees.eps(core) * size / 4 + asymmetry / len(core) ** 0.5
    largest = _LARGEST_DEFECT * size
    return least, jnp.where(asymmetry < largest, largest, 0)


class _Attempt(NamedTuple):
    triangle: Any
    successes_in_a_row: jax.Array
    ridge: jax.Array


@jax.custom_jvp
def _least_shifted_cholesky(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The Cholesky factor of `core` + ridge·I, whether it succeeded, and the ridge.

    The ridge starts at the noise level and doubles until two factorizations in a row succeed. The
    second is kept, because the first may be nearly singular.
    """
    least_ridge, largest_ridge = ridge_range(core)

    def goes_on(last: _Attempt) -> jax.Array:
        return (last.successes_in_a_row < 2) & (last.ridge < largest_ridge)

    def attempt(last: _Attempt) -> _Attempt:
        ridge = 2 * last.ridge
        triangle = cholesky(factorizations.shifted(_hermitian_part(core), ridge))
        has_failed = jnp.isnan(triangle[-1, -1])
        return _Attempt(triangle, jnp.where(has_failed, 0, last.successes_in_a_row + 1), ridge)

    start = _Attempt(np.eye(len(core), dtype=core.dtype), jnp.int32(0), least_ridge / 2)
    last = jax.lax.while_loop(goes_on, attempt, start)
    return last.triangle, last.successes_in_a_row == 2, last.ridge


@_least_shifted_cholesky.defjvp
def _least_shifted_cholesky_jvp(primals: Any, tangents: Any) -> Any:
    """Holds the ridge fixed, since the loop that finds it has no reverse-mode derivative."""
    _, is_psd, ridge = _least_shifted_cholesky(jax.lax.stop_gradient(primals[0]))

    def factor(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        hermitian = jnp.where(is_psd, _hermitian_part(core), 0)
        return cholesky(factorizations.shifted(hermitian, ridge)), is_psd, ridge

    return jax.jvp(factor, primals, tangents)


def _hermitian_part(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.conj().T) / 2
