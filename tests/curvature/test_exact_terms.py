"""Losses that must be exact from a few passes, however they are spelled and whatever they hold."""

import hard_losses
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_losses import CHUNKED, SPELLINGS, UNTAME, X, Y, normal, weighted_exp
from helpers import KEY, assert_mean_is, flat, over_keys

import jaxdiag as jd

AUTO = jd.Auto()


@pytest.fixture(autouse=True)
def broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def assert_exact_from_four_passes(loss, params):
    """The reference takes a plain product for each entry, and reads no program."""
    hessian = jd.operators.hessian(loss, params)
    estimate, expected = jd.diag_with_error(hessian, KEY, 4, method=AUTO), jd.diag_exact(hessian)
    tolerance = 1e-5 * np.abs(flat(expected)).max()
    assert tolerance > 0 and not flat(estimate.stderr).any()
    np.testing.assert_allclose(flat(estimate.diag), flat(expected), 1e-4, tolerance)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", UNTAME)
def test_complex_values_custom_rules_and_leaves_with_no_derivative(name):
    assert_exact_from_four_passes(*UNTAME[name])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SPELLINGS)
def test_ordinary_spellings(name):
    assert_exact_from_four_passes(*SPELLINGS[name])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CHUNKED)
def test_sums_over_chunks(name):
    assert_exact_from_four_passes(*CHUNKED[name])


@pytest.mark.slow
def test_a_reversed_gradient_has_the_sign_that_two_differentiations_give():
    loss, w = UNTAME["a reversed gradient of the weights"]
    np.testing.assert_allclose(
        jd.hessian_diag(loss, 1, method=AUTO)(KEY, w), -2 * (X**2).sum(0), 1e-5
    )

    def model_fn(w, x):
        return hard_losses.reversed_gradient(x @ w)

    found = jd.model_hessian_diag(model_fn, jd.losses.squared_error, 1)(KEY, w, X, Y)
    np.testing.assert_allclose(found, -2 * (X**2).mean(0), 1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("unit", [1e10, 1e-10, 1e-17])
def test_samples_do_not_depend_on_the_units(unit):
    x, y, w = normal(12, 10), normal(12, 12), normal(10, 12)

    def loss(w, unit):
        return jnp.sum(((unit * x) @ w - unit * y) ** 2) / unit**2

    estimate = jd.diag_with_error(jd.operators.hessian(loss, w, unit), KEY, 8, method=AUTO)
    np.testing.assert_allclose(estimate.diag, 2 * (x**2).sum(0)[:, None] * np.ones(12), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e15, 1e-15])
def test_data_and_a_loss_in_opposite_units(unit):
    def loss(w):
        return jnp.sum(jax.nn.softplus((unit * X) @ w / unit)) / unit

    found = jd.hessian_diag(loss, 1, method=AUTO)(KEY, jnp.zeros(7))
    np.testing.assert_allclose(found * unit, (X**2).sum(0) / 4, 1e-5)


@pytest.mark.slow
def test_hidden_units_in_small_units_are_sampled_without_bias():
    def loss(p, unit=1.0):
        return hard_losses.cross_entropy(jnp.tanh((unit * X) @ p["a"] / unit) @ p["c"]) * unit

    params = {"a": normal(7, 20), "c": normal(20, 3)}
    estimate = jd.hessian_diag(lambda p: loss(p, 1e-12), 4, method=AUTO)
    samples = over_keys(lambda key: estimate(key, params)["a"] * 1e12, 200)
    assert_mean_is(samples, jd.diag_exact(jd.operators.hessian(loss, params))["a"])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16])
def test_indices_too_narrow_for_the_tables_length(dtype):
    rows = np.array([[3, 100, 7], [127, 127, 9]])
    table = jnp.zeros((np.iinfo(dtype).max + 4, 1))

    def model_fn(table, x):
        return jnp.take(table, x, axis=0, mode="clip").sum(1)

    found = jd.exact_ggn_diag(model_fn, jd.losses.squared_error)(
        table, rows.astype(dtype), Y[:2, None]
    )
    counts = np.array([np.bincount(row, minlength=len(table)) for row in rows])
    np.testing.assert_allclose(found[:, 0], (counts**2).sum(0), 1e-5)


@pytest.mark.slow
def test_a_model_whose_rule_refuses_a_tangent_in_its_data():
    def model_fn(w, inputs):
        return weighted_exp(inputs[0] @ w, inputs[1])

    w = normal(7)
    found = jd.exact_ggn_diag(model_fn, jd.losses.squared_error)(w, (X, Y), Y)
    np.testing.assert_allclose(found, 2 * np.mean((model_fn(w, (X, Y))[:, None] * X) ** 2, 0), 1e-5)


@pytest.mark.slow
def test_the_derivative_in_the_data_passes_through_a_custom_rule():
    def ours(y):
        return jd.hessian_diag(lambda w: jnp.logaddexp(X @ w, y).sum(), 1, method=AUTO)(
            KEY, X[0]
        ).sum()

    def dense(y):
        return jnp.trace(jax.hessian(lambda w: jnp.logaddexp(X @ w, y).sum())(X[0]))

    np.testing.assert_allclose(jax.grad(ours)(Y), jax.grad(dense)(Y), 1e-4, 1e-6)
