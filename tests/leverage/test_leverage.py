"""`leverage`, against the dense hat matrix and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, assert_mean_is, flat, make_mesh, over_keys

import jaxdiag as jd

RNG = np.random.default_rng(0)
WORKERS, FIRMS = RNG.integers(70, size=200), RNG.integers(8, size=200)
COVARIATES = RNG.normal(size=(200, 3)) * [1e-6, 1, 1e6]
# Rank-deficient, with empty columns and with rows whose leverage is 1.
PANEL = np.c_[np.ones(200), np.eye(70)[WORKERS], np.eye(8)[FIRMS], COVARIATES]
WEIGHTS = RNG.lognormal(0, 2, 200) * (np.arange(200) > 2)


def dense(design, weights=1.0, ridge=0.0):
    rows = np.sqrt(weights * np.ones(len(design)))[:, None] * design
    stacked = np.r_[rows, np.sqrt(ridge) * np.eye(design.shape[1])]
    stacked /= np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)
    return np.diag(stacked @ np.linalg.pinv(stacked, 1e-11))[: len(design)]


def relative(found, expected):
    kept = expected > 1e-9
    assert np.all(np.abs(found[..., ~kept]) < 1e-6)
    return found[..., kept] / expected[kept] - 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"weights": WEIGHTS, "ridge": 0.3}], ids=["plain", "both"])
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.exhaustive_cases("False-both", "True-plain")
def test_accuracy_bias_and_intervals(options, complement):
    def run(key):
        estimate = jd.leverage(PANEL, key, 32, complement=complement, **options)
        return estimate.diag, *estimate.interval()

    (found, low, high), expected = over_keys(run, 40), dense(PANEL, **options)
    expected = (1 - expected if complement else expected).clip(0, 1)
    errors = relative(found, expected)
    assert np.sqrt(np.mean(errors**2)) < 0.1
    assert_mean_is(errors.mean(1), 0, atol=1e-3)
    assert low.min() >= 0 and high.max() <= 1
    assert np.mean((low - 1e-9 <= expected) & (expected <= high + 1e-9)) > 0.93


@pytest.mark.slow
def test_a_function_of_a_pytree_agrees_with_the_dense_hat():
    like = {"firm": jnp.zeros(8), "worker": jnp.zeros(70)}
    estimate = jd.leverage(lambda c: c["firm"][FIRMS] + c["worker"][WORKERS], KEY, 64, like=like)
    assert estimate.converged and estimate.num_matvecs == 64
    assert np.abs(relative(estimate.diag, dense(PANEL[:, :79]))).max() < 0.2


@pytest.mark.slow
def test_with_no_fixed_effect_the_correction_removes_the_ratios_bias():
    design = RNG.normal(size=(60, 12))
    found = over_keys(lambda key: jd.leverage(design, key, 10).diag, 1000)
    assert abs(np.mean(found / dense(design)) - 1) < 0.015


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_few_coefficients_are_exact(kind):
    estimate = jd.leverage(kind(PANEL), KEY, 100, weights=WEIGHTS)
    np.testing.assert_allclose(estimate.diag, dense(PANEL, WEIGHTS), 1e-3, 1e-9)
    assert estimate.num_matvecs == 82 and estimate.error == 0


@pytest.mark.slow
@pytest.mark.parametrize("m", [64, 100])
def test_a_small_complement_survives_rounding(m):
    weights = np.where(np.arange(200) == np.argmax(np.bincount(WORKERS)[WORKERS]), 1e7, 1)
    expected = 1 - dense(PANEL, weights)[weights > 1]
    found = jd.leverage(PANEL, KEY, m, weights=weights, complement=True).diag[weights > 1]
    assert expected < 1e-6
    np.testing.assert_allclose(found, expected, 0.5 if m == 64 else 1e-2)


@pytest.mark.slow
def test_statsmodels_on_grunfelds_panel():
    import statsmodels.api as sm

    data = sm.datasets.grunfeld.load_pandas().data
    fit = sm.formula.ols("invest ~ value + capital + C(firm) + C(year)", data).fit()
    expected = fit.get_influence().hat_matrix_diag
    np.testing.assert_allclose(jd.leverage(fit.model.exog, KEY, 64).diag, expected, 1e-4)
    estimate = jd.leverage(fit.model.exog, KEY, 24)
    low, high = estimate.interval()
    assert estimate.error > 0 and np.mean((low <= expected) & (expected <= high)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("m", [16, 100])
def test_the_gradient_is_that_of_the_estimate(m):
    def total(p):
        estimate = jd.leverage(PANEL, KEY, m, weights=(1 + WEIGHTS) ** p[0], ridge=p[1])
        return jnp.sum(estimate.diag**2)

    with jax.enable_x64():
        both, point = jax.jit(jax.value_and_grad(total)), jnp.array([0.5, 0.3])
        expected = [(both(point + e)[0] - both(point - e)[0]) / 2e-4 for e in 1e-4 * np.eye(2)]
        np.testing.assert_allclose(both(point)[1], expected, 1e-3)


@pytest.mark.slow
def test_merging_and_a_mesh():
    first, second = (jd.leverage(PANEL, key, 8) for key in jax.random.split(KEY))
    merged = jd.merge(first, second)
    assert merged.error < first.error and merged.interval(1e-6)[1].max() == 1
    spread = jd.leverage(PANEL, jax.random.split(KEY)[0], 8, mesh=make_mesh("Auto"))
    np.testing.assert_allclose(flat(spread.diag), first.diag, 1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -WEIGHTS}, "`weights` has an entry that is negative"),
        ({"weights": WEIGHTS[1:]}, "`weights` does not fit the rows"),
        ({"ridge": -1.0}, "`ridge` has an entry that is negative"),
        ({"like": 5}, "`like` does not fit `design`"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        jd.leverage(PANEL, KEY, 8, **options)


@pytest.mark.slow
def test_failures_are_nan():
    with pytest.warns(RuntimeWarning, match="`leverage`'s solve did not converge"):
        assert not jd.leverage(PANEL, KEY, 8, maxiter=1).converged
    with pytest.warns(RuntimeWarning, match="`design`"):
        assert np.isnan(jd.leverage(np.where(PANEL > 1e6, np.nan, PANEL), KEY, 99).diag).all()
    assert np.isnan(jax.jit(lambda r: jd.leverage(PANEL, KEY, 8, ridge=r).diag)(-1.0)).all()


def test_a_data_frame_with_dummies():
    import pandas as pd

    frame = pd.get_dummies(pd.DataFrame({"x": [1.0, 4, 2, 3, 9], "group": list("aaabb")}))
    expected = np.sum(np.linalg.qr(frame.to_numpy(float))[0] ** 2, 1)
    np.testing.assert_allclose(jd.leverage(frame, KEY, 8).diag, expected, 1e-4)
