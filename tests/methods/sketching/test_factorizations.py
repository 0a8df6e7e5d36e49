"""Orthonormal bases, against NumPy."""

import jax
import numpy as np
import pytest
from helpers import with_spectrum

from jaxdiag._methods.sketching import factorizations


@pytest.mark.parametrize("condition", [2, 1e3, 1e5])
def test_a_basis_is_orthonormal_and_gives_the_stack_back(condition):
    stack = with_spectrum(np.geomspace(1, 1 / condition, 8), symmetric=False)
    vectors, coordinates, _ = map(np.asarray, jax.jit(factorizations.orthonormalize)(stack))
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(8), atol=1e-5)
    np.testing.assert_allclose(coordinates.T @ vectors, stack, atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("condition", [1e4, 2])
def test_an_extended_basis_keeps_its_first_vectors(condition):
    stack = with_spectrum(np.geomspace(1, 1 / condition, 8), symmetric=False)
    bases = [factorizations.Basis(*np.zeros((3, 8, 8), np.float32))]
    for block in range(3):
        is_new = np.arange(8) // 2 == block
        bases.append(jax.jit(factorizations.extend)(bases[-1], stack * is_new[:, None], is_new))
    vectors, coordinates, r_inverse = map(np.asarray, bases[-1])
    used = np.arange(8) < 6
    np.testing.assert_array_equal(vectors[:4], bases[-2].q[:4])
    np.testing.assert_allclose(vectors @ vectors.T, np.diag(used), atol=1e-5)
    np.testing.assert_allclose(coordinates.T @ vectors, stack * used[:, None], atol=1e-6)
    np.testing.assert_allclose(r_inverse.T @ stack, vectors, atol=1e-3)
