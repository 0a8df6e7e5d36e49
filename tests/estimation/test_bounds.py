"""The proven bounds, against enumeration of all sign vectors and the binomial distribution."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import offdiag_norm, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiag as jd

A = random_matrix(6, dtype=np.float64)
SIGNS = np.array(list(itertools.product([-1.0, 1.0], repeat=6)))
ERRORS = SIGNS * (SIGNS @ A.T) - np.diag(A)


def test_one_probes_squared_error_is_the_trace_estimator_of_the_off_diagonal_gram_matrix():
    off = A - np.diag(np.diag(A))
    seen = []

    def product(v):
        jax.debug.callback(seen.append, v)
        return A.astype(np.float32) @ v

    error = jd.diag_estimate(product, jax.random.key(3), 1, like=6) - np.diag(A)
    (probe,) = np.asarray(seen, float)
    np.testing.assert_allclose(np.sum(error**2), probe @ off.T @ off @ probe, rtol=1e-4)


def test_mean_squared_error_of_signs_is_exact():
    expected = jd.bounds.expected_squared_error(1, offdiag_norm(A), diag_norm=5.0)
    np.testing.assert_allclose(np.mean(np.sum(ERRORS**2, 1)), expected)


def test_mean_squared_error_for_another_fourth_moment_is_exact():
    # Equally likely values with variance 1 and fourth moment 2.
    probes = np.array(list(itertools.product([-(2**0.5), 0, 0, 2**0.5], repeat=6)))
    squares = np.sum((probes * (probes @ A.T) - np.diag(A)) ** 2, 1)
    options = {"diag_norm": np.linalg.norm(np.diag(A)), "fourth_moment": 2}
    expected = jd.bounds.expected_squared_error(7, offdiag_norm(A), **options)
    np.testing.assert_allclose(squares.mean() / 7, expected)
    assert jd.bounds.error_bound(7, 1e-4, offdiag_norm(A), **options) == pytest.approx(
        math.sqrt(expected / 1e-4)
    )


@pytest.mark.parametrize("k", [2, 3, 5])
def test_khintchines_inequality_behind_the_constant(k):
    double_factorial = math.prod(range(1, 2 * k, 2))
    assert np.mean(np.sum(ERRORS**2, 1) ** k) <= double_factorial * offdiag_norm(A) ** (2 * k)


@pytest.mark.parametrize("delta", [0.3, 0.05, 1e-3, 1e-9])
def test_main_theorem_holds_and_is_tight_on_the_two_by_two_example(delta):
    m = 4000
    quantile = (2 * scipy.stats.binom.isf(delta / 2, m, 0.5) - m) / m
    assert quantile <= jd.bounds.error_bound(m, delta, 1.0) <= 2.5 * quantile


def test_the_lesser_bound_is_used():
    assert jd.bounds.error_bound(1, 0.04, 1.0) == pytest.approx(5)
    assert jd.bounds.error_bound(8, 0.002, 1.0) == pytest.approx(math.sqrt(math.log(1000)))


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(1e-3, 3), st.floats(1e-12, 0.99))
def test_num_probes_is_the_least_that_is_proven(eps, delta):
    m = jd.bounds.num_probes(eps, delta)
    assert jd.bounds.error_bound(m, delta, 1.0) <= eps * (1 + 1e-12)
    assert m == 1 or jd.bounds.error_bound(m - 1, delta, 1.0) > eps


def test_bounds_broadcast_trace_and_do_not_overflow():
    np.testing.assert_allclose(jd.bounds.error_bound([1, 4], 0.25, 1.0), [2, 1])
    np.testing.assert_allclose(jax.jit(jd.bounds.error_bound)(4, 0.25, 1e30), 1e30, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: jd.bounds.error_bound(4, 1.0, 1.0), "delta"),
        (lambda: jd.bounds.error_bound(0, 0.1, 1.0), "m"),
        (lambda: jd.bounds.error_bound(4, 0.1, -1.0), "offdiag_norm"),
        (lambda: jd.bounds.expected_squared_error(4, 1.0, fourth_moment=0.5), "fourth_moment"),
        (lambda: jd.bounds.num_probes(0.0, 0.1), "eps"),
        (lambda: jd.bounds.num_probes(0.1, 0.0), "delta"),
    ],
)
def test_bad_input(call, name):
    with pytest.raises(ValueError, match=f"`{name}` .*Pass"):
        call()
