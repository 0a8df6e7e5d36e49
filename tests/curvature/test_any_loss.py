"""`Auto` on the Hessian of a loss as it is written, against `jax.hessian`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    KEY,
    assert_mean_is,
    collectives,
    dense_hessian,
    flat,
    make_mesh,
    temporary_bytes,
)
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy import stats

import jaxdiag as jd

AUTO, RNG = jd.Auto(), np.random.default_rng(0)


@pytest.fixture(autouse=True)
def broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def normal(*shape):
    return jnp.asarray(0.5 * RNG.normal(size=shape), jnp.float32)


X, Y, W = normal(12, 7), normal(12), normal(7)
ROWS, COLUMNS, LABELS = RNG.integers(9, size=12), RNG.integers(4, size=12), RNG.integers(3, size=12)
MLP = {"a": normal(7, 5), "b": normal(5), "c": normal(5, 3), "d": normal(3, 3)}


def mlp(p, x, activation=jnp.tanh):
    return activation(activation(x @ p["a"] + p["b"]) @ p["c"]) @ p["d"]


def cross_entropy(logits, labels=LABELS):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def poisson(eta):
    return jnp.sum(jnp.exp(eta) - Y * eta)


def hierarchical(v):
    effects = v[0] + jnp.exp(v[1]) * v[2:11]
    return poisson(effects[ROWS] + v[11:][COLUMNS]) + v[2:11] @ v[2:11] / 2 + jnp.exp(2 * v[1])


# Each is exact at m = 4, which is fewer products than it has parameters.
EXACT = {
    "logistic": (lambda w: optax.sigmoid_binary_cross_entropy(X @ w, Y > 0).mean(), W),
    "vmapped and masked": (
        lambda w: jnp.where(Y > 0, jax.vmap(lambda x, y: jnp.cosh(x @ w - y))(X, Y), 0).sum(),
        W,
    ),
    "lax.map": (lambda w: lax.map(lambda x: jnp.exp(x @ w), X).sum(), W),
    "two batch sizes": (lambda w: jnp.exp(X @ w).mean() + 3 * jnp.sin(X[:5] @ w).sum(), W),
    "crossed effects": (
        lambda p: poisson(p[0][ROWS] + p[1][COLUMNS] + p[2]),
        (normal(9), normal(4), 0.1),
    ),
    "factorization": (
        lambda p: jnp.mean((jnp.sum(p[0][ROWS] * p[1][COLUMNS], 1) - Y) ** 2),
        (normal(9, 2), normal(4, 2)),
    ),
    "one flat vector with a scale": (hierarchical, normal(15)),
    "a Gaussian's scale": (
        lambda p: -stats.norm.logpdf(Y, X @ p[0], jnp.exp(p[1])).sum(),
        (W, 0.2),
    ),
    "a hierarchical prior": (
        lambda v: -stats.norm.logpdf(v[2:], v[0], jnp.exp(v[1])).sum(),
        normal(15),
    ),
    "positive weights": (lambda w: jnp.sum((X @ jax.nn.softplus(w) - Y) ** 2), W),
    "penalties": (lambda p: jnp.sum(ravel_pytree(p)[0] ** 4) + optax.tree.norm(p) ** 2, MLP),
    "a root of a mean": (lambda w: jnp.sqrt(jnp.mean((X @ w - Y) ** 2)), W),
    "an inner product of residuals": (lambda w: (r := X @ w - Y) @ r, W),
    "linear": (lambda w: (X @ w).sum(), W),
    "ReLU network": (lambda p: cross_entropy(mlp(p, X, jax.nn.relu)), MLP),
    "labels picked by arange": (
        lambda w: -jnp.log(jax.nn.softmax(X @ w)[jnp.arange(12), LABELS]).mean(),
        normal(7, 3),
    ),
    "a table looked up twice": (
        lambda w: jax.nn.softplus(w[ROWS] - w[COLUMNS]).sum(),
        normal(9),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", EXACT)
def test_exact_terms(name):
    loss, params = EXACT[name]
    found = jd.diag_with_error(jd.operators.hessian(loss, params), KEY, 4, method=AUTO)
    expected = np.diag(dense_hessian(loss, params))
    np.testing.assert_allclose(flat(found.diag), expected, 1e-4, 1e-6)
    assert found.converged and found.num_matvecs == 4 and found.error < 1e-6


def blocks(p, x, wrap=lambda f: f):
    def block(carry, w):
        h, key = carry
        key, own = jax.random.split(key)
        return (h + jnp.tanh(h @ w) * jax.random.bernoulli(own, 0.7, h.shape), key), None

    return lax.scan(wrap(block), (x @ p["in"], KEY), p["blocks"])[0][0]


def network(p, t):
    return jnp.tanh(t * p["a"][0] + p["b"]) @ p["c"][:, 0]


def differential_equation(p):
    second = jax.vmap(jax.grad(jax.grad(lambda t: network(p, t))))(X[:, 0])
    return jnp.mean((second - Y) ** 2) + network(p, 0.0) ** 2 + (network(p, 1.0) - 1) ** 2


class Attention(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(9, 4)(tokens)
        x = x + nn.MultiHeadDotProductAttention(2, dropout_rate=0.2, deterministic=False)(
            nn.LayerNorm()(x)
        )
        return nn.Dense(3)(nn.Dropout(0.2, deterministic=False)(x).reshape(-1, 4))


def attention(p):
    return cross_entropy(Attention().apply(p, ROWS.reshape(4, 3), rngs={"dropout": KEY}))


def batch_statistics(p):
    h = jnp.tanh(X @ p["a"] + p["b"])
    return cross_entropy((h - h.mean(0)) @ p["c"])


BLOCKS = {"in": normal(7, 3), "blocks": normal(2, 3, 3)}
SAMPLED = {
    "tanh network": (
        lambda p: cross_entropy(mlp(p, X)) + 0.1 * optax.tree.norm(p, squared=True),
        MLP,
    ),
    "dropout in a scan": (lambda p: cross_entropy(blocks(p, X)), BLOCKS),
    "checkpoint": (lambda p: cross_entropy(blocks(p, X, jax.checkpoint)), BLOCKS),
    "peaks": (
        lambda v: jnp.sum(
            (jnp.sum(v[:3] * jnp.exp(-((X[:, :1] - v[3:6]) ** 2) * v[6:]), 1) - Y) ** 2
        ),
        normal(9),
    ),
    "differential equation": (differential_equation, MLP),
    "a sum inside a scan": (
        lambda w: lax.scan(
            lambda total, x: (total + jnp.exp(x @ w).mean(), None), 0.0, X.reshape(2, 6, 7)
        )[0],
        W,
    ),
    "many classes": (lambda w: cross_entropy(X @ w), normal(7, 9)),
    "attention": (attention, None),
    "batch statistics": (batch_statistics, MLP),
    "contrastive": (
        lambda p: cross_entropy((z := mlp(p, X)) @ z.T, np.arange(12)) + jnp.sum(p["a"] ** 4),
        MLP,
    ),
    "weight normalization": (
        lambda p: cross_entropy(mlp(p | {"a": p["a"] / jnp.linalg.norm(p["a"], axis=0)}, X)),
        MLP,
    ),
    "an unknown primitive": (
        lambda w: jnp.sum(jnp.fft.fft(X @ w).real ** 2) + jnp.exp(X @ w).sum(),
        W,
    ),
    "a stencil": (lambda v: jnp.sum(jnp.diff(v) ** 4) + jnp.cosh(v).sum(), normal(15)),
}


def estimates(loss, params, count, m=4, **options):
    def estimate(key):
        operator = jd.operators.hessian(loss, params)
        found = jd.diag_with_error(operator, key, m, method=AUTO, **options)
        return [ravel_pytree(x)[0] for x in (found.diag, *found.interval(0.05))], found.error

    return jax.device_get(lax.map(estimate, jax.random.split(KEY, count)))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.exhaustive_cases("checkpoint", "contrastive", "differential equation")
def test_sampled_terms_are_unbiased_with_honest_error_bars(name):
    loss, params = SAMPLED[name]
    if params is None:
        shapes = jax.eval_shape(Attention().init, KEY, ROWS.reshape(4, 3))
        params = jax.tree.map(lambda x: normal(*x.shape), shapes)
    expected = np.diag(dense_hessian(loss, params))
    (found, low, high), error = estimates(loss, params, 400, 6)
    assert_mean_is(found, expected)
    assert np.mean((low - 1e-7 <= expected) & (expected <= high + 1e-7)) > 0.9
    true_error = np.sqrt(np.mean(np.sum((found - expected) ** 2, 1)))
    assert 0.7 * true_error - 1e-5 < np.sqrt(np.mean(error**2)) < 1.5 * true_error + 1e-5


def with_data(p, x, y):
    logits = mlp(p, x)
    return cross_entropy(logits, y) + 0.1 * jnp.sum(p["a"] ** 2), logits


def data_loss(*args):
    return with_data(*args)[0]


def truth():
    return np.diag(dense_hessian(lambda p: data_loss(p, X, LABELS), MLP))


def assert_near(found, expected, rtol=0.03):
    assert np.linalg.norm(flat(found) - expected) < rtol * np.linalg.norm(expected)


@pytest.mark.slow
def test_arguments_aux_and_the_same_diagonal_with_error_bars():
    transform = jd.value_grad_and_hessian_diag(with_data, 32, has_aux=True, method=AUTO)
    (_, logits), _, found = transform(KEY, MLP, X, LABELS)
    assert logits.shape == (12, 3)
    assert_near(found, truth())
    operator = jd.operators.hessian(data_loss, MLP, X, LABELS)
    with_error = jd.diag_with_error(operator, KEY, 32, method=AUTO, chunk_size=5)
    np.testing.assert_allclose(flat(with_error.diag), flat(found), 1e-3, 1e-6)


@pytest.mark.slow
def test_one_sample_is_accepted_and_m_of_n_is_exact():
    loss, params = EXACT["logistic"]
    found = jd.hessian_diag(loss, 1, method=AUTO)(KEY, params)
    np.testing.assert_allclose(found, np.diag(dense_hessian(loss, params)), 1e-4)
    found = jd.hessian_diag(data_loss, 64, method=AUTO)(KEY, MLP, X, LABELS)
    np.testing.assert_allclose(flat(found), truth(), 1e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tanh network", "batch statistics"])
def test_the_error_bars_of_a_sum(name):
    loss, params = SAMPLED[name]
    (found, low, high), error = estimates(loss, params, 400, 6, reduce=optax.tree.sum)
    expected = np.trace(dense_hessian(loss, params))
    assert_mean_is(found, expected)
    assert np.mean((low <= expected) & (expected <= high)) > 0.9
    assert 0.85 < np.sqrt(np.mean(error**2)) / found.std() < 1.15


@pytest.mark.slow
def test_a_tolerance():
    params = MLP | {"b": normal(20), "a": normal(7, 20), "c": normal(20, 3)}
    operator = jd.operators.hessian(data_loss, params, X, LABELS)
    expected = flat(jd.diag_exact(operator))
    loose = jd.diag_to_tolerance(operator, KEY, rtol=0.05, max_matvecs=1000, method=AUTO)
    assert loose.converged and loose.num_matvecs < 220
    assert_near(loose.diag, expected, 0.05)
    tight = jd.diag_to_tolerance(operator, KEY, rtol=1e-5, max_matvecs=1000, method=AUTO)
    assert tight.converged
    assert_near(tight.diag, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one flat vector with a scale", "ReLU network"])
def test_grad_and_vmap(name):
    loss, params = EXACT[name]
    vector, unravel = ravel_pytree(params)
    points, weights = jnp.stack([vector, 2 * vector]), normal(len(vector))

    def ours(v):
        return ravel_pytree(jd.hessian_diag(loss, 4, method=AUTO)(KEY, unravel(v)))[0] @ weights

    def dense(v):
        return jnp.diag(jax.hessian(lambda v: loss(unravel(v)))(v)) @ weights

    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (ours, dense))
    np.testing.assert_allclose(flat(found), flat(expected), 1e-3, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["Auto", "Explicit", "shard_map", "vmap"])
def test_a_batch_that_is_split_over_devices(mode):
    estimate, mesh = (
        jd.hessian_diag(data_loss, 32, method=AUTO),
        make_mesh("Explicit" if mode == "Explicit" else "Auto"),
    )
    if mode in ("shard_map", "vmap"):
        local = jd.hessian_diag(data_loss, 32, method=AUTO, axis_name="x")
        if mode == "vmap":
            mapped = jax.vmap(local, (None, None, 0, 0), None, axis_name="x")
            return assert_near(
                jax.jit(mapped)(KEY, MLP, X.reshape(4, 3, 7), LABELS.reshape(4, 3)), truth()
            )
        specs = jax.P(), jax.P(), jax.P("x"), jax.P("x")
        estimate = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=jax.P())
    data = jax.device_put((X, LABELS), jax.NamedSharding(mesh, jax.P("x")))
    with jax.set_mesh(mesh if mode == "Explicit" else None):
        compiled = jax.jit(estimate).lower(KEY, MLP, *data).compile()
        found = jax.device_get(compiled(KEY, MLP, *data))
    assert_near(found, truth())
    assert {kind for kind, _ in collectives(compiled)} <= {"all-reduce"}


@pytest.mark.slow
def test_memory_does_not_grow_with_m():
    params = {
        "a": jnp.zeros((7, 1000)),
        "b": jnp.zeros(1000),
        "c": jnp.zeros((1000, 3)),
        "d": MLP["d"],
    }
    small, large = (
        temporary_bytes(
            jd.hessian_diag(data_loss, m, method=AUTO, chunk_size=64), KEY, params, X, LABELS
        )
        for m in (64, 6400)
    )
    assert large < 1.25 * small
