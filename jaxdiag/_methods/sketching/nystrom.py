"""The Nyström approximation of a positive semidefinite A, and its leave-one-out downdates.

With the sketch Y = AΩ and the Cholesky factorization ΩᴴY = CᴴC,

    Â = Y (ΩᴴY)⁻¹ Yᴴ = F Fᴴ,    F = Y C⁻¹.

Leaving out probe i gives Âᵢ = F (I − sᵢ sᵢᴴ) Fᴴ, where the downdate vector sᵢ is column i of C⁻ᴴ,
normalized. So all Âᵢ follow from one m-by-m factorization, as in XNysTrace: Epperly, Tropp and
Webber (2024), https://arxiv.org/abs/2301.07825
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import downdate_vectors

# Asymmetry or negative eigenvalues up to this fraction of ‖ΩᴴAΩ‖_F are attributed to inexact
# products. Beyond it, A is taken not to be positive semidefinite.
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
    triangle, is_psd = _least_shifted_cholesky(core * used[:, None] * used[None])[:2]
    root = jnp.where(
        is_psd, factorizations.triangular_inverse(triangle), np.eye(len(core), dtype=core.dtype)
    )
    root = root * used[:, None]
    return Nystrom(root, *downdate_vectors(root), is_psd)


def noise_of(core: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The noise in the eigenvalues of `core` = ΩᴴAΩ, and the largest ridge that is acceptable.

    The noise is estimated from rounding and from the asymmetry of `core`. The largest ridge is 0 if
    `core` is too far from Hermitian.
    """
    size, asymmetry = map(factorizations.frobenius, (core, core - core.conj().T))
    size = jnp.maximum(size, 1)
    noise = trees.eps(core) * size / 4 + asymmetry / len(core) ** 0.5
    return noise, jnp.where(asymmetry < _LARGEST_DEFECT * size, _LARGEST_DEFECT * size, 0)


@jax.custom_jvp
def _least_shifted_cholesky(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The Cholesky factor of `core` + ridge·I, whether it succeeded, and the ridge.

    The ridge starts at the noise level and doubles until two factorizations in a row succeed. The
    second is kept, because the first may be nearly singular.
    """
    noise, most = noise_of(core)

    def attempt(state: Any) -> Any:
        _, successes, ridge = state
        shifted = factorizations.shifted((core + core.conj().T) / 2, 2 * ridge)
        triangle = jax.scipy.linalg.cholesky(shifted)
        return triangle, jnp.where(jnp.isnan(triangle[-1, -1]), 0, successes + 1), 2 * ridge

    start: Any = np.eye(len(core), dtype=core.dtype), jnp.int32(0), noise / 2
    triangle, successes, ridge = jax.lax.while_loop(
        lambda state: (state[1] < 2) & (state[2] < most), attempt, start
    )
    return triangle, successes == 2, ridge


@_least_shifted_cholesky.defjvp
def _least_shifted_cholesky_jvp(primals: Any, tangents: Any) -> Any:
    """Holds the ridge fixed, since the loop that finds it has no reverse-mode derivative."""
    _, is_psd, ridge = _least_shifted_cholesky(jax.lax.stop_gradient(primals[0]))

    def factor(core: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        hermitian = jnp.where(is_psd, (core + core.conj().T) / 2, 0)
        return jax.scipy.linalg.cholesky(factorizations.shifted(hermitian, ridge)), is_psd, ridge

    return jax.jvp(factor, primals, tangents)
