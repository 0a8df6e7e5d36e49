"""Flax and Equinox models train, and their optimizer states can be stored."""

import chex
import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from helpers import KEY

import jaxdiag as jd

X = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
Y = np.sin(X[:, :1]) + X[:, 1:2]
OPTIMIZERS = {
    "adahessian": jd.optim.adahessian(0.1, key=0),
    "sophia": jd.optim.sophia(0.02, key=0, update_interval=3),
    "esgd": jd.optim.esgd(0.05, key=0, update_interval=3, m=4),
}
each_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)


@pytest.fixture(autouse=True)
def allow_the_frameworks_to_broadcast():
    with jax.numpy_rank_promotion("allow"):
        yield


def trainer(optimizer, loss):
    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    def train(params, state, steps):
        for _ in range(steps):
            params, state = step(params, state)
        return params, state

    return train


@pytest.mark.slow
@each_optimizer
def test_linen_trains_and_resumes_bit_for_bit(optimizer, tmp_path):
    model = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(1)])

    def loss(params):
        return jnp.mean((model.apply(params, X) - Y) ** 2)

    train, params = trainer(optimizer, loss), model.init(KEY, X)
    fresh = params, optimizer.init(params)
    halfway = train(*fresh, 20)
    final = train(*halfway, 20)
    assert loss(final[0]) < 0.3 * loss(params)

    from_flax = flax.serialization.from_bytes(fresh, flax.serialization.to_bytes(halfway))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", halfway)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "saved", fresh)
    for restored in (from_flax, from_orbax):
        chex.assert_trees_all_equal(train(*restored, 20), final, strict=True)


@pytest.mark.slow_after_first
@each_optimizer
def test_equinox_model_with_none_leaves(optimizer):
    params, static = eqx.partition(eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=KEY), eqx.is_inexact_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(X) - Y) ** 2)

    assert loss(trainer(optimizer, loss)(params, optimizer.init(params), 40)[0]) < 0.3 * loss(
        params
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("optimizer", [OPTIMIZERS["sophia"], jd.optim.lbfgs(key=0)])
def test_a_whole_equinox_model(optimizer):
    def loss(model):
        return jnp.mean((jax.vmap(model)(X) - Y) ** 2)

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimizer.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    model = start = eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=KEY)
    arrays = eqx.filter(model, eqx.is_array)
    state = optimizer.init(arrays)
    with pytest.raises(TypeError, match="pass the whole model"):
        optimizer.update(arrays, state, arrays, value=0.0, grad=arrays, value_fn=loss)
    for _ in range(40):
        model, state = step(model, state)
    assert loss(model) < 0.3 * loss(start)


def test_spatial_axes_of_an_equinox_model():
    conv = eqx.nn.Conv1d(1, 1, 3, key=KEY)

    def axes(params):
        return jax.tree.map(lambda x: tuple(range(2, x.ndim)), params)

    for spatial_axes in (axes, axes(conv)):
        scale = jd.optim.scale_by_hessian_diag(key=0, spatial_axes=spatial_axes)
        _, state = scale.update(conv, scale.init(conv), conv, curvature_fn=lambda key, p: p)
        expected = 1e-3 * np.abs(conv.weight).mean() ** 2
        np.testing.assert_allclose(state.average.weight, expected, rtol=1e-5)


@pytest.mark.slow_after_first
@each_optimizer
def test_nnx_optimizer_follows_the_functional_step(optimizer):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
    graph, params = nnx.split(model)

    def loss(params):
        return jnp.mean((nnx.merge(graph, params)(X) - Y) ** 2)

    params = jax.tree.map(jnp.copy, params)
    expected, _ = trainer(optimizer, loss)(params, optimizer.init(params), 40)

    @nnx.jit
    def step(model, wrapped):
        wrapped.update(model, jax.grad(loss)(nnx.state(model)), value_fn=loss)

    wrapped = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    for _ in range(40):
        step(model, wrapped)
    chex.assert_trees_all_close(nnx.state(model), expected, atol=1e-4)
    assert loss(expected) < 0.3 * loss(params)


CURVATURE = "count:int32 num_samples:int32 key:uint32 average:float32"
MOMENTUM = "count:int32 ema:float32"


@pytest.mark.parametrize(
    ("transformation", "members"),
    [
        (OPTIMIZERS["adahessian"], [MOMENTUM, CURVATURE, "", ""]),
        (OPTIMIZERS["sophia"], [MOMENTUM, CURVATURE, "", "", ""]),
        (OPTIMIZERS["esgd"], [CURVATURE, "", ""]),
        (optax.chain(jd.optim.scale_by_hessian_diag(key=0)), [CURVATURE]),
        (optax.chain(jd.optim.hessian_diag_estimator(key=0)), ["key:uint32"]),
    ],
)
def test_the_stored_layout_does_not_change(transformation, members):
    state = flax.serialization.to_state_dict(transformation.init(jnp.ones(2, jnp.bfloat16)))
    found = [" ".join(f"{k}:{v.dtype}" for k, v in member.items()) for member in state.values()]
    assert found == members
