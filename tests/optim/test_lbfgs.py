"""`lbfgs` against closed forms and optax's, in any units, and where curvature is of no help."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import with_spectrum

import jaxdiag as jd

slow = pytest.mark.slow
N = 30
MATRIX = with_spectrum(np.linspace(1, 10, N))
UNITS = (10 ** np.random.default_rng(0).uniform(-3, 3, N)).astype(np.float32)


def losses(optimizer, loss, params, steps):
    """The loss before each step, and the last parameters. `scan` also checks the state's types."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), value

    (params, _), values = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return values, params


def test_the_steps_do_not_depend_on_the_units_under_vmap_and_while_loop():
    def steps(units, optimizer):
        def loss(p):
            x = units * jnp.concatenate([p["a"], p["b"].ravel()]) - 1
            return x @ MATRIX @ x + jnp.sum(x**4)

        def step(carry):
            params, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            return optax.apply_updates(params, updates), state

        def goes_on(carry):
            count, value = (optax.tree.get(carry[1], name) for name in ("count", "value"))
            return (count < 200) & (value > 1e-5)

        start = {"a": jnp.zeros(6), "b": jnp.zeros((4, 6))}
        return optax.tree.get(
            jax.lax.while_loop(goes_on, step, (start, optimizer.init(start)))[1], "count"
        )

    both = np.stack([np.ones_like(UNITS), UNITS])
    natural, other = jax.vmap(lambda units: steps(units, jd.optim.lbfgs(key=0)))(both)
    assert natural < 25 and other <= 2 * natural
    assert steps(UNITS, optax.lbfgs()) == 200


def huber(x):
    return jnp.sum(optax.huber_loss(x - 5))


HARD = {
    "a row of zeros": (lambda x: jnp.sum((x[:2] - 1) ** 2), np.zeros(3), 1e-6),
    "no curvature at the start": (huber, np.zeros(3), 1e-6),
    "a saturated sigmoid": (
        lambda x: jax.nn.softplus(x[0]) + jax.nn.softplus(-x[0]) + x[1] ** 2,
        np.array([30.0, 1]),
        1.4,
    ),
    "indefinite": (
        lambda x: jnp.sum((x**2 - 1) ** 2) + (x[0] * x[1] - 1) ** 2,
        np.array([0.1, 0.2]),
        1e-6,
    ),
    "an infinite Hessian": (lambda x: jnp.abs(x[0]) ** 1.5 + (x[1] - 1) ** 2, np.zeros(2), 1e-6),
    "at the minimum": (lambda x: jnp.sum(x**2), np.zeros(2), 0),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", HARD)
def test_it_descends_or_rests(name):
    loss, start, least = HARD[name]
    values, _ = losses(jd.optim.lbfgs(key=0), loss, jnp.asarray(start), 40)
    assert np.all(np.diff(values) <= 1e-5) and values[-1] <= least


@slow
def test_another_line_search_and_a_low_precision():
    search = optax.scale_by_backtracking_linesearch(20, store_grad=True)
    values, _ = losses(jd.optim.lbfgs(linesearch=search, key=0), *HARD["indefinite"][:2], 40)
    assert values[-1] < 1e-6
    optimizer, start = jd.optim.lbfgs(0.5, linesearch=None, key=0), jnp.ones(2, jnp.bfloat16)
    _, params = losses(optimizer, lambda x: jnp.sum(jnp.array([1, 500], x.dtype) * x**2), start, 30)
    chex.assert_type(params, jnp.bfloat16)
    assert np.abs(params).max() < 0.01


def test_a_loss_with_no_second_derivative_is_refused():
    @jax.custom_vjp
    def loss(x):
        return x**2

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(lambda x: 2 * x, x, x),)

    loss.defvjp(lambda x: (x**2, x), backward)
    with pytest.raises(TypeError, match="no second derivative"):
        losses(jd.optim.lbfgs(key=0), loss, jnp.ones(()), 1)
