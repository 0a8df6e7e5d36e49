"""Sharded inputs stay sharded, over automatic and explicit axes."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, collectives, make_mesh, random_matrix
from jax import P

import jaxdiag as jd

each_axis_type = pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
RNG = np.random.default_rng(0)
# Along and across the axis that signs are packed on, with and without a word on two devices.
LEAVES = {
    "aligned": ((256, 512), P("x")),
    "across": ((64, 2048), P(None, "x")),
    "straddling": ((36, 2048), P("x")),
    "small": ((40,), P("x")),
    "whole": ((3,), P()),
}
WEIGHTS = {name: RNG.uniform(1, 2, shape).astype(np.float32) for name, (shape, _) in LEAVES.items()}
SPECS = {name: spec for name, (_, spec) in LEAVES.items()}


def run_sharded(fn, axis_type, args, specs):
    """Checks that `fn` has its one-device result, sharded like its first argument."""
    mesh = make_mesh(axis_type)
    placed = jax.tree.map(lambda x, s: jax.device_put(x, jax.NamedSharding(mesh, s)), args, specs)
    with jax.set_mesh(mesh if axis_type == "Explicit" else None):
        compiled = jax.jit(fn).lower(*placed).compile()
        result = compiled(*placed)
    chex.assert_trees_all_close(jax.device_get(result), jax.jit(fn)(*args), rtol=2e-3, atol=2e-4)
    for found, given in zip(*map(jax.tree.leaves, (result, placed[0])), strict=True):
        assert found.sharding.is_equivalent_to(given.sharding, given.ndim)
    return compiled


def kinds(compiled):
    return {kind for kind, _ in collectives(compiled)}


def coupled(weights):
    return lambda v: jax.tree.map(lambda w, x: w * x + w * (w * x).mean(), weights, v)


@pytest.mark.slow_after_first
@each_axis_type
@pytest.mark.parametrize("probes", ["rademacher", "gaussian"])
def test_probes_are_born_sharded(axis_type, probes):
    def estimate(weights):
        method = jd.Hutchinson(probes)
        return jd.diag_estimate(coupled(weights), KEY, 3, like=weights, method=method, chunk_size=1)

    compiled = run_sharded(estimate, axis_type, (WEIGHTS,), (SPECS,))
    assert kinds(compiled) == {"all-reduce"}
    for shape in ("[256,512]", "[64,2048]", "[36,2048]", "[40]"):
        assert not any(shape in line.split(", metadata")[0] for line in body(compiled))


def body(compiled):
    return [line for line in compiled.as_text().splitlines() if " = " in line]


SMALL = np.linspace(1, 2, 40, dtype=np.float32)


def symmetric(w):
    return jd.operators.from_function(coupled(w), w, psd=True)


ON_A_VECTOR = {
    "exact": lambda w: jd.diag_exact(coupled(w), like=w),
    "tolerance": lambda w: jd.diag_to_tolerance(symmetric(w), KEY, rtol=0.1, max_matvecs=64).stderr,
    "sketch": lambda w: jd.diag_estimate(symmetric(w), KEY, 8, method=jd.Auto()),
    "inverse": lambda w: jd.diag_estimate(jd.operators.inverse(symmetric(w)), KEY, 2),
    "function": lambda w: jd.diag_estimate(
        jd.operators.matrix_function(jnp.sqrt, symmetric(w), 6), KEY, 2
    ),
    "nothing captured": lambda w: jd.diag_estimate(lambda v: 2 * v, KEY, 2, like=w),
}


@pytest.mark.slow
@each_axis_type
@pytest.mark.parametrize("name", ON_A_VECTOR)
@pytest.mark.exhaustive_cases("function-")
def test_no_entry_point_gathers(axis_type, name):
    assert kinds(run_sharded(ON_A_VECTOR[name], axis_type, (SMALL,), (P("x"),))) <= {"all-reduce"}


@each_axis_type
def test_a_matrix_split_by_rows(axis_type):
    def estimate(_, matrix):
        return jd.diag_estimate(matrix, KEY, 5)

    compiled = run_sharded(estimate, axis_type, (SMALL, random_matrix(40)), (P("x"), P("x")))
    # Each device's rows meet the whole probe; the matrix stays where it is.
    assert set(collectives(compiled)) <= {("all-gather", "f32[5,40]"), ("all-gather", "f32[40,5]")}


def model_fn(params, x):
    hidden = jnp.tanh(x @ params[0])
    is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jnp.matmul(hidden, params[1], out_sharding=P(None, None) if is_explicit else None)


CROSS_ENTROPY = jd.losses.softmax_cross_entropy
PARAMS = tuple(RNG.normal(size=shape).astype(np.float32) / 3 for shape in ((6, 8), (8, 3)))
NETWORK = PARAMS, RNG.normal(size=(4, 6)).astype(np.float32), np.arange(4) % 3
TENSOR_PARALLEL = (P(None, "x"), P("x")), P(), P()


def loss(params, x, y):
    return CROSS_ENTROPY(model_fn(params, x), y)


def train(params, x, y):
    optimizer = jd.optim.adahessian(0.1, key=0, update_interval=2)
    grads, state = jax.grad(loss)(params, x, y), optimizer.init(params)
    return optax.tree.get(
        optimizer.update(grads, state, params, value_fn=loss, x=x, y=y), "average"
    )


ON_A_NETWORK = {
    "hessian": functools.partial(jd.hessian_diag(loss, 3), KEY),
    "optimizer": train,
    "ggn": functools.partial(jd.ggn_diag(model_fn, CROSS_ENTROPY, 3), KEY),
    "model hessian": functools.partial(jd.model_hessian_diag(model_fn, CROSS_ENTROPY, 2), KEY),
}


@pytest.mark.slow_after_first
@each_axis_type
@pytest.mark.parametrize("name", ON_A_NETWORK)
def test_a_tensor_parallel_network(axis_type, name):
    compiled = run_sharded(ON_A_NETWORK[name], axis_type, NETWORK, TENSOR_PARALLEL)
    assert kinds(compiled) == {"all-reduce"}


@pytest.mark.parametrize("name", ["hessian", "ggn"])
def test_parameters_and_batch_split_over_one_axis(name):
    run_sharded(ON_A_NETWORK[name], "Auto", NETWORK, ((P(None, "x"), P("x")), P("x"), P("x")))


@pytest.mark.slow_after_first
@each_axis_type
@pytest.mark.parametrize("transform", ["hessian_diag", "ggn_diag", "exact_ggn_diag"])
def test_a_data_parallel_batch(axis_type, transform):
    def plain(params, x):
        return jnp.tanh(x @ params[0]) @ params[1]

    fn = {
        "hessian_diag": functools.partial(
            jd.hessian_diag(lambda p, x, y: CROSS_ENTROPY(plain(p, x), y), 2), KEY
        ),
        "ggn_diag": functools.partial(jd.ggn_diag(plain, CROSS_ENTROPY, 2), KEY),
        "exact_ggn_diag": jd.exact_ggn_diag(plain, CROSS_ENTROPY),
    }[transform]
    run_sharded(fn, axis_type, NETWORK, ((P(), P()), P("x"), P("x")))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("check_vma", [True, False])
def test_a_network_diagonal_as_each_replicas_curvature(check_vma):
    exact = jd.exact_ggn_diag(lambda p, x: jnp.tanh(x @ p[0] + p[0][:1]) @ p[1], CROSS_ENTROPY)

    def curvature(params, x, y, axis_name="x"):
        estimator = jd.optim.hessian_diag_estimator(key=0, axis_name=axis_name)
        source = {"curvature_fn": lambda _, p: exact(p, x, y)}
        return estimator.update(params, estimator.init(params), params, **source)[0]

    specs = {"in_specs": (P(), P("x"), P("x")), "out_specs": P(), "check_vma": check_vma}
    data = PARAMS, np.tile(NETWORK[1], (2, 1)) * np.arange(8)[:, None], np.arange(8) % 3
    found = jax.jit(jax.shard_map(curvature, mesh=make_mesh("Auto"), **specs))(*data)
    chex.assert_trees_all_close(jax.device_get(found), exact(*data), rtol=1e-3, atol=1e-6)


@each_axis_type
def test_eager_calls_and_the_optimizers_first_state(axis_type):
    w = jax.device_put(SMALL, jax.NamedSharding(make_mesh(axis_type), P("x")))
    like = jax.ShapeDtypeStruct(w.shape, w.dtype, sharding=w.sharding)
    with jax.set_mesh(w.sharding.mesh if axis_type == "Explicit" else None):
        from_specs = jd.diag_estimate(lambda v: 2 * v, KEY, 2, like=like)
    results = [
        from_specs,
        jd.hessian_diag(lambda w: jnp.sum(w**2), 1)(KEY, w),
        *(leaf for leaf in jax.tree.leaves(jd.optim.sophia(0.1, key=0).init(w)) if leaf.size > 2),
    ]
    assert [result.sharding.is_equivalent_to(w.sharding, 1) for result in results] == [True] * 4
