"""A matrix that must be symmetric, and is not, gives no number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, with_spectrum
from scipy.sparse.linalg import aslinearoperator

import jaxdiag as jd
from jaxdiag.operators import from_factor, from_function, from_matrix, inverse, posterior, sandwich

N = 40
POINTS = np.linspace(0, 1, N, dtype=np.float32)
K = np.exp(-abs(POINTS[:, None] - POINTS) / 0.3)
L = np.linalg.cholesky(K)


def observe(v):
    return v[::20]


def promised(matrix):
    return from_function(lambda v: matrix @ v, np.zeros(N, matrix.dtype), psd=True)


def with_one_wrong_entry():
    matrix = K.copy()
    matrix[3, 7] = 0
    return matrix


PRIORS = {
    "Cholesky factor": lambda: L,
    "one wrong entry": with_one_wrong_entry,
    "sparse triangle": lambda: scipy.sparse.csr_array(np.tril(K)),
    "tiny units": lambda: 1e-24 * L,
    "function": lambda: lambda v: L @ v,
    "function in huge units": lambda: lambda v: 1e24 * (L @ v),
    "SciPy operator": lambda: aslinearoperator(L),
    "false promise": lambda: promised(L),
    "sum": lambda: from_matrix(K) + L,
    "inverse": lambda: inverse(np.eye(N) + 0.1 * np.eye(N, k=1), psd=True),
    "complex symmetric": lambda: promised((K * (1 + 1j)).astype(np.complex64)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_that_is_not_symmetric_is_refused(name):
    with pytest.raises(ValueError, match=r"`prior` is not symmetric.*from_factor"):
        posterior(PRIORS[name](), observe, 0.01, like=N)


@pytest.mark.slow
def test_a_traced_prior_gives_nan_only_if_it_is_not_symmetric():
    @jax.jit
    def variances(prior):
        return jd.diag_estimate(posterior(prior, observe, 0.01), KEY, 8, method=jd.Auto())

    gains = np.linalg.solve(K[::20, ::20] + 0.01 * np.eye(2), K[::20])
    np.testing.assert_allclose(variances(K), np.diag(K - K[:, ::20] @ gains), 1e-3)
    assert np.isnan(variances(L)).all()


@pytest.mark.slow
def test_rounding_is_no_asymmetry():
    computed = np.asarray(jnp.linalg.inv(with_spectrum(np.geomspace(1, 1e-4, N))))
    assert not from_matrix(computed).symmetric
    assert from_matrix(computed, psd=True).psd

    def coarse(v):
        return (jnp.asarray(K, jnp.bfloat16) @ v.astype(jnp.bfloat16)).astype(v.dtype)

    assert posterior(coarse, observe, 0.01, like=N).psd


def square(operator):
    return operator @ operator


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "make",
    [
        lambda: from_matrix(L, symmetric=True),
        lambda: from_matrix(scipy.sparse.csr_array(np.triu(K)), psd=True),
        lambda: square(promised(L)),
        lambda: sandwich(promised(L), K),
        lambda: from_factor(promised(L)),
        lambda: posterior(K, promised(L), 1.0),
    ],
)
def test_a_false_promise_is_refused_where_it_would_stand_for_the_adjoint(make):
    with pytest.raises(ValueError, match="is not symmetric, although"):
        make()
