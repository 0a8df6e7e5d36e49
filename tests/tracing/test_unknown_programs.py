"""Programs with what the library's reading does not know: they take the slow, right route."""

import copy
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, UPGRADES, compilations, dense_hessian, flat, random_matrix, upgraded
from jax.experimental import sparse
from jax.extend import core
from jax.interpreters import ad, mlir

import jaxdiag as jd

LOSS = jd.losses.squared_error
A = random_matrix(12)


def own_primitive(name):
    """A cumulative sum with no rule for `vmap`."""
    primitive = core.Primitive(name)
    primitive.def_impl(jnp.cumsum)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.cumsum, multiple_results=False))
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent[::-1])[::-1]])
    return primitive.bind


def through_ref(x):
    ref = jax.new_ref(jnp.zeros_like(x))
    ref[...] += x
    return ref[...]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["running_sum", "transpose", "jit"])
def test_a_primitive_of_ones_own_whatever_its_name(name):
    running_sum, w, x = own_primitive(name), A[0, :3], A[:4, :3]
    np.testing.assert_allclose(
        jd.diag_exact(lambda v: running_sum(A @ v), like=12), np.diag(A.cumsum(0)), 1e-5
    )
    found = jd.exact_ggn_diag(lambda w, x: x @ running_sum(w), LOSS)(w, x, np.zeros(4))
    np.testing.assert_allclose(found, 2 * np.mean((x @ np.tri(3)) ** 2, 0), 1e-5)


def test_a_layer_that_passes_through_a_ref():
    curvature = jd.model_hessian_diag(lambda p, x: jnp.tanh(through_ref(x @ p)), LOSS, 4)
    found = curvature(KEY, jnp.array([0.5, 0.3]), jnp.array([[1.0, 2.0]]), jnp.array([3.0]))
    np.testing.assert_allclose(found, [2.788, 11.151], rtol=1e-3)


def test_a_ref_starts_anew_in_every_product():
    found = jd.diag_exact(lambda v: A @ through_ref(v), like=12, chunk_size=5)
    np.testing.assert_allclose(found, np.diag(A))


def test_a_captured_ref_is_read_at_every_product():
    ref = jax.new_ref(jnp.full(2, 2.0))
    operator = jd.operators.from_function(lambda v: ref[...] * v, 2)
    np.testing.assert_array_equal(jd.diag_exact(operator), [2, 2])
    ref[...] = jnp.full(2, 3.0)
    np.testing.assert_array_equal(jd.diag_exact(operator), [3, 3])


@pytest.mark.parametrize("loop", ["scan", "cond"])
def test_a_convolution_that_reads_its_kernel_from_a_ref(loop):
    def product(v):
        kernel = jax.new_ref(jnp.array([[[1.0, 2.0, 3.0]]]))

        def convolve(x):
            return jax.lax.conv(x[None, None], kernel[...], (1,), "SAME")[0, 0]

        if loop == "cond":
            return jax.lax.cond(kernel[0, 0, 0] > 0, convolve, lambda x: x, v)
        return jax.lax.scan(lambda x, _: (convolve(x), None), v, length=2)[0]

    expected = [product(e)[i] for i, e in enumerate(jnp.eye(4))]
    np.testing.assert_allclose(jd.diag_exact(product, like=4), expected)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [UPGRADES[:1], UPGRADES], ids=["custom_vjp3", "all"])
def test_jaxs_upgrade_flags(flags):
    with upgraded(flags):
        sin = jax.custom_vjp(lambda x: jnp.sin(x))
        sin.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
        x = A[0, :3]
        np.testing.assert_allclose(jd.jacobian_diag(sin, 2)(KEY, x), np.cos(x), 1e-5)
        np.testing.assert_allclose(jd.diag_exact(jd.operators.jacobian(sin, x)), np.cos(x), 1e-5)

        def model_fn(w, x):
            return jax.lax.scan(lambda h, _: (jax.checkpoint(sin)(h), None), x * w[None], length=2)[
                0
            ]

        found = jd.model_hessian_diag(model_fn, LOSS, 3)(KEY, x, A[:2, :3], A[2:4, :3])
    expected = dense_hessian(lambda w: LOSS(jnp.sin(jnp.sin(A[:2, :3] * w[None])), A[2:4, :3]), x)
    np.testing.assert_allclose(found, np.diag(expected), 1e-3)


def test_a_scan_that_jax_makes_of_refs():
    def product(v):
        return jax.lax.scan(lambda v, _: (A @ v, None), v, length=2)[0]

    with upgraded(["jax_scan3"]):
        try:
            operator = jd.operators.from_function(product, 12)
        except NotImplementedError as error:
            # That loop declares no effect, and some versions of jax.jit drop it.
            assert "jax_scan3" in str(error)
            return
    np.testing.assert_allclose(jd.diag_exact(operator, chunk_size=5), np.diag(A @ A), 1e-4)


@pytest.mark.slow
def test_a_model_with_no_rule_for_vmap():
    w, x, y = A[:4, :3].reshape(2, 2, 3), A[:4, 4:6], A[:4, 6:9]

    def ragged(w, x):
        return jax.lax.ragged_dot(x, w, jnp.array([len(x), 0]))

    truth = np.diag(dense_hessian(lambda w: LOSS(x @ w[0], y), w))
    np.testing.assert_allclose(flat(jd.exact_ggn_diag(ragged, LOSS)(w, x, y)), truth, 1e-4)
    for found in (
        jd.ggn_diag(ragged, LOSS, 2000)(KEY, w, x, y),
        jd.hessian_diag(lambda w: LOSS(ragged(w, x), y), 2000)(KEY, w),
    ):
        np.testing.assert_allclose(flat(found), truth, rtol=0.15, atol=0.05)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("dtype", "n"), [(np.uint16, 65_536), (np.int16, 32_768)])
def test_sparse_indices_too_narrow_for_the_size(dtype, n):
    indices = np.arange(n).astype(dtype)[:, None].repeat(2, 1)
    matrix = sparse.BCOO((jnp.full(n, 2.0), indices), shape=(n, n))
    np.testing.assert_array_equal(jd.diag_estimate(matrix, KEY, 4), 2)
    if dtype == np.uint16:
        np.testing.assert_array_equal(jd.diag_estimate(lambda v: matrix @ v, KEY, 4, like=n), 2)


@pytest.mark.parametrize("place", ["scalar", "in a loop", "in a jit in a loop", "matrix"])
def test_later_changes_to_numpy_arrays_do_not_reach_an_operator(place):
    scalar, matrix = np.array(2.0, np.float32), 2 * np.eye(64, dtype=np.float32)
    inner = jax.jit(lambda v: matrix @ v)
    operator = {
        "scalar": lambda: jd.operators.from_function(lambda v: scalar * v, 64),
        "in a loop": lambda: jd.operators.from_function(
            lambda v: jax.lax.fori_loop(0, 1, lambda _, v: scalar * v, v), 64
        ),
        "in a jit in a loop": lambda: jd.operators.from_function(
            lambda v: jax.lax.fori_loop(0, 1, lambda _, v: inner(v), v), 64
        ),
        "matrix": lambda: jd.operators.from_matrix(matrix),
    }[place]()
    scalar *= 2
    matrix *= 2
    np.testing.assert_array_equal(jd.diag_exact(operator), 2)


def test_deep_copies():
    operator = jd.operators.hessian(lambda x: jnp.sum(jax.nn.relu(x) ** 3), jnp.ones(2))
    copied, method = copy.deepcopy((operator, jd.Hutchinson(scale=jnp.ones(2))))
    np.testing.assert_array_equal(jd.diag_estimate(copied, KEY, 1, method=method), 6)


W, Y, COUNT = jnp.array([1.0, 2.0, 3.0]), jnp.array([1, 0, 1]), jnp.array(1)
NEED_VALUES = {
    "mask": (lambda w: (w[Y > 0] ** 3).sum(), [6, 0, 18]),
    "mask of the point": (lambda w: (w[w > 1.5] ** 3).sum(), [0, 12, 18]),
    "range": (lambda w: sum(w[i] ** 3 for i in range(COUNT + 1)), [6, 12, 0]),
    "slice": (lambda w: (w[: COUNT + 0] ** 3).sum(), [6, 0, 0]),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", NEED_VALUES)
def test_what_jax_hessian_takes_outside_jit(name):
    loss, truth = NEED_VALUES[name]
    np.testing.assert_allclose(jd.hessian_diag(loss, 1)(KEY, W), truth)
    estimator = jd.optim.hessian_diag_estimator(key=0)
    np.testing.assert_allclose(estimator.update(W, estimator.init(W), W, value_fn=loss)[0], truth)


def test_a_product_that_computes_a_shape():
    found = jd.diag_exact(lambda v: jnp.zeros(3).at[Y > 0].set(v[Y > 0]), like=3)
    np.testing.assert_array_equal(found, Y)


def scanned_hessian(a):
    def loss(x):
        return jnp.sum(jax.lax.scan(lambda h, _: (jax.nn.relu(a @ h), None), x, length=2)[0] ** 2)

    return lambda v: jax.jvp(jax.grad(loss), (A[0],), (v,))[1]


def with_policy(a):
    policy = jax.checkpoint_policies.save_only_these_names("nothing")
    return jax.checkpoint(lambda v: a @ v, policy=policy)


SAME_PROGRAMS = {
    "hessian through scan and relu": scanned_hessian,
    "checkpoint with a policy": with_policy,
    "callback": lambda a: lambda v: a @ jax.pure_callback(lambda x: 2 * np.asarray(x), v, v),
}


@pytest.mark.parametrize("name", SAME_PROGRAMS)
def test_the_same_program_does_not_compile_again(name):
    first, second = jnp.asarray(A), jnp.asarray(A.T)
    one = jd.diag_estimate(SAME_PROGRAMS[name](first), KEY, 3, like=12)
    with compilations() as events:
        two = jd.diag_estimate(SAME_PROGRAMS[name](second), KEY, 3, like=12)
    assert not events and not np.allclose(one, two)


@pytest.mark.slow
def test_callbacks_are_neither_stale_nor_kept_for_ever():
    def estimate(weights):
        def product(v):
            return jax.pure_callback(lambda x: weights * np.asarray(x), v, v)

        return jd.diag_estimate(product, KEY, 1, like=1), weakref.ref(weights)

    found, held = zip(*(estimate(np.full(1, i, np.float32)) for i in range(14)), strict=True)
    np.testing.assert_array_equal(np.ravel(found), range(14))
    gc.collect()
    assert sum(ref() is not None for ref in held) <= 10


def test_a_numpy_constant_in_a_branch_can_be_differentiated_again():
    zero = np.zeros(2, np.float32)[0, ...]

    def total(scale):
        operator = jd.operators.from_function(
            lambda v: v * jax.lax.cond(scale > 0, lambda: scale**2 + zero, lambda: zero), 3
        )
        return operator(jnp.ones(3)).sum()

    np.testing.assert_allclose(jax.grad(total)(2.0), 12)
