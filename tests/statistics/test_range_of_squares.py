"""Estimates and error bars in units whose squares leave the range of float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, drawn, flat, random_matrix, with_spectrum

import jaxdiag as jd

N = 60
DECAYING = with_spectrum(0.8 ** np.arange(N))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "method",
    [
        jd.Hutchinson("gaussian", normalize=True),
        slow(jd.XNysDiag()),
        slow(jd.MedianOfMeans(0.5)),
        slow(jd.Auto()),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.exhaustive_cases("Auto")
def test_a_sum_scales_with_the_matrix_and_with_its_weights(method):
    @jax.jit
    def run(matrix, weight):
        estimate = jd.diag_with_error(
            matrix, KEY, 20, method=method, reduce=lambda d: weight * d.sum()
        )
        return jnp.stack([estimate.diag, estimate.stderr, estimate.bound(0.05)])

    expected = np.asarray(run(DECAYING, 1.0), float)
    for unit, weight in [(2.0**80, 1), (2.0**-80, 1), (1, 2.0**80), (1, 2.0**-80)]:
        result = run(DECAYING * np.float32(unit), float(weight))
        np.testing.assert_allclose(result, unit * weight * expected, rtol=1e-4)


@pytest.mark.parametrize("method", [jd.RowNorms(), slow(jd.RowNorms(deflate=True))], ids=repr)
def test_each_row_of_a_factor_may_have_its_own_unit(method):
    units = np.logspace(-10, 10, N, dtype=np.float32)
    factor = units[:, None] * random_matrix(N) / N
    estimate = jd.diag_with_error(jd.operators.from_factor(factor), KEY, 48, method=method)
    truth = np.sum(factor.astype(float) ** 2, 1)
    # From k squares, an entry has a relative standard error of about √(2/k), and k is 16 or 48.
    # Only the largest rows are deflated, and so have less.
    relative_errors = (estimate.stderr / truth)[: N // 2]
    assert relative_errors.min() > 0.03 and relative_errors.max() < 1.5
    low, high = estimate.interval()
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9


@pytest.mark.slow
def test_the_median_gives_each_leaf_its_error_bars():
    @jax.jit
    def stderr(unit):
        def product(v):
            return [DECAYING @ v[0], unit * (DECAYING @ v[1])]

        like = [jnp.zeros(N)] * 2
        estimate = jd.diag_with_error(product, KEY, 20, like=like, method=jd.MedianOfMeans(0.5))
        return estimate.stderr[1] / unit

    # Both units are too small to sway the choice of a group.
    np.testing.assert_allclose(flat(stderr(2.0**-90)), flat(stderr(2.0**-20)), rtol=1e-4)


def test_a_first_sample_that_cancels_does_not_set_the_unit():
    g = drawn(KEY, 1, 3)[0]
    matrix = np.zeros((3, 3), np.float32)
    matrix[0, 1:] = 2.0**60 * g[1], -(2.0**60) * g[2]
    estimate = jd.diag_with_error(matrix, KEY, 23, chunk_size=1)
    assert estimate.converged and 0 < abs(estimate.diag[0]) <= estimate.bound(0.05) < 2.0**62
