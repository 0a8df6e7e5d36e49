"""Solvers in units from 10⁻¹² to 10¹², where the squares of a covariance leave float32's range."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxdiag as jd
from jaxdiag.operators import diagonal, inverse, matrix_function, posterior, sandwich

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("unit", [1e-12, 1e12])]
POINTS = np.linspace(0, 1, 30)
K, V = np.exp(-abs(POINTS[:, None] - POINTS) / 0.3), np.cos(np.arange(30.0) ** 2)


def test_a_solve(unit):
    found = inverse(K * unit**2, psd=True)(V * unit) * unit
    np.testing.assert_allclose(found, np.linalg.solve(K, V), atol=1e-2)


def test_lanczos_knows_whether_it_has_converged(unit):
    found = matrix_function(jnp.reciprocal, K * unit**2, 30)(V) * unit**2
    np.testing.assert_allclose(found, np.linalg.solve(K, V), atol=1e-2)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        assert np.isnan(matrix_function(jnp.reciprocal, K * unit**2, 4)(V)).all()


def test_the_rounding_error_of_a_posterior_that_is_observed_in_other_units(unit):
    def estimate(unit):
        covariance = posterior(K * unit**2, np.eye(30)[::5] / unit**2, 0.01 / unit**2)
        result = jd.diag_with_error(covariance, KEY, 8, method=jd.Auto())
        return np.array([result.diag, result.stderr], float) / unit**2

    np.testing.assert_allclose(estimate(unit), estimate(1.0), 1e-3)


def test_a_scaling_whose_square_is_out_of_range(unit):
    scaled = sandwich(lambda v: unit**2 * v, diagonal(np.full(3, unit**-2)))
    np.testing.assert_allclose(scaled.parts.diagonal(), unit**2, 1e-5)
