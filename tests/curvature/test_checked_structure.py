"""What the network functions assume of a model and a loss is checked, part by part."""

import collections
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, flat, random_matrix

import jaxdiag as jd
from jaxdiag._curvature.losses.known import recognize

L = jd.losses
A = random_matrix(8)


def scale(w, x):
    return w * x


def lora(p, x, dtype):
    w, a, b = (jnp.asarray(leaf, dtype) for leaf in p)
    x = x.astype(dtype)
    return (w * x + b * jnp.roll(a * x, 5)).astype(jnp.float32)


SMALL_INTERACTIONS = {
    "bfloat16": (functools.partial(lora, dtype=jnp.bfloat16), (1.0, 0.1, 0.1)),
    "one leaf": (functools.partial(lora, dtype=jnp.float32), jnp.array([1, 1e-3, 1e-3])),
    "batch mean": (lambda p, x: p[0] * x + 1e-4 * ((h := p[1] * x) - h.mean()), (1.0, 1.0)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SMALL_INTERACTIONS)
def test_a_small_branch_that_mixes_examples(name):
    model_fn, params = SMALL_INTERACTIONS[name]
    x = jnp.linspace(1, 4, 16)
    with pytest.raises(ValueError, match="evaluation mode"):
        jd.exact_ggn_diag(model_fn, L.squared_error)(params, x, jnp.zeros(16))


def masked(z, y):
    return L.squared_error(z, (y, y != -100))


def hinge(z, y):
    return jnp.mean(jax.nn.relu(y - z) ** 2)


# A loss, its batches as (inputs, targets), and the diagonal for them as one batch.
NORMALIZERS = {
    "sum": (lambda z, y: jnp.sum((z - y) ** 2), [([1, 1], [0, 0]), ([3], [0])], 22),
    "mask": (masked, [([[1, 1]], [[0, 0]]), ([[3, 3]], [[0, -100]])], 22 / 3),
    "mask, two lengths": (masked, [([[1]], [[1]]), ([[1, 3, 9]], [[0, 0, -100]])], 22 / 3),
    "flat at first": (hinge, [([1, 1, 1], [0, 0, 0]), ([3], [5])], 18 / 4),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", NORMALIZERS)
def test_batches_count_as_the_loss_divides(name):
    loss, batches, truth = NORMALIZERS[name]
    batches = [tuple(np.array(part, np.float32) for part in batch) for batch in batches]
    found = jd.average_over_batches(jd.exact_ggn_diag(scale, loss), 1.0, batches)
    np.testing.assert_allclose(found, truth, rtol=1e-5)


def test_a_loss_with_two_normalisers_asks_for_weights():
    curvature = jd.exact_ggn_diag(
        scale, lambda z, _: jnp.sum(z[:, 0] ** 2) + jnp.mean(z[:, 1] ** 2)
    )
    with pytest.raises(ValueError, match="`weight_fn`"):
        jd.average_over_batches(curvature, 1.0, [(A[:3, :2], None), (A[3:, :2], None)])


def gaussian_nll(z, y):
    return jnp.mean(z[..., 1] + (z[..., 0] - y) ** 2 * jnp.exp(-z[..., 1])) / 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("indices", [[0, 1], [[0, 1]]], ids=["examples", "positions"])
def test_a_steep_part_does_not_hide_one_that_is_not_convex(indices):
    curvature, indices = jd.exact_ggn_diag(lambda p, i: p[i], gaussian_nll), np.array(indices)
    with pytest.warns(RuntimeWarning, match="not convex.*model_hessian_diag"):
        found = curvature(jnp.array([[0.0, -7], [0, 0]]), indices, 1.0 * indices)
    assert np.isnan(found).all()


def test_a_wrapped_loss_is_read_for_what_it_computes():
    @functools.wraps(L.squared_error)
    def half(z, y):
        return L.squared_error(z, y) / 2

    np.testing.assert_allclose(
        jd.exact_ggn_diag(scale, half)(1.0, jnp.ones(1), jnp.zeros(1)), 1, 1e-6
    )
    # The general route gives the same numbers, so only this shows that the closed form is taken.
    outputs, targets = jnp.ones((2, 1, 3))
    assert recognize(jax.jit(L.squared_error), outputs, targets) is L.squared_error
    assert recognize(half, outputs, targets) is None
    assert pickle.loads(pickle.dumps(L.squared_error)) is L.squared_error


@pytest.mark.slow_after_first
@pytest.mark.parametrize("logit", [17.0, 14.0, 40.0])
def test_a_confident_model_with_optaxs_loss(logit):
    def loss(z, y):
        return optax.softmax_cross_entropy_with_integer_labels(z, y).mean()

    data, truth = (1.0, jnp.array([[logit, 0, 0]]), jnp.array([0])), 2 * logit**2 * np.exp(-logit)
    for found in (jd.exact_ggn_diag(scale, loss)(*data), jd.ggn_diag(scale, loss, 64)(KEY, *data)):
        np.testing.assert_allclose(found, truth, rtol=0.4, atol=2e-7 * logit**2)


class Encoding(collections.UserDict):
    def __getattr__(self, name):
        return self.__dict__["data"][name] if name == "x" else object.__getattribute__(self, name)


def test_inputs_in_a_mapping_that_is_no_dict():
    curvature = jd.exact_ggn_diag(lambda w, inputs: w * inputs.x * inputs["mask"], L.squared_error)
    batch = Encoding(x=A[0], mask=np.ones(8, np.float32)), A[1]
    for found in (curvature(1.0, *batch), jd.average_over_batches(curvature, 1.0, [batch])):
        np.testing.assert_allclose(found, 2 * np.mean(A[0] ** 2), 1e-5)


def test_a_model_that_ends_in_squeeze():
    curvature = jd.exact_ggn_diag(lambda w, x: (x @ w).squeeze(), L.squared_error)
    np.testing.assert_allclose(curvature(A[:, :1], A, A[0]).ravel(), 2 * np.mean(A**2, 0), 1e-5)
    with pytest.raises(ValueError, match="lost the examples' axis 0"):
        curvature(A[:, :1], A[:1], A[0, :1])


def test_a_label_out_of_range_is_named():
    curvature, data = (
        jd.exact_ggn_diag(scale, L.softmax_cross_entropy),
        (A[:2], np.array([0, -100])),
    )
    for call in (
        lambda: L.softmax_cross_entropy(*data),
        lambda: jd.ggn_diag(scale, L.softmax_cross_entropy, 1)(KEY, 1.0, *data),
        lambda: jd.average_over_batches(curvature, 1.0, [data, data]),
    ):
        with pytest.warns(RuntimeWarning, match="out of range for 8 classes.*mask") as caught:
            assert np.isnan(call())
        assert len(caught) == 1


@pytest.mark.parametrize("source", ["value_fn", "curvature_fn"])
def test_a_keyword_that_update_drops_is_named(source):
    estimator, w = jd.optim.hessian_diag_estimator(key=0), jnp.ones(())
    with pytest.warns(RuntimeWarning, match=f"`{source}` is not given `scale`"):
        estimator.update(
            w, estimator.init(w), w, scale=10.0, value=1.0, **{source: lambda *p, **_: p[-1] ** 2}
        )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("reduce", "expected"),
    [(lambda x: x.sum(1), [104, 160]), (lambda x: x.swapaxes(-1, 1)[:, 0], [16, 40])],
)
def test_a_squeeze_that_would_shift_the_axes_of_a_batch_of_one(reduce, expected):
    curvature = jd.exact_ggn_diag(lambda w, x: reduce(x.squeeze()) @ w, L.squared_error)
    x = np.arange(8.0).reshape(2, 2, 2, 1)
    found = jax.jit(curvature)(jnp.ones(2), x, jnp.zeros(2))
    np.testing.assert_allclose(found, expected, 1e-5)


TABLE = np.arange(5000.0, dtype=np.float32)[:, None]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "positions",
    [
        lambda n: jnp.asarray(TABLE)[:n],
        lambda n: jax.lax.dynamic_slice(TABLE, (0, 0), (n, 1)),
        lambda n: jax.jit(lambda: jnp.asarray(TABLE[:n]))(),
        lambda n: jax.checkpoint(jax.jit(lambda: jnp.asarray(TABLE[:n])))(),
        lambda n: jnp.split(jnp.asarray(TABLE), [n])[0],
    ],
)
def test_a_table_of_positions_is_not_taken_for_its_first_row(positions):
    curvature = jd.exact_ggn_diag(lambda w, x: (x + positions(len(x))) @ w, L.squared_error)
    np.testing.assert_allclose(curvature(jnp.ones(1), jnp.ones((4, 1)), jnp.zeros(4)), 15, 1e-6)


COUPLED = {
    "contrastive": lambda z, _: -jnp.diag(jax.nn.log_softmax(z @ z.T)).mean(),
    "Cox": lambda z, _: (jax.lax.cumlogsumexp(z[:, 0]) - z[:, 0]).mean(),
    "a penalty on the variance": lambda z, _: jnp.mean(z[:, 0] ** 2) + z[:, 0].var(),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", COUPLED)
def test_the_fisher_of_a_loss_that_couples_examples_warns(name):
    fisher, w, x = jd.empirical_fisher_diag(scale, COUPLED[name]), jnp.ones((1, 8)), A / 4
    gradient = jax.vmap(jax.grad(lambda w, x: COUPLED[name](w * x[None], None)), (None, 0))
    for call in (
        lambda: fisher(w, x, None),
        lambda: jd.average_over_batches(fisher, w, [(x, None)]),
    ):
        with pytest.warns(RuntimeWarning, match="not a sum over the examples"):
            np.testing.assert_allclose(call(), np.mean(gradient(w, x) ** 2, 0), 1e-4, 1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["fisher", "gram", "overflow"])
def test_entries_that_float16_cannot_hold(name):
    w, x = jnp.zeros((1, 2000), jnp.float16), jnp.full((1, 1), 0.1, jnp.float16)
    fisher = jd.empirical_fisher_diag(lambda w, x: x @ w, L.softmax_cross_entropy)
    call = {
        "fisher": lambda: fisher(w, x, jnp.zeros(1, int)),
        "gram": lambda: jd.gram_diag(lambda w: w * 1e-4, 2)(KEY, w),
        "overflow": lambda: fisher(w, 1e4 * x, jnp.zeros(1, int)),
    }[name]
    with pytest.warns(RuntimeWarning, match="float16 cannot hold"):
        assert call().dtype == jnp.float16


@pytest.mark.parametrize("extra", [jnp.mean, lambda z: z.mean(0)[:3]], ids=["scalar", "loads"])
def test_an_output_that_belongs_to_the_whole_batch(extra):
    def model_fn(w, x):
        return w * x, extra(w * x)

    def loss(outputs, _):
        return jnp.mean(outputs[0] ** 2) + outputs[1].sum()

    with pytest.raises(ValueError, match=r"belongs to the whole batch.*operators\.ggn"):
        jd.ggn_diag(model_fn, loss, 2)(KEY, 1.0, A, None)
    found = jd.diag_estimate(jd.operators.ggn(model_fn, loss, 1.0, A, None), KEY, 1)
    np.testing.assert_allclose(found, 2 * np.mean(A**2), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jax.nn.gelu, jax.nn.silu])
def test_a_network_that_computes_in_float16(activation):
    rng = np.random.default_rng(0)
    params = [jnp.asarray(rng.normal(size=shape), jnp.float32) for shape in [(4, 8), (8, 3)]]
    x, y = rng.normal(size=(256, 4)), rng.integers(3, size=256)

    def curvature(dtype):
        def model_fn(p, x):
            return activation(x.astype(dtype) @ p[0].astype(dtype)) @ p[1].astype(dtype)

        return flat(jd.model_hessian_diag(model_fn, L.softmax_cross_entropy, 64)(KEY, params, x, y))

    np.testing.assert_allclose(curvature(jnp.float16), curvature(jnp.float32), atol=3e-3)


@jax.custom_vjp
def iterated_tanh(x):
    return jnp.tanh(x)


def iterate(x):
    step = lambda s: (s[0] + 1, (s[1] + jnp.tanh(x)) / 2)  # noqa: E731
    y = jax.lax.while_loop(lambda s: s[0] < 30, step, (0, 0 * x))[1]
    return y, y


iterated_tanh.defvjp(iterate, lambda y, g: (g * (1 - y * y),))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "layer",
    [
        lambda w, x: iterated_tanh(x @ w[0]),
        lambda w, x: jnp.tanh(jax.lax.ragged_dot(x, w, jnp.array([len(x), 0]))),
    ],
    ids=["while_loop", "ragged_dot"],
)
def test_layers_that_reverse_mode_cannot_differentiate_twice(layer):
    w, x, y = jnp.asarray(A[:2, :4].reshape(2, 2, 2) / 4), A[:, :2] / 4, A[:, 2:4]
    expected = jd.diag_exact(jd.operators.hessian(lambda w: L.squared_error(layer(w, x), y), w))
    found = jd.model_hessian_diag(layer, L.squared_error, 2048)(KEY, w, x, y)
    np.testing.assert_allclose(found, expected, 1e-2, 1e-6)
