"""Pseudo-inverses, posteriors by Cholesky, stored stencils and log-determinants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, flat, on_tree
from jax.experimental import sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import jaxdiag as jd
from jaxdiag._sparsity import banded
from jaxdiag.operators import from_matrix, inverse, matrix_function, posterior, sandwich

slow = pytest.mark.slow


def path(n):
    differences = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    return scipy.sparse.csr_array(differences.T @ differences)


def grid(side):
    return scipy.sparse.csr_array(scipy.sparse.kronsum(path(side), path(side)))


def by_auto(operator, m=64, **options):
    return jd.diag_with_error(operator, KEY, m, method=jd.Auto(), **options)


@slow
def test_islands_and_a_lone_node():
    matrix = scipy.sparse.block_diag([grid(25), grid(9), [[0.0]]], "csr")
    truth = np.diag(np.linalg.pinv(matrix.toarray(), hermitian=True))
    operator = inverse(matrix, psd=True, null_space="constant")
    found = by_auto(operator, 48).diag
    assert np.sqrt(np.mean((found[:-1] / truth[:-1] - 1) ** 2)) < 0.08 and abs(found[-1]) < 1e-6


SECOND_ORDER = np.diff(np.eye(12), 2, axis=0).T @ np.diff(np.eye(12), 2, axis=0)
TRENDS = np.c_[np.ones(12), np.arange(12), np.arange(12) + 1]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", ["matrix", "list", "not psd", "factor"])
def test_against_numpys_pseudo_inverse(form):
    like = {"a": jnp.zeros((2, 3)), "b": jnp.zeros(6)}
    vectors = [{"a": x[:6].reshape(2, 3), "b": x[6:]} for x in TRENDS.T]
    options = {
        "like": like,
        "psd": form != "not psd",
        "null_space": vectors if form == "list" else TRENDS,
    }
    method = jd.RowNorms() if form == "factor" else jd.Auto()
    found = jd.diag_estimate(
        inverse(on_tree(SECOND_ORDER, like), **options), KEY, 12, method=method
    )
    np.testing.assert_allclose(flat(found), np.diag(np.linalg.pinv(SECOND_ORDER)), rtol=2e-3)


@slow
def test_an_intrinsic_prior_keeps_its_constraint_and_has_a_gradient():
    matrix = path(10).toarray()
    covariance = np.linalg.pinv(matrix)
    prior = inverse(matrix, psd=True, null_space="constant")
    gains = np.linalg.solve(covariance[:3, :3] + 0.5 * np.eye(3), covariance[:3])
    after = posterior(prior, lambda x: x[:3], 0.5)
    np.testing.assert_allclose(
        jd.diag_exact(after), np.diag(covariance - covariance[:, :3] @ gains), 1e-3
    )
    assert abs(jd.diag_exact(sandwich(np.ones((1, 10)), after))) < 1e-4

    def total(scale):
        return jd.diag_exact(inverse(scale * matrix, psd=True, null_space="constant")).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), -np.trace(covariance) / 4, 1e-4)


@slow
def test_a_wrong_null_space_is_named():
    with pytest.raises(ValueError, match="does not map it to zero"):
        inverse(path(8) + 0.01 * scipy.sparse.eye(8), psd=True, null_space="constant")
    with pytest.raises(ValueError, match="`null_space` is"):
        inverse(path(8), null_space=np.ones(8))
    with pytest.warns(RuntimeWarning, match="leaves `A` singular"):
        assert np.isnan(jd.diag_exact(inverse(SECOND_ORDER, psd=True, null_space="constant"))).any()
    solve = jax.jit(lambda a: inverse(a, psd=True, null_space="constant")(jnp.arange(3.0)))
    assert np.isnan(solve(jnp.eye(3))).all()
    jittered = inverse(path(100) + 1e-6 * scipy.sparse.eye(100), psd=True)
    with pytest.warns(RuntimeWarning, match="null_space"):
        assert np.isnan(jd.diag_exact(posterior(jittered, np.ones((1, 100)), 0.0))).any()


def by_scikit_learn(kernel, points, step, noise):
    process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
    return process.fit(points[::step], points[::step, 0]).predict(points, return_std=True)[1] ** 2


def test_a_stored_kernel_is_factorized():
    points, kernel = np.random.default_rng(0).random((300, 2)), Matern(0.15)
    found = by_auto(posterior(kernel(points), lambda x: x[::3], 0.01), 2)
    truth, (low, high) = by_scikit_learn(kernel, points, 3, 0.01), found.interval()
    np.testing.assert_allclose(found.diag, truth, rtol=1e-3)
    assert np.mean((low <= truth) & (truth <= high)) > 0.95


@slow
@pytest.mark.parametrize(("noise", "x64"), [(1e-5, False), (1e-10, True)])
def test_cancellation_shows_in_the_error_bars(noise, x64):
    points = np.linspace(0, 10, 100)[:, None]
    truth, matrix = by_scikit_learn(RBF(1.0), points, 2, noise), RBF(1.0)(points)
    with jax.enable_x64(x64):
        found = by_auto(posterior(matrix, lambda x: x[::2], noise))
        np.testing.assert_allclose(found.diag[50], truth[50], rtol=0.05)
        assert found.diag.min() >= 0 and found.stderr[50] > 0
        assert np.all(np.abs(found.diag - truth) <= 2 * found.stderr)
        if x64:
            iterative = posterior(lambda v: matrix @ v, lambda x: x[::2], noise, like=100)
            np.testing.assert_allclose(iterative(np.eye(100)[50])[50], truth[50], rtol=0.05)


@slow
def test_gradients_and_the_fallback_under_jit():
    matrix = jnp.asarray(Matern(1.0)(np.linspace(0, 8, 24)[:, None]))
    twice = np.array([0, 5, 5, 12])

    def ours(scale, noise):
        return by_auto(posterior(scale * matrix, lambda x: x[twice], noise), 24).diag.sum()

    def dense(scale, noise, seen=twice):
        k = scale * matrix
        gains = jnp.linalg.solve(k[seen][:, seen] + noise * jnp.eye(len(seen)), k[seen])
        return jnp.trace(k - k[:, seen] @ gains)

    both = jax.jit(jax.value_and_grad(ours, (0, 1)))
    np.testing.assert_allclose(
        flat(both(2.0, 0.1)), flat(jax.value_and_grad(dense, (0, 1))(2.0, 0.1)), 1e-3
    )
    # With no noise, a point that is seen twice makes the factorization fail.
    np.testing.assert_allclose(both(1.0, 0.0)[0], dense(1.0, 0.0, np.unique(twice)), 1e-3)


def test_a_stored_stencil_is_kept_by_its_diagonals():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(grid(16), path(20)))
    matrix.data = rng.normal(size=matrix.nnz)
    operator, vector = from_matrix(matrix), rng.normal(size=5120)
    assert not any(jnp.issubdtype(x.dtype, jnp.integer) for x in jax.tree.leaves(operator))
    np.testing.assert_allclose(operator(vector), matrix @ vector, atol=1e-5)
    assert banded.grid_shape(operator.pattern.links) == (20, 16, 16)
    order = rng.permutation(5120)
    assert banded.grid_shape(from_matrix(matrix[order][:, order]).pattern.links) is None
    found = jd.diag_estimate(operator, KEY, 16, method=jd.Probing())
    np.testing.assert_allclose(found, matrix.diagonal(), atol=1e-6)


@slow
def test_a_log_determinant_with_its_error_bar_and_its_gradient():
    laplacian = grid(14)
    values = np.linalg.eigvalsh(laplacian.toarray()) + 0.3
    stored = from_matrix(sparse.BCOO.from_scipy_sparse(laplacian))

    def logarithm(shift):
        return matrix_function(jnp.log, stored + jd.operators.diagonal(jnp.full(196, shift)), 20)

    found = by_auto(logarithm(0.3), 32, reduce=jnp.sum)
    assert abs(found.diag - np.log(values).sum()) < 4 * found.stderr < 2
    slope = jax.grad(lambda s: jd.trace_estimate(logarithm(s), KEY, 32, method=jd.Auto(psd=True)))(
        0.3
    )
    np.testing.assert_allclose(slope, np.sum(1 / values), rtol=0.03)
