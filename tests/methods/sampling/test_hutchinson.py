"""The estimator's statistics."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean_is, counting, flat, offdiag_norm, over_keys, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiag as jd
from jaxdiag._sampling import probes


def sparse_signs(key, shape, dtype):
    return jax.random.choice(key, jnp.array([-(2**0.5), 0, 0, 2**0.5], dtype), shape)


FOURTH_MOMENTS = [("rademacher", 1), ("uniform", 9 / 5), ("gaussian", 3), (sparse_signs, 2)]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("kind", "fourth_moment"), FOURTH_MOMENTS)
def test_unbiased_with_the_papers_mean_squared_error(kind, fourth_moment, symmetric):
    matrix, m = random_matrix(12), 5
    matrix = matrix + matrix.T if symmetric else matrix
    truth = np.diag(matrix)
    runs = over_keys(lambda k: jd.diag_estimate(matrix, k, m, method=jd.Hutchinson(kind)), 20_000)
    assert_mean_is(runs, truth)
    expected = (offdiag_norm(matrix) ** 2 + (fourth_moment - 1) * truth @ truth) / m
    assert_mean_is(((runs - truth) ** 2).sum(1), expected)


def test_diagonal_and_not_row_sums():
    hessian = jd.operators.hessian(lambda x: x[0] ** 2 + x[0] * x[1] + 1.5 * x[1] ** 2, jnp.ones(2))
    np.testing.assert_allclose(jd.diag_exact(hessian), [2, 3])
    np.testing.assert_allclose(jd.diag_estimate(hessian, KEY, 10_000), [2, 3], atol=4.5 / 100)


def test_normalised_form_is_exact_on_a_diagonal_matrix():
    method = jd.Hutchinson("gaussian", normalize=True)
    estimate = jd.diag_estimate(np.diag([1.0, 2, 3]), KEY, 2, method=method)
    np.testing.assert_allclose(estimate, [1, 2, 3], rtol=1e-6)


def test_normalised_gaussian_form_has_the_error_of_a_t_distribution():
    matrix, m = random_matrix(12), 10
    method = jd.Hutchinson("gaussian", normalize=True)
    runs = over_keys(lambda k: jd.diag_estimate(matrix, k, m, method=method), 20_000)
    assert_mean_is(runs, np.diag(matrix))
    assert_mean_is(((runs - np.diag(matrix)) ** 2).sum(1), offdiag_norm(matrix) ** 2 / (m - 2))


def test_complex_diagonal_is_exact_with_real_and_complex_probes():
    def phases(key, shape, dtype):
        return jnp.exp(2j * jnp.pi * jax.random.uniform(key, shape)).astype(dtype)

    diagonal = np.array([1 + 2j, 3 - 1j])
    for kind in ("rademacher", phases):
        estimate = jd.diag_estimate(np.diag(diagonal), KEY, 1, method=jd.Hutchinson(kind))
        np.testing.assert_allclose(estimate, diagonal, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e20, 1e-20])
def test_scaling_the_matrix_scales_the_result(factor):
    matrix = random_matrix(8)
    scaled = jd.diag_estimate(matrix * np.float32(factor), KEY, 16)
    np.testing.assert_allclose(scaled / factor, jd.diag_estimate(matrix, KEY, 16), rtol=1e-5)


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 40), st.integers(1, 50), st.sampled_from(probes.NAMES))
def test_chunk_size_does_not_change_the_result(m, chunk_size, kind):
    def estimate(chunk_size):
        method = jd.Hutchinson(kind)
        return jd.diag_estimate(random_matrix(9), KEY, m, method=method, chunk_size=chunk_size)

    np.testing.assert_allclose(estimate(chunk_size), estimate(None), atol=2e-5)


def test_chunk_size_does_not_matter_for_other_generators():
    key = jax.random.key(0, impl="rbg")
    runs = [jd.diag_estimate(random_matrix(9), key, 8, chunk_size=size) for size in (1, 4)]
    chex.assert_trees_all_close(*runs, atol=1e-5)


@pytest.mark.parametrize("chunk_size", [None, 1, 4])
def test_spends_exactly_its_budget(chunk_size):
    product, calls = counting(random_matrix(5))
    jd.diag_estimate(product, KEY, 13, like=5, chunk_size=chunk_size).block_until_ready()
    jax.effects_barrier()
    assert len(calls) == 13


def test_a_long_sum_does_not_drift():
    estimate = jd.diag_estimate(np.diag([0.1, 1e4 / 3]), KEY, 100_000, chunk_size=1)
    np.testing.assert_allclose(estimate, [0.1, 1e4 / 3], rtol=3e-7)


def test_signs_are_uncorrelated_within_and_between_leaves():
    shapes = [(), (33,), (3, 40), (2, 3, 2), (33,), (4096 * 32,), (4096 * 32,)]
    like = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]

    def heads(key):
        leaves = probes.draw("rademacher", key, like)
        return jnp.concatenate([leaf.ravel()[:120] for leaf in leaves])

    count = 2000
    signs = np.asarray(jax.lax.map(heads, jax.random.split(KEY, count)))
    assert set(np.unique(signs)) == {-1, 1}
    assert np.abs(signs.mean(0)).max() < 5 / count**0.5
    assert np.abs(signs.T @ signs / count - np.eye(signs.shape[1])).max() < 5.5 / count**0.5


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.sampled_from([0, 1, 2, 5, 33]), max_size=3), min_size=1, max_size=3))
def test_one_sign_probe_recovers_a_diagonal_operator_of_any_shape(shapes):
    rng = np.random.default_rng(0)
    weights = [jnp.asarray(rng.normal(size=shape), jnp.float32) for shape in shapes]
    estimate = jd.diag_estimate(
        lambda v: jax.tree.map(jnp.multiply, weights, v), KEY, 1, like=weights
    )
    chex.assert_trees_all_equal_shapes(estimate, weights)
    np.testing.assert_array_equal(flat(estimate), flat(weights))


def test_methods_are_hashable_values():
    assert len({jd.Hutchinson(), jd.Hutchinson("rademacher"), jd.Hutchinson("gaussian")}) == 2
    with pytest.raises(AttributeError):
        jd.Hutchinson().normalize = True
