"""A model's checkpoints keep their effect on memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, dense_hessian, flat, temporary_bytes

import jaxdiag as jd

WEIGHTS = jax.ShapeDtypeStruct((24, 32, 32), jnp.float32)
INPUTS = jax.ShapeDtypeStruct((4096, 32), jnp.float32)


@jax.checkpoint
def block(x, w):
    for _ in range(3):
        x = x + jax.nn.gelu(x @ w)
    return x, None


def model_fn(weights, x):
    return jax.lax.scan(block, x, weights)[0]


def loss(weights, x):
    return jnp.mean(model_fn(weights, x) ** 2)


def hvp(weights, x):
    return jax.jvp(lambda w: jax.grad(loss)(w, x), (weights,), (weights,))[1]


def sophia(weights, x):
    optimizer = jd.optim.sophia(0.1, key=0)
    grads, state = jax.grad(loss)(weights, x), optimizer.init(weights)
    return optimizer.update(grads, state, weights, value_fn=lambda w: loss(w, x))


def estimate(operator):
    return jd.diag_estimate(operator, KEY, 4, chunk_size=1)


CALLS = {
    "hessian_diag": lambda w, x: jd.hessian_diag(loss, 4, chunk_size=1)(KEY, w, x),
    "with the gradient": lambda w, x: jd.value_grad_and_hessian_diag(loss, 1)(KEY, w, x),
    "operator": lambda w, x: estimate(jd.operators.hessian(loss, w, x)),
    "sophia": sophia,
    "ggn": lambda w, x: estimate(jd.operators.ggn(model_fn, jd.losses.squared_error, w, x, x)),
    "ggn_diag": lambda w, x: jd.ggn_diag(model_fn, jd.losses.squared_error, 4, chunk_size=1)(
        KEY, w, x, x
    ),
    "gram_diag": lambda w, x: jd.gram_diag(model_fn, 4, chunk_size=1)(KEY, w, x),
    "jacobian_diag": lambda w, x: jd.jacobian_diag(model_fn, 4, argnums=1, chunk_size=1)(KEY, w, x),
}


@pytest.fixture(scope="module")
def plain():
    return temporary_bytes(hvp, WEIGHTS, INPUTS)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CALLS)
def test_memory_is_that_of_a_plain_hessian_product(name, plain):
    assert temporary_bytes(CALLS[name], WEIGHTS, INPUTS) <= 1.3 * plain


@pytest.mark.slow
def test_the_values_are_right():
    weights, x = jax.random.normal(KEY, (2, 3, 3)) / 3, jax.random.normal(KEY, (4, 3))
    found = jd.diag_exact(jd.operators.hessian(loss, weights, x))
    np.testing.assert_allclose(
        flat(found), np.diag(dense_hessian(lambda w: loss(w, x), weights)), 1e-3
    )
