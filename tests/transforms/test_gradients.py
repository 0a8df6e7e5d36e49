"""`jax.grad` of each curvature function against that of the dense matrix, at zeros and ties."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, assert_mean_is, seeded
from hypothesis import example, given
from hypothesis import strategies as st

import jaxdiag as jd

L = jd.losses
RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.normal(size=(3, 2)).astype(np.float32), RNG.uniform(1, 2, 10).astype(np.float32)
LABELS, MASK = np.array([0, 2, 1]), np.array([1, 0, 2], np.float32)
LOSSES = {
    "optax": lambda z, t: jnp.mean(optax.softmax_cross_entropy_with_integer_labels(z, t[0]) * t[1]),
    "softmax": L.softmax_cross_entropy,
    "cubic": lambda z, t: jnp.mean(z**3 * t[1][:, None]),
}


def model_fn(p, x):
    return jnp.tanh(x @ p[:4].reshape(2, 2)) @ p[4:].reshape(2, 3)


def dense(name, loss, p, x, targets):
    def total(p):
        return loss(model_fn(p, x), targets)

    if "hessian" in name:
        return jnp.diag(jax.hessian(total)(p))
    jacobian = jax.jacobian(model_fn)(p, x).reshape(-1, len(p))
    if name == "fisher":
        one = jax.grad(lambda p, x, t: loss(model_fn(p, x[None]), (t[0][None], t[1][None])))
        squares = jax.vmap(one, (None, 0, 0))(p, x, targets) ** 2
        return squares.sum(0) / (2 if loss is L.softmax_cross_entropy else 3)
    if name == "gram":
        return (jacobian**2).sum(0)
    middle = jax.hessian(loss)(model_fn(p, x), targets).reshape(len(jacobian), -1)
    return jnp.diag(jacobian.T @ middle @ jacobian)


def ours(name, loss, key, p, x, targets):
    def total(p):
        return loss(model_fn(p, x), targets)

    data = p, x, targets
    return {
        "exact ggn": lambda: jd.exact_ggn_diag(model_fn, loss)(*data),
        "ggn": lambda: jd.ggn_diag(model_fn, loss, 2)(key, *data),
        "ggn by example": lambda: jd.ggn_diag(model_fn, loss, 1, per_example=True)(key, *data),
        "fisher": lambda: jd.empirical_fisher_diag(model_fn, loss)(*data),
        "gram": lambda: jd.gram_diag(model_fn, 2)(key, p, x),
        "hessian": lambda: jd.hessian_diag(total, 2)(key, p),
        "model hessian": lambda: jd.model_hessian_diag(model_fn, loss, 3)(key, *data),
    }[name]()


@functools.cache
def gradients(name, loss):
    """Ours for many keys, and the dense matrix's."""

    def both(*data):
        found = jax.grad(lambda p, key: ours(name, LOSSES[loss], key, p, *data[1:]) @ WEIGHTS)
        expected = jax.grad(lambda p: dense(name, LOSSES[loss], p, *data[1:]) @ WEIGHTS)
        keys = jax.random.split(KEY, 2 if name in ("exact ggn", "fisher") else 2000)
        return jax.lax.map(lambda key: found(data[0], key), keys), expected(data[0])

    return jax.jit(both)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        *((name, "optax") for name in ("exact ggn", "ggn", "fisher", "gram", "hessian")),
        *((name, "softmax") for name in ("ggn by example", "model hessian")),
        ("model hessian", "cubic"),
    ],
)
@seeded(15)
@given(st.lists(st.sampled_from([0.0, 0.0, 0.5, -1.0]), min_size=10, max_size=10))
@example([1.0, 0.5, -1, 0.5, 0, 0, 0, 0, 0, 0])
@example([1.0, 0.5, -1, 0.5, 0, 0, 0, 1, 0.5, -1])
def test_gradients_at_zeros_and_ties(name, loss, params):
    found, expected = gradients(name, loss)(np.float32(params), X, (LABELS, MASK))
    assert_mean_is(found, expected, sigmas=5, atol=1e-4 * (1 + np.abs(expected).max()))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["exact ggn", "ggn", "fisher", "gram", "hessian", "model hessian"])
@seeded(3)
@given(st.lists(st.floats(-1, 1, width=32), min_size=10, max_size=10))
def test_no_input_is_changed(name, params):
    data = jax.tree.map(np.array, (np.float32(params), X, (LABELS, MASK)))
    copies = jax.tree.map(np.array, data)
    jax.block_until_ready(ours(name, L.softmax_cross_entropy, KEY, *data))
    jax.tree.map(np.testing.assert_array_equal, data, copies)


def test_the_gradient_behind_a_zero_head():
    curvature = jd.model_hessian_diag(lambda p, x: p[1] * jnp.tanh(p[0] * x), L.squared_error, 64)
    found = jax.grad(lambda b: curvature(KEY, (1.0, b), jnp.ones(1), jnp.ones(1))[0])(0.0)
    np.testing.assert_allclose(found, 1.2794, 1e-4)


@pytest.mark.parametrize("logit", [200.0, -200.0, 0.0, 3.0])
def test_the_gradient_of_a_saturated_sigmoid(logit):
    curvature = jd.exact_ggn_diag(lambda w, x: w * x, L.sigmoid_cross_entropy)
    p = 1 / (1 + np.exp(-logit))
    found = jax.grad(curvature)(logit, jnp.ones(1), jnp.ones(1))
    np.testing.assert_allclose(found, p * (1 - p) * (1 - 2 * p), 1e-4, 1e-7)


@pytest.mark.slow
def test_second_derivatives_at_equal_logits():
    data, p = (X, (LABELS, MASK)), jnp.r_[WEIGHTS[:4], jnp.zeros(6)]
    found, expected = (
        jax.jit(jax.hessian(lambda p, fn=fn: fn(p, *data) @ WEIGHTS))(p)
        for fn in (
            functools.partial(ours, "exact ggn", LOSSES["optax"], KEY),
            functools.partial(dense, "exact ggn", LOSSES["optax"]),
        )
    )
    np.testing.assert_allclose(found, expected, 1e-3, 1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("scale", [0.0, 1.0, 60.0])
@pytest.mark.exhaustive_cases("1.0")
def test_the_gradient_with_a_large_vocabulary_and_a_masked_token(scale):
    logits, labels = RNG.normal(size=(1, 3, 400)).astype(np.float32), LABELS[None]

    def own(z, y):
        return jnp.sum(optax.softmax_cross_entropy_with_integer_labels(z, y[0]) * y[1]) / 3

    def gradient(loss):
        curvature = jd.exact_ggn_diag(lambda w, z: w[0] * z + w[1] * z**2, loss)
        return jax.grad(lambda w: curvature(w, logits, (labels, MASK[None])).sum())(
            jnp.array([scale, 0])
        )

    np.testing.assert_allclose(gradient(own), gradient(L.softmax_cross_entropy), 1e-2, 1e-4)
