"""What the network functions assume of a model and a loss is checked, part by part."""

import collections
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, random_matrix

import jaxdiag as jd

L = jd.losses
A = random_matrix(8)


def scale(w, x):
    return w * x


def lora(p, x, dtype, rate):
    w, a, b = (jnp.asarray(leaf, dtype) for leaf in p)
    x, keep = x.astype(dtype), jax.random.bernoulli(jax.random.key(1), 1 - rate, x.shape)
    return (w * x + b * a * x * keep.astype(dtype)).astype(jnp.float32)


SMALL_INTERACTIONS = {
    "bfloat16": (functools.partial(lora, dtype=jnp.bfloat16, rate=0.5), (1.0, 0.1, 0.1)),
    "one leaf": (functools.partial(lora, dtype=jnp.float32, rate=0.2), jnp.array([1, 1e-3, 1e-3])),
    "batch mean": (lambda p, x: p[0] * x + 1e-4 * p[1] * (x - x.mean()), (1.0, 1.0)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SMALL_INTERACTIONS)
def test_a_small_branch_that_mixes_examples(name):
    model_fn, params = SMALL_INTERACTIONS[name]
    x = jnp.linspace(1, 2, 16) if name == "batch mean" else jnp.ones(16)
    with pytest.raises(ValueError, match="evaluation mode"):
        jd.exact_ggn_diag(model_fn, L.squared_error)(params, x, jnp.zeros(16))


def masked(z, y):
    return L.squared_error(z, (y, y != -100))


def hinge(z, y):
    return jnp.mean(jax.nn.relu(y - z) ** 2)


# A loss, its batches as (inputs, targets), and the diagonal for them as one batch.
NORMALISERS = {
    "sum": (lambda z, y: jnp.sum((z - y) ** 2), [([1, 1], [0, 0]), ([3], [0])], 22),
    "mask": (masked, [([[1, 1]], [[0, 0]]), ([[3, 3]], [[0, -100]])], 22 / 3),
    "mask, two lengths": (masked, [([[1]], [[1]]), ([[1, 3, 9]], [[0, 0, -100]])], 22 / 3),
    "flat at first": (hinge, [([1, 1, 1], [0, 0, 0]), ([3], [5])], 18 / 4),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", NORMALISERS)
def test_batches_count_as_the_loss_divides(name):
    loss, batches, truth = NORMALISERS[name]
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
    # Only the closed form takes so many outputs.
    wide = jd.ggn_diag(scale, jax.jit(L.squared_error), 1)
    np.testing.assert_allclose(wide(KEY, jnp.ones((1, 2000)), *jnp.ones((2, 1, 2000))), 1e-3, 1e-5)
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
