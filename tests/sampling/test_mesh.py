"""`mesh=`: the probes are spread over devices, and the result stays the same."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, collectives, counting, make_mesh, random_matrix

import jaxdiag as jd

MATRIX = random_matrix(24)
MESH = make_mesh("Auto")


def assert_same(found, expected):
    chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=2e-3, atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("shape", "m"), [((1,), 7), ((2,), 7), ((4,), 3), ((2, 2), 24)])
def test_a_key_gives_the_same_estimate_and_error_bars(shape, m):
    mesh = make_mesh("Auto", shape, ("x", "y")[: len(shape)])
    expected = jd.diag_with_error(MATRIX, KEY, m)
    assert_same(jd.diag_with_error(MATRIX, KEY, m, mesh=mesh), expected)
    assert_same(jd.diag_estimate(MATRIX, KEY, m, mesh=mesh), expected.diag)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "method",
    [jd.XDiag(), jd.Auto(), jd.MedianOfMeans(0.6), jd.Probing(np.arange(24) % 5)],
    ids=lambda method: type(method).__name__,
)
def test_other_methods(method):
    found = jd.diag_estimate(MATRIX, KEY, 14, method=method, mesh=MESH)
    assert_same(found, jd.diag_estimate(MATRIX, KEY, 14, method=method))


@pytest.mark.slow
def test_exact_and_to_tolerance():
    np.testing.assert_allclose(jd.diag_exact(MATRIX[:7, :7], mesh=MESH), np.diag(MATRIX)[:7])
    options = {"rtol": 0.15, "max_matvecs": 1000}
    found = jd.diag_to_tolerance(MATRIX, KEY, mesh=MESH, **options)
    assert found.converged and found.num_matvecs > 32
    assert_same(found, jd.diag_to_tolerance(MATRIX, KEY, **options))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.parametrize("in_context", [False, True])
def test_inputs_that_already_lie_on_the_mesh(axis_type, in_context):
    def loss(w, x):
        return jax.lax.scan(lambda h, _: (jax.nn.softplus(h @ w), None), x, length=2)[0].sum()

    def estimate(w, x, mesh):
        return jd.diag_with_error(jd.operators.hessian(loss, w, x), KEY, 6, mesh=mesh)

    data, mesh = (MATRIX[:3, :3] / 4, MATRIX[3:5, :3]), make_mesh(axis_type)
    expected = estimate(*data, None)
    data = jax.device_put(data, jax.NamedSharding(mesh, jax.P()))
    with jax.set_mesh(mesh if in_context else None):
        assert_same(estimate(*data, mesh), expected)


def test_derivatives():
    def total(a, mesh):
        return jnp.sum(jd.diag_estimate(a, KEY, 6, mesh=mesh) ** 2)

    assert_same(jax.grad(total)(MATRIX, MESH), jax.grad(total)(MATRIX, None))


@pytest.mark.parametrize("m", [3, 9])
def test_no_product_is_repeated_on_another_device(m):
    product, calls = counting(MATRIX)
    jax.block_until_ready(jd.diag_estimate(product, KEY, m, like=24, mesh=MESH, chunk_size=1))
    jax.effects_barrier()
    assert len(calls) == m


@pytest.mark.parametrize("entry_point", [jd.diag_estimate, jd.diag_with_error])
def test_one_reduction_at_the_end(entry_point):
    run = jax.jit(lambda a, key: entry_point(a, key, 4001, mesh=MESH, chunk_size=2))
    compiled = run.lower(MATRIX, KEY).compile()
    ((kind, result),) = collectives(compiled)
    assert kind == "all-reduce" and result.count("f32[24]") == result.count("[")
    assert " all-reduce" in compiled.as_text().split("\nENTRY")[1]


def test_unusable_meshes():
    for mesh in (jax.devices(), MESH.abstract_mesh, "x"):
        with pytest.raises(TypeError, match=r"`mesh` must be.*make_mesh"):
            jd.diag_estimate(MATRIX, KEY, 4, mesh=mesh)

    elsewhere = jax.device_put(MATRIX, jax.NamedSharding(make_mesh("Auto", (2,)), jax.P()))
    with pytest.raises(ValueError, match=r"`mesh`.*another mesh"):
        jd.diag_exact(elsewhere, mesh=MESH)

    def nested():
        return jd.diag_estimate(MATRIX, KEY, 4, mesh=MESH)

    with pytest.raises(ValueError, match=r"`mesh`.*inside shard_map"):
        jax.shard_map(nested, mesh=MESH, in_specs=(), out_specs=jax.P())()


def test_an_operator_on_explicit_axes_stays_split():
    explicit = make_mesh("Explicit")
    split = jax.device_put(MATRIX, jax.NamedSharding(explicit, jax.P("x")))
    with jax.set_mesh(explicit):
        found = jd.diag_with_error(split, KEY, 4, mesh=explicit).diag
    assert jax.typeof(found).sharding.spec == jax.P("x")
    np.testing.assert_allclose(found, jd.diag_estimate(MATRIX, KEY, 4), 1e-5, 1e-5)
