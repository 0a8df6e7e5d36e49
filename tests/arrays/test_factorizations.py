"""Gains and orthonormal bases, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import with_spectrum
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxdiag._arrays import factorizations, trees


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.floats(2.0**-120, 2.0**120, width=32))
def test_the_gain_is_the_power_of_two_that_frexp_gives(size):
    assert trees.unit_gain(jnp.array([-size, 0.0])) == 2.0 ** -np.frexp(size)[1]


@pytest.mark.parametrize("condition", [2, 1e3, 1e5])
def test_a_basis_is_orthonormal_and_gives_the_stack_back(condition):
    stack = with_spectrum(np.geomspace(1, 1 / condition, 8), symmetric=False)
    vectors, coordinates, _ = map(np.asarray, jax.jit(factorizations.orthonormalize)(stack))
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(8), atol=1e-5)
    np.testing.assert_allclose(coordinates.T @ vectors, stack, atol=1e-6)
