"""SciPy's operators, however they are composed, against the matrices that `matvec` defines."""

import numpy as np
import pytest
from helpers import KEY
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxdiag as jd

N = 8


def blur(v):
    """It acts along the last axis, so it does nothing to an n-by-1 array."""
    return gaussian_filter1d(v, 2.0)


BLUR, IDENTITY = LinearOperator((N, N), blur, blur), np.eye(N)
DENSE = np.stack([blur(column) for column in IDENTITY], 1)


class Subclass(LinearOperator):
    def _matvec(self, v):
        return blur(v)

    def _rmatvec(self, v):
        return blur(v)


class ByColumns(Subclass):
    """Its `matmat` does on any SciPy what the default one does before 1.18."""

    def _matmat(self, columns):
        return np.hstack([blur(column[:, None]) for column in columns.T])

    _rmatmat = _matmat


CASES = {
    "multiple": (2 * BLUR, 2 * DENSE),
    "wrong matmat": (2 * ByColumns(float, (N, N)), 2 * DENSE),
    "sum": (aslinearoperator(IDENTITY) - BLUR, IDENTITY - DENSE),
    "small part": (aslinearoperator(IDENTITY) + 0.01 * BLUR, IDENTITY + 0.01 * DENSE),
    "product and power": (BLUR @ BLUR**2, DENSE @ DENSE @ DENSE),
    "subclass": (Subclass(float, (N, N)), DENSE),
    "transposed subclass": (Subclass(float, (N, N)).T, DENSE.T),
    "wrapper": (LinearOperator((N, N), BLUR.matvec, matmat=BLUR.matmat, dtype=float), DENSE),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_a_function_of_vectors_at_any_depth(name):
    operator, dense = CASES[name]
    np.testing.assert_allclose(jd.diag_exact(operator), np.diag(dense), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multiple", "wrong matmat"])
def test_its_adjoint(name):
    operator, dense = CASES[name]
    found, expected = (jd.diag_estimate(a, KEY, 6, method=jd.XDiag()) for a in (operator, dense))
    np.testing.assert_allclose(found, expected, atol=1e-3)
