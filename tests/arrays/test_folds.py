"""The reductions that compile quickly, against NumPy."""

import jax
import numpy as np
import pytest

from jaxdiag._arrays import folds


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_norms_of_leaves_on_each_side_of_every_limit(scale):
    rng = np.random.default_rng(0)
    leaves = [rng.normal(size=shape) * scale for shape in [(), (0,), (32,), (33, 2), (4096,)]]
    leaves = [np.float32(leaf) for leaf in leaves] + [np.complex64(leaves[3] * (1 + 2j))]
    found = jax.jit(lambda leaves: list(map(folds.norm, leaves)))(leaves)
    expected = [np.linalg.norm(np.complex128(leaf).ravel()) for leaf in leaves]
    np.testing.assert_allclose(found, expected, 1e-5)


def test_sums_and_their_derivatives():
    a, b = np.random.default_rng(0).normal(size=(2, 40, 3)).astype(np.float32)
    found, pull = jax.vjp(lambda a, b: folds.sums((a, a * b), (0,)), a, b)
    np.testing.assert_allclose(found, [a.sum(0), (a * b).sum(0)], atol=1e-5)
    np.testing.assert_allclose(pull((np.ones(3, np.float32),) * 2), [1 + b, a], atol=1e-6)


def test_a_nan_is_not_lost():
    assert np.isnan(folds.norm(np.where(np.arange(40) == 7, np.nan, 1).astype(np.float32)))
