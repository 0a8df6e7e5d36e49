"""`sandwich` and `posterior`, against dense formulas and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from helpers import KEY, assert_mean_is, flat, random_matrix

import jaxdiag as jd
from jaxdiag.operators import diagonal, from_factor, inverse, posterior, sandwich


def matern(n, length=0.3):
    points = np.random.default_rng(0).random((n, 2))
    distances = 3**0.5 * scipy.spatial.distance.cdist(points, points) / length
    return (1 + distances) * np.exp(-distances)


K, H = matern(24), random_matrix(24)[:7] / 5
NOISE = np.geomspace(0.01, 3, 7)


def dense(prior, observe, noise, xp=np):
    cross = observe @ prior
    system = cross @ observe.T + xp.diag(noise * xp.ones(len(observe)))
    return xp.diag(prior - cross.T @ xp.linalg.solve(system, cross))


def by_factor(operator):
    """With as many products as the factor has columns, RowNorms is exact."""
    return jd.diag_estimate(operator, KEY, 200, method=jd.RowNorms())


@pytest.mark.parametrize("outer", [H, scipy.sparse.csr_array(H), lambda v: H @ v])
def test_sandwich(outer):
    operator, expected = sandwich(outer, from_factor(np.linalg.cholesky(K))), np.diag(H @ K @ H.T)
    np.testing.assert_allclose(jd.diag_exact(operator), expected, 1e-4)
    np.testing.assert_allclose(by_factor(operator), expected, 1e-4)


def test_sandwich_of_a_complex_matrix_that_is_not_symmetric():
    a, b = random_matrix(6, 1, np.complex64), random_matrix(6, 2, np.complex64)[:4]
    np.testing.assert_allclose(sandwich(b, a) @ jnp.ones(4), (b @ a @ b.conj().T).sum(1), 1e-4)


@pytest.mark.slow
def test_a_traced_scaling_keeps_the_root_and_a_swap_of_leaves_does_not():
    precision = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    covariance, scales = inverse(precision, psd=True), jnp.linspace(-2, 3, 300)
    found = jax.jit(
        lambda s: jd.diag_estimate(sandwich(lambda v: s * v, covariance), KEY, 32, method=jd.Auto())
    )(scales)
    np.testing.assert_allclose(found, scales**2 * np.diag(np.linalg.inv(precision.toarray())), 1e-2)
    pair = inverse(diagonal((jnp.ones(3), jnp.full(3, 4.0))))
    swapped = sandwich(lambda v: v[::-1], pair)
    assert swapped.parts.factor.root is None
    np.testing.assert_allclose(flat(by_factor(swapped)), [0.25] * 3 + [1] * 3, 1e-2)


PRECISION = np.linalg.inv(K + 0.1 * np.eye(24))
PRIORS = {
    "matrix": (lambda: K, K),
    "function": (lambda: lambda v: K @ v, K),
    "factor": (lambda: from_factor(np.linalg.cholesky(K)[:, :9]), None),
    "inverse": (lambda: inverse(PRECISION, psd=True), np.linalg.inv(PRECISION)),
    "scaled inverse": (
        lambda: 2 * sandwich(lambda v: v * np.arange(1, 25) / 9, inverse(PRECISION, psd=True)),
        2 * np.linalg.inv(PRECISION) * np.outer(*[np.arange(1, 25) / 9] * 2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [n if n in ("matrix", "inverse") else pytest.param(n, marks=pytest.mark.slow) for n in PRIORS],
)
@pytest.mark.exhaustive_cases("scaled inverse", "factor")
def test_product_and_factor(name):
    make, prior = PRIORS[name]
    if prior is None:
        prior = (root := np.linalg.cholesky(K)[:, :9]) @ root.T
    operator, expected = posterior(make(), H, NOISE, like=24), dense(prior, H, NOISE)
    np.testing.assert_allclose(jd.diag_exact(operator), expected, 2e-3)
    np.testing.assert_allclose(by_factor(operator), expected, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["matrix", "inverse"])
@pytest.mark.exhaustive_cases("inverse")
def test_variances_where_the_noise_is_tiny(name):
    make, prior = PRIORS[name]
    noise = np.array([1e-8, 1e-6, 1e-4, 1, 1e6])
    found = by_factor(posterior(make(), lambda x: x[:5], noise))
    np.testing.assert_allclose(found, dense(prior, np.eye(24)[:5], noise), 1e-2)


@pytest.mark.slow
def test_no_noise():
    found = by_factor(posterior(K, lambda x: x[:5], 0.0))
    np.testing.assert_allclose(found, dense(K, np.eye(24)[:5], 0), 1e-2, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("by_inverse", [False, True])
def test_gradients(by_inverse):
    def prior(p):
        return p[0] * K + p[1] * jnp.eye(24)

    def ours(p):
        covariance = inverse(jnp.linalg.inv(prior(p)), psd=True) if by_inverse else prior(p)
        return jnp.log(by_factor(posterior(covariance, H, p[2] * NOISE))).sum()

    point = jnp.array([1.5, 0.1, 0.7])
    expected = jax.grad(lambda p: jnp.log(dense(prior(p), H, p[2] * NOISE, jnp)).sum())(point)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(point), expected, 2e-2)


@pytest.mark.slow
def test_colors_from_the_correlations_cut_the_error_and_add_no_bias():
    prior = matern(400, 0.1)
    operator = posterior(prior, lambda x: x[::3], 0.01, steps=64)
    expected = dense(prior, np.eye(400)[::3], 0.01)
    found = np.stack(
        [jd.diag_estimate(operator, key, 32, method=jd.Auto()) for key in jax.random.split(KEY, 8)]
    )
    assert found.min() > 0 and np.sqrt(np.mean((found / expected - 1) ** 2)) < 0.08
    assert_mean_is((found / expected).mean(1), 1, atol=2e-3)


@pytest.mark.slow
def test_scikit_learns_process_on_the_diabetes_data():
    from sklearn import datasets, gaussian_process

    x, y = (part[:130] for part in datasets.load_diabetes(return_X_y=True))
    kernel = gaussian_process.kernels.Matern(0.3)
    model = gaussian_process.GaussianProcessRegressor(kernel, alpha=0.05, optimizer=None)
    _, expected = model.fit(x[:60], y[:60]).predict(x, return_std=True)
    found = by_factor(posterior(kernel(x), lambda f: f[:60], 0.05))
    np.testing.assert_allclose(np.sqrt(found), expected, 2e-3)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: posterior(K, H, -1.0), ValueError, "`noise` has an entry that is negative"),
        (lambda: posterior(K, H, np.ones(8)), ValueError, "`noise` does not fit the observations"),
        (lambda: posterior(K, H, None), TypeError, "`noise` is None"),
        (lambda: posterior(K, H.T, 1.0), ValueError, "`observe` does not fit `prior`"),
        (lambda: posterior(K, lambda x: x + 1, 1.0), ValueError, "`observe` is not linear"),
        (lambda: sandwich(jnp.sin, K), ValueError, "`outer` is not linear"),
        (lambda: sandwich(H.T, K), ValueError, "`outer` does not fit `A`"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "options", "words"),
    [
        (lambda v: K @ v, {"maxiter": 1, "like": 24}, "`posterior`'s solve did not converge"),
        (K, {"steps": 2}, "Raise `steps`"),
        (K - 0.1 * np.eye(24), {}, "not positive semidefinite"),
    ],
)
def test_a_failure_is_nan_with_its_cause(prior, options, words):
    with pytest.warns(RuntimeWarning, match=words):
        assert np.isnan(by_factor(posterior(prior, H, NOISE, **options))).all()


def test_negative_noise_under_jit_is_nan():
    assert np.isnan(jax.jit(lambda n: posterior(K, H, n) @ jnp.ones(24))(-1e-3)).all()
