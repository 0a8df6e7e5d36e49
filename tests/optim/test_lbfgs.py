"""`lbfgs` against closed forms and optax's, in any units, and where curvature is of no help."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import optimized, with_spectrum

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
            optax.tree.conj(grad), state, params, value=value, grad=grad, value_fn=loss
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


def poisson_from(start, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    X, y = np.c_[np.ones_like(x), x], rng.poisson(np.exp(5 + x / 2))
    return X.astype(np.float32), y.astype(np.float32), np.array(start, np.float32), seed


@slow
def test_a_start_where_the_curvature_is_huge_or_tiny():
    @optimized
    def fit(X, y, start, seed):
        def loss(b):
            return jnp.sum(jnp.exp(X @ b) - y * (X @ b))

        return losses(jd.optim.lbfgs(key=seed), loss, start, 200)[1]

    for start in ([30, 0], [70, 0], [20, 8], [-30, 0]):
        for seed in (6, 7, 15, 23, 28):
            np.testing.assert_allclose(fit(*poisson_from(start, seed)), [5, 0.5], atol=0.02)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@slow
def test_units_whose_squares_leave_float32():
    @jax.jit
    def fit(units, unit_of_loss):
        def loss(p):
            return unit_of_loss * rosenbrock(units * p)

        return units * losses(jd.optim.lbfgs(key=0), loss, jnp.array([-1.2, 1]) / units, 100)[1]

    for units in ([1e10, 1], [1e-10, 1], [1e-12, 1e12], [1e12, 1e12], [1e-12, 1e-12]):
        np.testing.assert_allclose(fit(jnp.array(units), 1.0), 1, 1e-2)
    for unit_of_loss in (1e-24, 1e24):
        np.testing.assert_allclose(fit(jnp.ones(2), unit_of_loss), 1, 1e-2)


@slow
def test_complex_parameters_beside_real_ones():
    matrix = with_spectrum(np.linspace(1, 3, 4), dtype=np.complex64) * UNITS[:4]
    target = np.array([1, 2j, -1 + 1j, 3], np.complex64)

    def loss(p):
        return jnp.sum(jnp.abs(matrix @ p["z"] - target) ** 2) + (p["x"] - 2) ** 2

    start = {"z": jnp.zeros(4, jnp.complex64), "x": jnp.zeros(())}
    _, params = losses(jd.optim.lbfgs(key=0), loss, start, 30)
    np.testing.assert_allclose(params["z"], np.linalg.solve(matrix, target), 1e-3)
    np.testing.assert_allclose(params["x"], 2, 1e-4)


def coupled(p):
    return jnp.sum((UNITS[:2] * p["free"] - p["frozen"]) ** 2)


def of_the_free(p):
    return jnp.sum((UNITS[:2] * p["free"] - 3) ** 2)


MASK = {"free": True, "frozen": False}
# A wrapper, a loss, and whether `update` is given all the parameters.
MASKED = {
    "all_params": (lambda inner: optax.masked(inner, MASK), coupled, True),
    "as for optax's": (
        lambda inner: optax.masked(inner, MASK, mask_compatible_extra_args=True),
        of_the_free,
        False,
    ),
    "multi_transform": (
        lambda inner: optax.multi_transform({True: inner, False: optax.set_to_zero()}, MASK),
        coupled,
        True,
    ),
}


@slow
@pytest.mark.parametrize("name", MASKED)
@pytest.mark.exhaustive_cases("multi_transform")
def test_a_line_search_under_a_mask(name):
    wrap, loss, gives_all = MASKED[name]
    optimizer = wrap(jd.optim.lbfgs(key=0))

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        keywords = {"value": value, "grad": grad, "value_fn": loss}
        if gives_all:
            keywords["all_params"] = params
        updates, state = optimizer.update(grad, state, params, **keywords)
        return params | {"free": params["free"] + updates["free"]}, state

    params = {"free": jnp.zeros(2), "frozen": jnp.full(2, 3.0)}
    state = optimizer.init(params)
    for _ in range(6):
        params, state = step(params, state)
    np.testing.assert_allclose(params["free"], 3 / UNITS[:2], 1e-4)


def test_a_loss_that_needs_the_masked_leaves_asks_for_them():
    optimizer, params = optax.masked(jd.optim.lbfgs(key=0), MASK), dict.fromkeys(MASK, jnp.ones(2))
    with pytest.raises(ValueError, match="all_params=params"):
        optimizer.update(
            params, optimizer.init(params), params, value=1.0, grad=params, value_fn=coupled
        )
