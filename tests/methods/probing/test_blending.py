"""`Auto` on colored probes, on the inputs where colors alone or deflation alone would fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    KEY,
    assert_mean_is,
    counting,
    flat,
    on_tree,
    optimized,
    temporary_bytes,
    with_spectrum,
)

import jaxdiag as jd
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag.operators import from_function, inverse, matrix_function

slow = pytest.mark.slow


def runs(operator, count, m=64, method=None, **options):
    run = optimized(lambda a, k: jd.diag_with_error(a, k, m, method=method or jd.Auto(), **options))
    return [run(operator, key) for key in jax.random.split(KEY, count)]


def relative_errors(estimates, truth):
    return np.array([flat(estimate.diag) for estimate in estimates]) / truth - 1


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def coverage(estimates, truth):
    ends = np.array([estimate.interval(0.05) for estimate in estimates])
    return np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))


def exponential(links, steps=32):
    matrix = ((links + links.T) > 0) * (1 - np.eye(len(links)))
    operator = matrix_function(jnp.exp, scipy.sparse.csr_array(matrix), steps, psd=True)
    return operator, np.diag(scipy.linalg.expm(matrix))


@slow
def test_a_clique_does_not_drown_the_isolated_nodes():
    links = np.zeros((300, 300))
    links[tuple(np.random.default_rng(0).integers(300, size=(2, 340)))] = links[:30, :30] = 1
    operator, truth = exponential(links)
    errors = relative_errors(runs(operator, 8), truth)
    assert rms(errors) < 0.05 and np.abs(errors[:, truth == 1]).max() < 0.1
    assert rms(errors[:, :30]) < 1e-3


@slow
@pytest.mark.parametrize("method", [jd.RowNorms(), jd.Auto()], ids=["RowNorms", "Auto"])
def test_intervals_allow_for_an_error_that_all_entries_share(method):
    rng, links, ends = np.random.default_rng(0), np.zeros((500, 500)), [0, 1, 2, 3]
    for node in range(4, 500):
        links[node, chosen := rng.choice(ends, 4)] = 1
        ends += [*chosen, *[node] * 4]
    operator, truth = exponential(links, 14)
    assert coverage(runs(operator, 80, method=method), truth) >= 0.9


@slow
def test_a_mesh_gets_the_accuracy_of_colors_and_merging_keeps_the_bias():
    matrix = pyamg.gallery.load_example("airfoil")["A"]
    operator = inverse(matrix, psd=True, solver="cg")
    truth = np.diag(np.linalg.inv(matrix.toarray()))
    estimates = runs(operator, 60)
    assert rms(relative_errors(estimates, truth)) < 0.02
    merged, single = jd.merge(*estimates), np.mean([estimate.error for estimate in estimates])
    assert 0.2 * single < merged.error < 0.5 * single
    assert rms(merged.diag / truth - 1) < 0.01 and coverage([merged], truth) >= 0.95


@slow
def test_a_tight_tolerance_is_not_met_by_pooling_a_bias():
    line = scipy.sparse.diags_array([-1.0, 2.02, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    matrix = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    values, vectors = np.linalg.eigh(line.toarray())
    truth = (vectors**2 @ (1 / (values[:, None] + values[None])) @ vectors.T**2).ravel()
    operator = inverse(matrix, psd=True, solver="cg")
    options = {"max_matvecs": 900, "method": jd.Auto()}
    loose, tight, beyond = (
        jd.diag_to_tolerance(operator, KEY, rtol=rtol, **options) for rtol in (0.15, 0.025, 0.002)
    )
    assert loose.converged and loose.num_matvecs <= 64 < tight.num_matvecs
    assert tight.converged and np.linalg.norm(tight.diag - truth) <= 0.025 * np.linalg.norm(truth)
    assert not beyond.converged and np.linalg.norm(beyond.diag - truth) <= beyond.bound(0.05)


@slow
def test_a_root_of_low_rank_is_exact():
    matrix = with_spectrum(np.r_[np.linspace(0, 1, 6), np.linspace(20, 21, 194)])
    operator = matrix_function(lambda x: jnp.exp(-x), matrix, 24, psd=True)
    truth = np.diag(scipy.linalg.expm(-matrix.astype(float)))
    assert rms(relative_errors(runs(operator, 2, 32), truth)) < 2e-3


def test_the_hessian_of_a_deblurring_loss_is_exact():
    image, kernel = jax.random.uniform(KEY, (24, 24)), np.outer([1, 2, 1], [1, 2, 1]) / 16

    def loss(x):
        return jnp.sum(jnp.cosh(jax.scipy.signal.convolve2d(x, kernel, "same")))

    truth = jax.jit(jax.hessian(loss))(image).reshape(576, 576).diagonal()
    found = jd.hessian_diag(loss, 64, method=jd.Auto())(KEY, image)
    np.testing.assert_allclose(found.ravel(), truth, rtol=1e-5)


@pytest.mark.parametrize("even", [False, True])
def test_cyclic_colors_separate_the_neighbors_of_a_hidden_grid(even):
    shapes = [(side, side + extra) for side in range(30, 200) for extra in (0, 7)]
    for shape in shapes + [(side,) * 3 for side in range(10, 70)]:
        like = jax.ShapeDtypeStruct((np.prod(shape),), jnp.float32)
        count = Schedule.within(64, like, None, even=even).colors
        strides = np.cumprod(shape[:0:-1])
        assert count > 32 and np.all((strides[:, None] + [-1, 0, 1]) % count != 0), shape


@slow
def test_coupled_fields_and_flat_stencils_are_exact():
    def product(x):
        u, v = x
        return 3 * u + jnp.roll(v, 1) + jnp.roll(u, 61), 2 * v + u + jnp.roll(u, -1)

    u, v = jd.diag_estimate(product, KEY, 64, like=(jnp.zeros(61 * 61),) * 2, method=jd.Auto())
    np.testing.assert_allclose([u - 3, v - 2], 0, atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("symmetric", "dtype"), [(False, np.complex64), (True, np.complex64), (False, np.float32)]
)
@pytest.mark.exhaustive_cases("False-complex64")
def test_low_rank_on_a_grid_is_deflated_without_bias(symmetric, dtype):
    matrix = with_spectrum(np.arange(1.0, 401) ** -2, symmetric=symmetric, dtype=dtype)
    like = jnp.zeros((20, 20), dtype)
    estimates = runs(from_function(on_tree(matrix, like), like), 100)
    errors = np.array([flat(estimate.diag) for estimate in estimates]) - np.diag(matrix)
    # Probing alone would have an error of the off-diagonal norm over 8.
    assert rms(np.linalg.norm(errors, axis=1)) < np.linalg.norm(matrix) / 8 / 30
    assert_mean_is(errors / rms(errors), 0, sigmas=5, atol=0.1)
    norms, bounds = np.linalg.norm(errors, axis=1), [x.bound(0.05) for x in estimates]
    assert np.mean(norms <= bounds) >= 0.9


@slow
def test_the_products_are_counted_on_either_route():
    for matrix in (np.eye(144, k=1), np.outer(np.arange(144.0), np.ones(144))):
        product, calls = counting(matrix.astype(np.float32))
        adjoint, more = counting(matrix.T.astype(np.float32))
        operator = from_function(product, 144, adjoint=adjoint, pattern=scipy.sparse.eye(144, k=1))
        found = jd.diag_with_error(operator, KEY, 32, method=jd.Auto())
        np.testing.assert_allclose(found.diag, np.diag(matrix), atol=0.01)
        assert len(calls) + len(more) == found.num_matvecs <= 32
        assert bool(more) == (np.linalg.matrix_rank(matrix) == 1)


@slow
@pytest.mark.parametrize("has_root", [False, True])
def test_memory_is_a_few_stacks(has_root):
    def estimate(weights, key):
        def stencil(x):
            return weights * x - jnp.roll(x, 1, 0) - jnp.roll(x, -1, 0)

        operator = inverse(stencil, like=weights, psd=True, solver="cg") if has_root else stencil
        return jd.diag_with_error(operator, key, 64, like=weights, method=jd.Auto())

    weights = jax.ShapeDtypeStruct((512, 512), jnp.float32)
    assert temporary_bytes(estimate, weights, KEY) / (4 * 64 * weights.size) <= (
        5.2 if has_root else 4
    )
