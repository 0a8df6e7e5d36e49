"""The sketching methods' traces, against the truth and matfree."""

import jax
import numpy as np
import pytest
from helpers import assert_mean_is, over_keys, with_spectrum

import jaxdiag as jd

N = 120
SYMMETRIC = with_spectrum(1 / np.arange(1, N + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "matrix"),
    [
        (jd.XDiag(), with_spectrum(1 / np.arange(1, 61), symmetric=False, dtype=np.complex64)),
        (jd.XDiag(), with_spectrum(np.linspace(1, 3, N))),
        (jd.XNysDiag(), with_spectrum(np.linspace(1, 3, N))),
        (jd.XNysDiag(), SYMMETRIC),
        (jd.Auto(), SYMMETRIC),
        (jd.Auto(), with_spectrum(1 / np.arange(1, N + 1) ** 2, symmetric=False)),
    ],
)
@pytest.mark.exhaustive_cases("method2", "method3", "method4")
def test_sketched_traces_are_unbiased_and_match_matfrees(method, matrix):
    from matfree import stochtrace

    found = over_keys(lambda key: jd.trace_estimate(matrix, key, 24, method=method), 1000)
    assert_mean_is(found, np.trace(matrix))
    is_nystrom = method != jd.XDiag() and np.allclose(matrix, matrix.T, atol=1e-6)
    rule = stochtrace.leave_one_out_xnystrace if is_nystrom else stochtrace.leave_one_out_xtrace
    sampler = stochtrace.sampler_normal(matrix[0].real, num=24 if is_nystrom else 12)
    peer = stochtrace.estimator_leave_one_out(rule(), sampler)
    if np.isrealobj(matrix):
        with jax.numpy_rank_promotion("allow"):
            theirs = over_keys(lambda key: peer(lambda v: matrix @ v, key), 1000)
        assert np.std(found) < 1.1 * np.std(theirs)
