"""Nearly dependent columns keep their rank, or the result says that it is in doubt."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY

import jaxdiag as jd

RNG = np.random.default_rng(0)
YEARS = np.arange(2000.0, 2021)
POWERS = YEARS[:, None] ** np.arange(3)


def leverages(*columns):
    u, s, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    return np.sum(u[:, s > 1e-9 * s[0]] ** 2, 1)


TRUTH = leverages((YEARS[:, None] - 2010) ** np.arange(3))


@pytest.mark.parametrize("kind", [np.asarray, np.float32, np.int64, scipy.sparse.csr_array])
def test_years_and_their_squares(kind):
    found = jd.leverage(kind(POWERS), KEY, 64)
    np.testing.assert_allclose(found.diag, TRUTH, 1e-4)
    assert found.converged and abs(found.diag[0] - 0.356) < 1e-3


def test_with_weights_and_a_ridge():
    weights, ridge = RNG.lognormal(0, 1, 21), np.array([0, 1e-3, 1e-2])
    expected = leverages(np.r_[weights[:, None] ** 0.5 * POWERS, np.diag(ridge**0.5)] / POWERS[0])
    found = jd.leverage(POWERS, KEY, 64, weights=weights, ridge=ridge)
    np.testing.assert_allclose(found.diag, expected[:21], 1e-4)


def panel(groups):
    group, years = np.arange(600) % groups, RNG.integers(2000, 2021, 600).astype(float)
    effect, seconds = np.eye(groups)[group], RNG.uniform(0, 60, 600)
    truth = leverages(effect, years - 2010, (years - 2010) ** 2, seconds)
    return np.c_[np.ones(600), years, years**2, effect, 1.7e9 + seconds], truth


@pytest.mark.slow_after_first
@pytest.mark.parametrize("groups", [5, 100])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_beside_a_fixed_effect(groups, kind):
    design, truth = panel(groups)
    found = jd.leverage(kind(design), KEY, 64)
    assert found.converged
    np.testing.assert_allclose(found.diag, truth, 1e-4 if groups == 5 else 0.15)
    # The three covariates hold 3 of the sum, and are sampled with a deviation of 0.3.
    np.testing.assert_allclose(found.diag.sum(), groups + 3, atol=0.9)


@pytest.mark.slow
def test_a_trend_for_each_group_in_unix_time():
    effect, seconds = np.eye(50)[np.arange(600) % 50], RNG.uniform(0, 60, (600, 1))
    found = jd.leverage(scipy.sparse.csr_array(np.c_[effect, effect * (1.7e9 + seconds)]), KEY, 64)
    assert found.converged and abs(found.diag.sum() - 100) < 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("groups", [5, 100])
def test_where_float32_cannot_tell_it_says_so(groups):
    design = panel(groups)[0][:, :-1].astype(np.float32)
    assert not jax.jit(lambda X: jd.leverage(X, KEY, 64))(design).converged
    with pytest.warns(RuntimeWarning, match="rank of `design` is in doubt"):
        assert not jd.leverage(lambda c: design @ c, KEY, 64, like=groups + 3).converged


def test_a_column_that_is_dependent_but_for_rounding_adds_no_rank():
    a, b = RNG.normal(size=(2, 21)).astype(np.float32)
    design = np.c_[a, b, a / 3 + b]
    for found in (jd.leverage(design, KEY, 64), jax.jit(lambda X: jd.leverage(X, KEY, 64))(design)):
        assert found.converged
        np.testing.assert_allclose(found.diag, leverages(a, b), 1e-4)
    assert abs(jd.leverage(POWERS, KEY, 64, rtol=1e-4).diag.sum() - 2) < 1e-3
