"""The sketching methods, against their naive forms and dense diagonals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    assert_mean_is,
    counting,
    drawn,
    error_norms,
    flat,
    on_tree,
    over_keys,
    random_matrix,
    with_spectrum,
)

import jaxdiag as jd

N, M = 40, 12
METHODS = [jd.DiagPP(), jd.XDiag(), jd.XNysDiag(), jd.Auto()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)
SPECTRUM = 1 / np.arange(1, N + 1) ** 2
PSD = with_spectrum(SPECTRUM)


def typical(method, dtype=np.float32):
    return with_spectrum(SPECTRUM, symmetric=method == jd.XNysDiag(), dtype=dtype)


def projected(matrix, probes):
    basis = np.linalg.qr(matrix @ probes.T)[0]
    return basis @ basis.conj().T @ matrix


def nystrom(matrix, probes):
    images = matrix @ probes.T
    return images @ np.linalg.solve(probes @ images, images.conj().T)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("method", METHODS[:3], ids=lambda m: type(m).__name__)
def test_fast_formulas_match_the_naive_ones(method, dtype):
    matrix = typical(method, dtype)
    exact, probes = matrix.astype(complex), drawn(KEY, M, N)
    if method == jd.DiagPP():
        pairs = [(probe, projected(exact, probes[:4])) for probe in probes[4:8]]
    else:
        approximate, k = (projected, M // 2) if method == jd.XDiag() else (nystrom, M)
        pairs = [(probes[i], approximate(exact, np.delete(probes[:k], i, 0))) for i in range(k)]
    naive = np.mean([np.diag(part) + g * ((exact - part) @ g) for g, part in pairs], 0)
    found = jd.diag_with_error(matrix, KEY, M, method=method)
    np.testing.assert_allclose(found.diag, naive, atol=2e-6)


@pytest.mark.slow_after_first
@every_method
def test_unbiased_with_honest_error_bars(method):
    matrix = typical(method)
    found = over_keys(lambda key: jd.diag_with_error(matrix, key, 24, method=method), 1000)
    errors = error_norms(found.diag, matrix)
    rms = np.sqrt(np.mean(errors**2))
    # Auto's choice brings a bias, which must stay a small part of each entry's error.
    assert_mean_is(found.diag, np.diag(matrix), atol=0.1 * rms / N**0.5 * (method == jd.Auto()))
    assert 0.7 < np.sqrt(np.mean(found.error**2)) / rms < 1.4
    assert np.mean(errors <= found.bound(0.05)) >= 0.9 and found.bound(0.05).mean() <= 5 * rms


@pytest.mark.slow_after_first
@every_method
def test_products_spent(method):
    matrix = typical(method)
    (product, forward), (adjoint, backward) = counting(matrix), counting(matrix.T)
    operator = jd.operators.from_function(product, N, adjoint=adjoint)
    found = jd.diag_with_error(operator, KEY, 13, method=method)
    assert 12 <= found.num_matvecs == len(forward) + len(backward) <= 13


@pytest.mark.slow_after_first
@every_method
def test_zero_and_low_rank_matrices_are_exact(method):
    for rank in (0, 1, 3):
        matrix = with_spectrum(1.0 * (np.arange(N) < rank), symmetric=method == jd.XNysDiag())
        found = jd.diag_with_error(matrix, KEY, M, method=method)
        np.testing.assert_allclose(found.diag, np.diag(matrix), atol=3e-6 * rank)
        assert found.converged and found.error <= 1e-5 * rank
    ones = jd.diag_with_error(np.ones((N, N), np.float32), KEY, M, method=method)
    np.testing.assert_allclose(ones.diag, 1, rtol=1e-5)


@pytest.mark.slow_after_first
@every_method
def test_a_budget_of_n_is_exact(method):
    found = jd.diag_with_error(PSD[:3, :3], KEY, 50, method=method)
    np.testing.assert_array_equal(found.diag, np.diag(PSD)[:3])
    assert found.num_matvecs == 3 and found.error == 0 and found.bound(0.05) < 1e-7


@every_method
@pytest.mark.parametrize("factor", [2.0**70, 2.0**-70, 1e20])
def test_scaling_the_matrix_scales_everything(method, factor):
    def run(matrix):
        found = jd.diag_with_error(matrix, KEY, M, method=method)
        return flat((found.diag, found.stderr, found.error, found.bound(0.2)))

    matrix = typical(method)
    scaled = run(matrix * np.float32(factor)).astype(float) / factor
    np.testing.assert_allclose(scaled, run(matrix), rtol=1e-4, atol=1e-6)


@pytest.mark.slow_after_first
@every_method
def test_pytrees(method):
    like = {"a": jnp.zeros((3, 11)), "b": (jnp.zeros(()), None, jnp.zeros(0)), "c": jnp.zeros(6)}
    matrix = with_spectrum(1.0 * (np.arange(N) < 2))
    found = jd.diag_estimate(on_tree(matrix, like), KEY, M, like=like, method=method)
    np.testing.assert_allclose(flat(found), np.diag(matrix), atol=1e-5)


@every_method
@pytest.mark.slow
def test_gradient_is_that_of_the_estimate(method):
    matrix, direction = typical(method), with_spectrum(SPECTRUM, seed=1)

    def first_entries(step):
        return jd.diag_estimate(matrix + step * direction, KEY, M, method=method)[:9].sum()

    both = jax.jit(jax.value_and_grad(first_entries))
    slope = (both(0.101)[0] - both(0.099)[0]) / 0.002
    np.testing.assert_allclose(both(0.1)[1], slope, rtol=0.02)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [jd.XDiag(), jd.DiagPP()])
def test_the_adjoint_of_a_scan(method):
    def cumulative_sum(v):
        return jax.lax.scan(lambda total, x: (total + x, total + x), 0.0, v)[1]

    run = functools.partial(jd.diag_estimate, cumulative_sum, m=M, like=N, method=method)
    assert_mean_is(over_keys(run, 500), 1)


def test_an_operator_without_an_adjoint():
    def opaque(v):
        return jax.pure_callback(lambda v: PSD @ np.asarray(v), v, v, vmap_method="sequential")

    with pytest.raises(TypeError, match="adjoint="):
        jd.diag_estimate(opaque, KEY, M, like=N, method=jd.XDiag())
    found = jd.diag_estimate(opaque, KEY, M, like=N, method=jd.Auto())
    np.testing.assert_allclose(found, jd.diag_with_error(PSD, KEY, M, method=jd.Auto()).diag, 1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("matrix", [with_spectrum(np.linspace(-1, 1, N)), -PSD, random_matrix(N)])
@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_xnysdiag_shows_an_operator_that_is_not_psd(matrix):
    found = jd.diag_with_error(matrix, KEY, M, method=jd.XNysDiag())
    assert not found.converged and np.isnan(found.diag).all()
    assert jd.diag_with_error(matrix, KEY, M, method=jd.Auto(psd=True)).converged


@pytest.mark.slow
def test_auto_is_about_the_best():
    n = 200
    cases = {
        jd.Hutchinson(): with_spectrum(np.linspace(1, 3, n)),
        jd.XNysDiag(): with_spectrum(0.8 ** np.arange(n)),
        jd.XDiag(): with_spectrum(0.6 ** np.arange(n), symmetric=False),
    }

    def rms(matrix, method):
        keys = jax.random.split(KEY, 30)
        found = [jd.diag_estimate(matrix, key, 32, method=method) for key in keys]
        return np.sqrt(np.mean(error_norms(found, matrix) ** 2))

    for best, matrix in cases.items():
        assert rms(matrix, jd.Auto()) <= 1.15 * rms(matrix, best)


@pytest.mark.parametrize(
    ("method", "least"), [(jd.DiagPP(), 3), (jd.XDiag(), 4), (jd.XNysDiag(), 2)]
)
def test_too_few_products(method, least):
    with pytest.raises(ValueError, match=f"`m` is {least - 1}.*Pass at least {least}"):
        jd.diag_estimate(PSD, KEY, least - 1, method=method)


@pytest.mark.slow
def test_auto_keeps_to_its_budget_under_vmap():
    calls = []

    def counted(matrix):
        def product(v):
            jax.debug.callback(lambda _: calls.append(None), v)
            return matrix @ v

        return product

    def estimate(matrix, key):
        operator = jd.operators.from_function(counted(matrix), 40, adjoint=counted(matrix.T))
        return jd.diag_estimate(operator, key, 16, method=jd.Auto())

    # The first is best deflated with the adjoint, and the second is not.
    matrices = jnp.stack([with_spectrum(0.3 ** np.arange(40), symmetric=False), random_matrix(40)])
    keys = jax.random.split(KEY)
    found = jax.block_until_ready(jax.vmap(estimate)(matrices, keys))
    jax.effects_barrier()
    assert len(calls) == 2 * 16
    np.testing.assert_allclose(found, list(map(estimate, matrices, keys)), 1e-3, 1e-4)
