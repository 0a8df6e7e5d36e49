"""The losses, against optax's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd

RNG = np.random.default_rng(0)
OUTPUTS = 3 * RNG.normal(size=(4, 3, 5)).astype(np.float32)
CLASSES, FRACTIONS = RNG.integers(5, size=(4, 3)), RNG.random((4, 3, 5), np.float32)
PAIRS = [
    (jd.losses.softmax_cross_entropy, optax.softmax_cross_entropy_with_integer_labels, CLASSES),
    (jd.losses.sigmoid_cross_entropy, optax.sigmoid_binary_cross_entropy, FRACTIONS),
    (jd.losses.squared_error, optax.squared_error, FRACTIONS),
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("ours", "theirs", "labels"), PAIRS)
def test_mean_and_weighted_mean(ours, theirs, labels):
    terms, weights = np.asarray(theirs(OUTPUTS, labels)), RNG.random(labels.shape)
    np.testing.assert_allclose(ours(OUTPUTS, labels), terms.mean(), rtol=1e-5)
    np.testing.assert_allclose(
        ours(OUTPUTS, (labels, weights)), np.average(terms, None, weights), 1e-5
    )
    np.testing.assert_allclose(ours(OUTPUTS, (labels, np.arange(4) < 2)), terms[:2].mean(), 1e-5)


@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_masked_labels_may_be_anything_and_others_may_not():
    labels = np.where(CLASSES == 0, -100, CLASSES)
    loss = jax.value_and_grad(jd.losses.softmax_cross_entropy)
    masked, plain = (loss(OUTPUTS, (given, CLASSES != 0)) for given in (labels, CLASSES))
    np.testing.assert_array_equal(masked[1], plain[1])
    assert masked[0] == plain[0] and np.isnan(loss(OUTPUTS, labels)[0])


def test_extreme_logits_have_finite_curvature():
    logits = jnp.array([[-jnp.inf, 0, 0], [-300, 300, 0]])
    exact = jd.exact_ggn_diag(lambda b, x: x + b[None], jd.losses.softmax_cross_entropy)
    np.testing.assert_allclose(
        exact(jnp.zeros(3), logits, np.ones(2, int)), [0, 1 / 8, 1 / 8], atol=1e-6
    )


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (CLASSES[1:], "has shape"),
        (1.0 * CLASSES, "integers"),
        ((CLASSES, np.ones(3)), "weights of shape"),
        (None, "pair"),
    ],
)
def test_bad_targets(targets, message):
    with pytest.raises((ValueError, TypeError), match=f"`targets`.*{message}"):
        jd.losses.softmax_cross_entropy(OUTPUTS, targets)
