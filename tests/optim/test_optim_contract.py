"""Every optimizer, through every optax wrapper and dtype."""

import functools
from contextlib import nullcontext

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd


def building_block(learning_rate, *, key, m=1, update_interval=1):
    scale = jd.optim.scale_by_hessian_diag(key=key, m=m, update_interval=update_interval)
    return optax.chain(scale, optax.scale_by_learning_rate(learning_rate))


def lbfgs(learning_rate, *, key, m=8, update_interval=None):
    # Optax's line searches refuse the keywords that other members of a chain may take.
    return jd.optim.lbfgs(learning_rate, linesearch=None, key=key, m=m)


OPTIMIZERS = {
    "adahessian": (jd.optim.adahessian, 0.1),
    "sophia": (jd.optim.sophia, 0.02),
    "esgd": (jd.optim.esgd, 0.1),
    "scale_by_hessian_diag": (building_block, 0.1),
}
# Those that keep no running average take part only where that does not matter.
ALL = OPTIMIZERS | {"lbfgs": (lbfgs, 0.3)}
DTYPES = {
    "float32": (jnp.float32, jnp.float32),
    "bfloat16": (jnp.bfloat16, jnp.bfloat16),
    "mixed": (jnp.bfloat16, jnp.float32),
}
STEPS = 12


def inject(factory):
    return optax.inject_hyperparams(factory, static_args="m", hyperparam_dtype=jnp.float32)


# Each takes a factory and its arguments. The first five must not change the trajectory.
WRAPPERS = {
    "chain": lambda f, **a: optax.chain(optax.clip(1e9), f(**a), optax.identity()),
    "apply_if_finite": lambda f, **a: optax.apply_if_finite(f(**a), 1),
    "inject_hyperparams": lambda f, **a: inject(f)(**a),
    "schedule": lambda f, learning_rate, **a: f(optax.constant_schedule(learning_rate), **a),
    "MultiSteps": lambda f, **a: optax.MultiSteps(f(**a), 2),
    "masked": lambda f, **a: optax.chain(
        optax.masked(f(**a), {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    ),
    "multi_transform": lambda f, **a: optax.multi_transform(
        {"on": f(**a), "off": optax.set_to_zero()}, {"a": "on", "b": "off"}
    ),
}


def loss(params):
    a, b = (params[name].astype(jnp.float32) for name in "ab")
    return jnp.sum(jnp.array([2.0, 5.0]) * a**2) + 3 * b**2 + 0.5 * a[0] * a[1] + 0.5 * a[0] * b


def start(dtypes):
    return {"a": jnp.array([1.0, -1.0], DTYPES[dtypes][0]), "b": jnp.ones((), DTYPES[dtypes][1])}


def train(optimizer, params, steps, loss=loss):
    """Runs in `scan`, which fails if the state's structure or dtypes change."""

    def step(carry, _):
        params, state = carry
        updates, new_state = optimizer.update(
            jax.grad(loss)(params), state, params, value_fn=loss, all_params=params, unrelated=1
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(state, new_state)
        return (optax.apply_updates(params, updates), new_state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def arguments(name):
    return {"learning_rate": ALL[name][1], "key": 0, "m": 2, "update_interval": 3}


@functools.cache
def unwrapped(name, dtypes, frozen):
    optimizer, params = ALL[name][0](**arguments(name)), start(dtypes)
    if not frozen:
        return train(optimizer, params, STEPS)
    own = train(optimizer, {"a": params["a"]}, STEPS, lambda p: loss(params | p))
    return params | own


@pytest.mark.slow_after_first
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    ("name", "dtypes"),
    [*((name, "float32") for name in ALL), ("adahessian", "mixed"), ("sophia", "bfloat16")],
)
@pytest.mark.exhaustive_cases("sophia-float32", "esgd", "scale_by", "mixed")
def test_wrappers_leave_the_trajectory_alone(name, dtypes, wrapper):
    optimizer = WRAPPERS[wrapper](ALL[name][0], **arguments(name))
    params = train(optimizer, start(dtypes), STEPS * (2 if wrapper == "MultiSteps" else 1))
    expected = unwrapped(name, dtypes, wrapper in ("masked", "multi_transform"))
    chex.assert_trees_all_equal_dtypes(params, start(dtypes))
    tolerance = 1e-5 if dtypes == "float32" else 2e-2
    chex.assert_trees_all_close(*optax.tree.cast((params, expected), jnp.float32), atol=tolerance)
    assert loss(params) < 0.8 * loss(start(dtypes))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_averages_do_not_stall_in_bfloat16(name):
    def final_average(dtype):
        optimizer, x = OPTIMIZERS[name][0](0.0, key=0, update_interval=1), jnp.ones((), dtype)

        def step(state, curvature):
            given = {"curvature_fn": lambda key, x: curvature.astype(dtype)}
            return optimizer.update(x, state, x, **given)[1], None

        state = jax.lax.scan(step, optimizer.init(x), jnp.repeat(jnp.array([1.0, 2.0]), 1500))[0]
        return optax.tree.get(state, "average")

    np.testing.assert_allclose(final_average(jnp.bfloat16), final_average(jnp.float32), rtol=1e-4)
    assert final_average(jnp.bfloat16) > 1.99


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_steps_between_refreshes_do_no_curvature_work_and_keys_are_fresh(name):
    keys = []

    def curvature_fn(key, params):
        jax.debug.callback(lambda data: keys.append(tuple(data.tolist())), jax.random.key_data(key))
        return params

    optimizer, x = OPTIMIZERS[name][0](0.1, key=0, update_interval=4), jnp.ones(2)
    step = jax.jit(lambda state: optimizer.update(x, state, x, curvature_fn=curvature_fn)[1])
    state = optimizer.init(x)
    for _ in range(9):
        state = jax.block_until_ready(step(state))
    jax.effects_barrier()
    assert len(keys) == len(set(keys)) == 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("bad_step", [0, 2])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_sample_that_is_not_finite_is_dropped(name, bad, bad_step):
    optimizer, x = OPTIMIZERS[name][0](0.1, key=0, update_interval=1), jnp.ones(2)

    def run(samples):
        state = optimizer.init(x)
        for sample in samples:
            is_first_and_bad = bad_step == 0 and sample is bad
            with (
                pytest.warns(RuntimeWarning, match="no sample")
                if is_first_and_bad
                else nullcontext()
            ):
                updates, state = optimizer.update(
                    x, state, x, value_fn=lambda x, s=sample: s * x @ x
                )
            assert np.abs(updates).max() < 10
        return optax.tree.get(state, "num_samples"), optax.tree.get(state, "average")

    samples = [3.0, 3.0, 3.0]
    count, average = run([*samples[:bad_step], bad, *samples[bad_step:]])
    assert count == 3
    assert np.isfinite(average).all()
    if name != "esgd":
        np.testing.assert_allclose(average, run(samples)[1])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ALL)
def test_keys_seeds_and_jit_agree(name):
    def two_steps(key):
        optimizer, params = ALL[name][0](0.1, key=key), start("float32")
        state = optimizer.init(params)
        for _ in range(2):
            updates, state = optimizer.update(params, state, params, obj_fn=loss)
        return updates, state

    for other in (two_steps(jax.random.PRNGKey(3)), jax.jit(two_steps)(jax.random.key(3))):
        chex.assert_trees_all_close(two_steps(3), other, rtol=1e-5)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_missing_arguments(name):
    factory, params = OPTIMIZERS[name][0], start("float32")
    optimizer = factory(0.1, key=0)
    state = optimizer.init(params)
    with pytest.raises(ValueError, match="`value_fn` is missing"):
        optimizer.update(params, state, params)
    with pytest.raises(ValueError, match="`params` is missing"):
        optimizer.update(params, state, value_fn=loss)
    with pytest.raises(TypeError, match="`value_fn` must return a real scalar"):
        optimizer.update(params, state, params, value_fn=lambda p: p["a"])
    with pytest.raises(TypeError, match="`value_fn` is not callable"):
        optimizer.update(params, state, params, value_fn=loss(params))
    with pytest.raises(ValueError, match="`curvature_fn` returned structure"):
        optimizer.update(params, state, params, curvature_fn=lambda key, p: p["a"])
    with pytest.raises(TypeError, match=r"`params\['n'\]`.*Cast integers"):
        optimizer.init({"n": jnp.arange(2)})
    masked = optax.masked(optimizer, {"a": True, "b": False})
    with pytest.raises(ValueError, match="all_params=params"):
        masked.update(params, masked.init(params), params, value_fn=loss)
    with pytest.raises(TypeError, match=r"`m` is traced.*static_args"):
        train(optax.inject_hyperparams(factory)(0.1, key=0), params, 1)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optax_finds_the_parameter_shaped_parts_of_the_state(name):
    optimizer = OPTIMIZERS[name][0](0.1, key=0)
    state = optax.tree.map_params(optimizer, lambda x: x + 7, optimizer.init(jnp.ones(2)))
    np.testing.assert_array_equal(optax.tree.get(state, "average"), [7, 7])


def test_without_a_sample_the_retries_thin_out():
    calls = []

    def curvature_fn(key, x):
        jax.debug.callback(lambda _: calls.append(None), key)
        return x * jnp.nan

    optimizer, x = jd.optim.sophia(0.1, key=0, update_interval=100), jnp.ones(2)

    def step(state, _):
        return optimizer.update(x, state, x, curvature_fn=curvature_fn)[1], None

    jax.block_until_ready(jax.lax.scan(step, optimizer.init(x), length=40))
    jax.effects_barrier()
    assert len(calls) == len([0, 1, 2, 4, 8, 16, 32])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("factory", "power"),
    [
        (functools.partial(jd.optim.sophia, 0.1), 1),
        (functools.partial(jd.optim.adahessian, 0.1), 2),
        (jd.optim.scale_by_sophia, 1),
        (jd.optim.scale_by_hessian_diag, 2),
    ],
)
def test_auto_gives_the_exact_curvature_of_a_regression(factory, power):
    x, w = np.random.default_rng(0).normal(size=(50, 6)).astype(np.float32), jnp.zeros(6)
    optimizer = factory(key=0, b2=0.0, method=jd.Auto())
    _, state = optimizer.update(w, optimizer.init(w), w, value_fn=lambda w: jnp.exp(x @ w).sum())
    np.testing.assert_allclose(optax.tree.get(state, "average"), (x**2).sum(0) ** power, 1e-5)
