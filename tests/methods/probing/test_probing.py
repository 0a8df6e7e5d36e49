"""Probing, colorings and scaled probes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, assert_mean_is, counting, error_norms, over_keys, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse

import jaxdiag as jd

A = random_matrix(30)
SPARSE = A * ((np.random.default_rng(0).random(A.shape) < 0.05) | np.eye(30, dtype=bool))


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.integers(1, 25), st.floats(0, 0.3), st.integers(1, 3), st.integers(0, 99))
def test_near_indices_differ_in_color(n, density, distance, seed):
    pattern = np.random.default_rng(seed).random((n, n)) < density
    near = np.linalg.matrix_power(1.0 * (pattern | pattern.T) + np.eye(n), distance) > 0
    colors = jd.coloring(pattern, distance)
    assert not (near & (colors[:, None] == colors[None]) & ~np.eye(n, dtype=bool)).any()
    assert colors.min() == 0 and colors.max() < near.sum(1).max()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_matrix, sparse.BCSR.fromdense, lambda a: sparse.BCOO.fromdense(a, nse=200)],
)
def test_sparse_patterns(convert):
    np.testing.assert_array_equal(jd.coloring(convert(SPARSE)), jd.coloring(SPARSE))


def test_exact_when_the_pattern_is_covered():
    method = jd.Probing(jd.coloring(SPARSE))
    product, calls = counting(SPARSE)
    found = jd.diag_estimate(product, KEY, method.num_colors + 1, like=30, method=method)
    np.testing.assert_array_equal(found, np.diag(SPARSE))
    assert len(calls) == method.num_colors


def test_unbiased_when_it_is_not():
    colors = np.arange(30) % 4
    found = over_keys(lambda key: jd.diag_with_error(A, key, 18, method=jd.Probing(colors)), 2000)
    errors = error_norms(found.diag, A)
    leaks = A * (colors[:, None] == colors[None]) - np.diag(np.diag(A))
    assert_mean_is(found.diag, np.diag(A))
    assert_mean_is(errors**2, np.sum(leaks**2) / 4)
    assert_mean_is(found.error**2, np.sum(leaks**2) / 4)
    assert (found.num_matvecs == 16).all() and np.mean(errors <= found.bound(0.1)) >= 0.9


def test_colors_pass_through_jit_and_reach_a_tolerance():
    @jax.jit
    def run(method):
        return jd.diag_to_tolerance(SPARSE, KEY, rtol=1e-4, max_matvecs=500, method=method)

    method = jd.Probing(jd.coloring(SPARSE))
    assert run(method).converged and run(method).num_matvecs < 60
    assert not run(jax.tree.map(lambda colors: colors + 1, method)).converged


def test_scaled_probes_find_the_small_entries():
    size = np.logspace(-2, 2, 30).astype(np.float32)
    matrix = size[:, None] * (A @ A.T) * size[None]
    scale = np.diag(matrix) ** -0.5
    found = over_keys(
        lambda k: jd.diag_estimate(matrix, k, 8, method=jd.Hutchinson(scale=scale)), 2000
    )
    relative = found / np.diag(matrix)
    correlations = scale[:, None] * matrix * scale[None]
    assert_mean_is(relative, 1)
    assert_mean_is((relative - 1) ** 2, (np.sum(correlations**2, 1) - 1) / 8)


def estimate(method, m=8):
    return jd.diag_estimate(A, KEY, m, method=method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate(jd.Probing(np.arange(4))), "`colors` does not match"),
        (lambda: estimate(jd.Probing(np.arange(30))), "`m` is 8.*at least 30"),
        (lambda: estimate(jd.Probing(np.arange(30) % 3 - 1)), "(?s)`colors`.*out of range"),
        (lambda: jd.Probing(np.zeros(30)), "`colors`.*integers"),
        (lambda: jax.jit(jd.Probing)(jnp.arange(30)), "`num_colors`"),
        (lambda: jd.coloring(A[:3]), "`pattern`.*square"),
        (lambda: jax.jit(jd.coloring)(A), "`pattern` is traced"),
        (lambda: jd.coloring(A, 0), "`distance`"),
        (lambda: estimate(jd.Hutchinson(scale=np.ones(3))), "`scale` has shape"),
        (lambda: estimate(jd.Hutchinson(scale=np.arange(30.0))), "`scale`.*zero"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
