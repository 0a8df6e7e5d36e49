"""`axis_name`: data-parallel replicas agree with one device on the whole batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY

import jaxdiag as jd

BATCH = np.random.default_rng(0).normal(size=(8, 3)).astype(np.float32)
PARAMS = np.array([0.3, -0.2, 0.5], np.float32)


def in_shard_map(check_vma):
    def run(fn, params, batch):
        def per_replica(params, batch):
            return jax.tree.map(lambda x: x[None], fn(params, batch))

        mesh = jax.sharding.Mesh(jax.devices(), ("data",))
        specs = {"in_specs": (jax.P(), jax.P("data")), "out_specs": jax.P("data")}
        return jax.jit(jax.shard_map(per_replica, mesh=mesh, check_vma=check_vma, **specs))(
            params, batch
        )

    return run


def in_pmap(fn, params, batch):
    return jax.pmap(fn, "data", in_axes=(None, 0))(params, batch.reshape(4, -1, *batch.shape[1:]))


RUNNERS = {"check_vma": in_shard_map(True), "no check_vma": in_shard_map(False), "pmap": in_pmap}
each_runner = pytest.mark.parametrize("run", RUNNERS.values(), ids=RUNNERS)


def loss(params, batch):
    return jnp.mean((jnp.tanh(batch @ params) - 1) ** 2)


def assert_every_replica_has(results, expected):
    for result, value in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        result = np.asarray(result)
        chex.assert_shape(result, (4, *value.shape))
        assert (result == result[0]).all()
        np.testing.assert_allclose(result[0], value, rtol=1e-4, atol=1e-6)


@pytest.mark.slow_after_first
@each_runner
@pytest.mark.parametrize("already_reduced", [False, True])
def test_curvature_is_neither_summed_nor_averaged_twice(run, already_reduced):
    def quadratic(x, weights):
        value = jnp.mean(weights) * x**2 / 2
        return jax.lax.pmean(value, "data") if already_reduced else value

    fn = jd.value_grad_and_hessian_diag(quadratic, 1, axis_name="data")
    results = run(lambda *args: fn(KEY, *args), np.float32(2), np.array([1, 2, 4, 5], np.float32))
    assert_every_replica_has(results, tuple(np.array([6.0, 6.0, 3.0])))


@pytest.mark.slow_after_first
@each_runner
@pytest.mark.parametrize("transform", [jd.hessian_diag, jd.jacobian_diag])
def test_transforms_match_one_device(run, transform):
    def mean_output(params, batch):
        return jnp.tanh(batch @ params) @ batch / len(batch)

    fun = loss if transform is jd.hessian_diag else mean_output
    parallel = transform(fun, 5, axis_name="data", chunk_size=2)
    results = run(lambda *args: parallel(KEY, *args), PARAMS, BATCH)
    assert_every_replica_has(results, transform(fun, 5)(KEY, PARAMS, BATCH))


@pytest.mark.slow_after_first
@each_runner
@pytest.mark.parametrize("factory", [jd.optim.adahessian, jd.optim.sophia, jd.optim.esgd])
@pytest.mark.exhaustive_cases("sophia", "esgd")
def test_optimizers_match_one_device(run, factory):
    def train(params, batch, axis_name="data"):
        optimizer = factory(0.02, key=0, update_interval=2, axis_name=axis_name)

        def step(carry, _):
            params, state = carry
            grads = jax.grad(loss)(params, BATCH)
            updates, state = optimizer.update(grads, state, params, value_fn=loss, batch=batch)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, optimizer.init(params)), length=5)[0]

    assert_every_replica_has(run(train, PARAMS, BATCH), train(PARAMS, BATCH, None))
