"""Smoothed and weighted losses, and a user's own with many outputs, against dense Hessians."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, assert_mean_is, dense_hessian, over_keys

import jaxdiag as jd
from jaxdiag._curvature.losses.position_root import position_root
from jaxdiag.losses import make_softmax_cross_entropy

RNG = np.random.default_rng(0)
LOGITS = jnp.asarray(2 * RNG.normal(size=(4, 3, 5)))
LABELS, COSTS = RNG.integers(5, size=(4, 3)), np.array([0.0, 1, 2, 0.5, 3])
PROBABILITIES = RNG.dirichlet(np.ones(5), (4, 3)) * RNG.uniform(0.5, 1, (4, 3, 1))
IGNORING = np.where(RNG.random((4, 3)) < 0.3, -100, LABELS)


def closed_form(z, labels, smoothing=0.0, costs=None):
    costs = (np.ones(5) if costs is None else costs)[None, None]
    if labels.ndim == 3:
        given, counted, divisor = labels, 1, 12
    else:
        given, counted = labels[..., None] == np.arange(5), labels[..., None] >= 0
        divisor = (given * costs).sum()
    coefficients = counted * costs * optax.smooth_labels(given * 1.0, smoothing)
    return -jnp.sum(coefficients * jax.nn.log_softmax(z)) / divisor


def shifted(w, z):
    """Each example's outputs have weights of their own."""
    return jnp.einsum("ne,epc->npc", z[1], w) + z[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("labels", [IGNORING, PROBABILITIES], ids=["integers", "probabilities"])
@pytest.mark.parametrize("options", [(), (0.2, COSTS)], ids=["plain", "smoothed and weighted"])
def test_values_and_curvature(labels, options):
    names = "label_smoothing", "class_weights"
    loss = make_softmax_cross_entropy(**dict(zip(names, options, strict=False)), ignore_index=-100)
    loss = pickle.loads(pickle.dumps(loss))
    np.testing.assert_allclose(loss(LOGITS, labels), closed_form(LOGITS, labels, *options), 1e-5)
    found = jd.exact_ggn_diag(shifted, loss)(jnp.zeros_like(LOGITS), (LOGITS, jnp.eye(4)), labels)
    expected = np.diag(dense_hessian(lambda z: closed_form(z, labels, *options), LOGITS))
    np.testing.assert_allclose(found.ravel(), expected, 1e-3, 1e-7)


def test_probabilities_agree_with_optax_and_ignoring_all_gives_zero():
    expected = optax.softmax_cross_entropy(LOGITS, PROBABILITIES).mean()
    np.testing.assert_allclose(
        jd.losses.softmax_cross_entropy(LOGITS, PROBABILITIES), expected, 1e-5
    )
    loss = make_softmax_cross_entropy(label_smoothing=0.1, ignore_index=7)
    value, slope = jax.value_and_grad(loss)(LOGITS, np.full((4, 3), 7))
    assert value == 0 and not slope.any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"label_smoothing": 1.5}, "`label_smoothing`"),
        ({"class_weights": -COSTS}, "`class_weights`"),
        ({"class_weights": COSTS[1:]}, "`class_weights` has shape"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        make_softmax_cross_entropy(**options)(LOGITS, LABELS)


@pytest.mark.parametrize("is_known", [True, False])
def test_class_weights_count_only_in_the_weighted_fisher(is_known):
    known = make_softmax_cross_entropy(class_weights=COSTS + 0.1)
    loss = known if is_known else lambda z, y: known(z, y)
    z, y = LOGITS[:, 0], LABELS[:, 0]
    squares, shares = (jax.nn.softmax(z) - np.eye(5)[y]) ** 2, (COSTS + 0.1)[y]
    for weighted, expected in ((False, squares.mean(0)), (True, shares @ squares / shares.sum())):
        fisher = jd.empirical_fisher_diag(lambda b, z: z + b[None], loss, weighted=weighted)
        np.testing.assert_allclose(fisher(jnp.zeros(5), z, y), expected, 1e-4)


OWN = {
    "softmax": lambda z: closed_form(z / 0.7, IGNORING, 0.1, COSTS),
    "saturated": lambda z: closed_form(20 * z, LABELS),
    "masked classes": lambda z: closed_form(jnp.where(LOGITS > 2, -1e9, z), IGNORING),
    "huber": lambda z: optax.huber_loss(z).mean(),
    "both": lambda z: (
        closed_form(z, LABELS * (LABELS > 1) - (LABELS < 2))
        + jnp.sum(jnp.cos(z) * (LABELS < 2)[..., None])
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", OWN)
def test_the_root_that_is_read_from_products(name):
    @jax.jit
    def hessian(z):
        root = position_root(OWN[name], z, convex=name != "both")
        sides = jax.vmap(root.sides)(jnp.eye(60).reshape(60, *z.shape))
        return sides[0].reshape(60, 60).T @ sides[-1].reshape(60, 60)

    expected = dense_hessian(OWN[name], LOGITS)
    np.testing.assert_allclose(
        hessian(LOGITS), expected, 2e-3, 1e-4 if name == "saturated" else 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("per_example", [False, True])
def test_a_users_loss_with_a_large_vocabulary(per_example):
    logits, labels = RNG.normal(size=(2, 3, 5000)).astype(np.float32), LABELS[:2]

    def curvature(loss):
        return jd.ggn_diag(lambda w, z: z * w[None, :, None], loss, 8, per_example=per_example)

    own = curvature(lambda z, y: optax.softmax_cross_entropy_with_integer_labels(z, y).mean())
    p = jax.nn.softmax(logits)
    expected = ((p * logits**2).sum(2) - (p * logits).sum(2) ** 2).sum(0) / 6
    assert_mean_is(over_keys(lambda key: own(key, jnp.ones(3), logits, labels), 200), expected)
    for other, words in (
        (lambda z, _: jnp.sum(jnp.diff(z) ** 2), "not a sum over positions"),
        (lambda z, _: jnp.cos(z).sum(), "not convex"),
    ):
        with pytest.warns(RuntimeWarning, match=words):
            assert np.isnan(curvature(other)(KEY, jnp.ones(3), logits, labels)).all()


@pytest.mark.parametrize(("size", "temperature"), [(60, 1), (1, 0.05)])
def test_a_confident_softmax_is_not_taken_for_another_shape(size, temperature):
    def is_refused(z, y):
        def loss(z):
            return optax.softmax_cross_entropy_with_integer_labels(z / temperature, y).mean()

        return jnp.isnan(position_root(loss, z, convex=True).scales).any()

    rng = np.random.default_rng(0)
    logits, labels = size * rng.normal(size=(500, 2, 5)), rng.integers(5, size=(500, 2))
    assert not jax.jit(jax.vmap(is_refused))(logits, labels).any()
