"""`offset`: the diagonals beside the main one."""

import numpy as np
import pytest
from helpers import KEY, assert_mean_is, over_keys, random_matrix, with_spectrum

import jaxdiag as jd

N = 120
SYMMETRIC = with_spectrum(1 / np.arange(1, N + 1))


@pytest.mark.parametrize("offset", [2, -3, 7, -9])
def test_exact_offsets(offset):
    matrix = random_matrix(7)
    np.testing.assert_array_equal(jd.diag_exact(matrix, offset=offset), np.diagonal(matrix, offset))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jd.Hutchinson(scale=np.linspace(1, 2, N)),
        jd.XDiag(),
        jd.Auto(),
        jd.Probing(),
        jd.Probing(np.arange(N) % 4),
    ],
    ids=lambda method: type(method).__name__,
)
def test_offsets_are_unbiased(method):
    operator = jd.operators.from_matrix(SYMMETRIC, psd=True)
    found = over_keys(
        lambda k: jd.diag_with_error(operator, k, 16, method=method, offset=-2).diag, 300
    )
    assert_mean_is(found, np.diagonal(SYMMETRIC, -2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": jd.RowNorms()}, "`offset` was given with RowNorms"),
        ({"method": jd.XNysDiag()}, "`offset` was given with XNysDiag"),
        ({"like": (3, 3)}, "needs an input that is one vector"),
    ],
)
def test_offsets_that_cannot_be_had(options, words):
    with pytest.raises(ValueError, match=words):
        jd.diag_estimate(lambda v: v, KEY, 4, offset=1, **{"like": 9} | options)
