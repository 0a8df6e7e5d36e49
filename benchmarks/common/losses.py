"""Losses as people write them. Each maker returns the loss, its starting point and its data."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdiag as jd
from common.examples import digits, networks


class Problem(NamedTuple):
    loss: Callable[..., jax.Array]
    params: Any
    data: tuple


def logistic() -> Problem:
    """200 features with offsets, in units that span four decades."""
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-2, 2, 200)
    x = rng.normal(size=(5000, 200)) + rng.normal(size=200)
    y = rng.random(5000) < 1 / (1 + np.exp(-(x - x.mean(0)) @ rng.normal(size=200) / 8))

    def loss(p: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(x @ p["w"] + p["b"], y).mean()

    start = {"w": jnp.asarray(rng.normal(size=200) / units / 20), "b": jnp.zeros(())}
    return Problem(loss, start, (jnp.asarray(x * units), jnp.asarray(y, float)))


def _counts() -> tuple[jax.Array, ...]:
    rng = np.random.default_rng(0)

    def levels(count: int) -> np.ndarray:
        frequencies = 1 / np.arange(1, count + 1)
        return rng.choice(count, 20_000, p=frequencies / frequencies.sum())

    first, second = levels(1000), levels(300)
    rates = np.exp(1 + rng.normal(size=1000)[first] / 2 + rng.normal(size=300)[second] / 2)
    return jnp.asarray(first), jnp.asarray(second), jnp.asarray(rng.poisson(rates), float)


def poisson() -> Problem:
    """Two crossed effects of very unequal frequency, on 20,000 rows."""

    def loss(p: Any, first: jax.Array, second: jax.Array, counts: jax.Array) -> jax.Array:
        eta = p["mean"] + p["first"][first] + p["second"][second]
        prior = jnp.sum(p["first"] ** 2) + jnp.sum(p["second"] ** 2)
        return jnp.sum(jnp.exp(eta) - counts * eta) + prior / 2

    return Problem(
        loss, {"mean": jnp.zeros(()), "first": jnp.zeros(1000), "second": jnp.zeros(300)}, _counts()
    )


def flat_poisson() -> Problem:
    """The same counts. One vector holds the mean, two log scales and the standardized effects."""

    def loss(v: jax.Array, first: jax.Array, second: jax.Array, counts: jax.Array) -> jax.Array:
        effects = jnp.exp(v[1]) * v[3:1003], jnp.exp(v[2]) * v[1003:]
        eta = v[0] + effects[0][first] + effects[1][second]
        return jnp.sum(jnp.exp(eta) - counts * eta) + v @ v / 2

    return Problem(loss, jnp.zeros(1303), _counts())


def ratings() -> Problem:
    """A factorization of rank 4, fitted to 30,000 ratings."""
    rng = np.random.default_rng(0)
    users, items = rng.integers(1000, size=30_000), rng.integers(500, size=30_000)
    u, v = rng.normal(size=(1000, 4)), rng.normal(size=(500, 4))
    scores = np.sum(u[users] * v[items], 1) + rng.normal(size=30_000) / 3

    def loss(p: Any, users: jax.Array, items: jax.Array, scores: jax.Array) -> jax.Array:
        misfit = jnp.sum(p[0][users] * p[1][items], 1) - scores
        return jnp.mean(misfit**2) + 1e-5 * optax.tree.norm(p, squared=True)

    start = tuple(jnp.asarray(rng.normal(size=x.shape) / 3) for x in (u, v))
    return Problem(loss, start, tuple(map(jnp.asarray, (users, items, scores))))


def peaks() -> Problem:
    """60 Gaussian peaks, whose heights span three decades, fitted to 2,400 points."""
    rng, x = np.random.default_rng(0), jnp.linspace(0, 60, 2400)

    def curve(v: jax.Array, x: jax.Array) -> jax.Array:
        heights, centers, log_widths = v.reshape(3, 60)
        return jnp.exp(-0.5 * ((x[:, None] - centers) / jnp.exp(log_widths)) ** 2) @ heights

    true = np.r_[
        10 ** rng.uniform(-1, 2, 60), np.arange(60) + 0.5, np.log(rng.uniform(0.15, 0.3, 60))
    ]
    y = curve(jnp.asarray(true), x) + 0.02 * rng.normal(size=2400)
    start = jnp.asarray(true + 0.05 * rng.normal(size=180))
    return Problem(lambda v, x, y: jnp.mean((curve(v, x) - y) ** 2), start, (x, y))


def deblurring() -> Problem:
    """A blurred 128² image with a ridge: a problem that is well conditioned as it stands."""
    kernel = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)

    def loss(x: jax.Array, seen: jax.Array) -> jax.Array:
        misfit = jax.scipy.signal.convolve2d(x, kernel, "same") - seen
        return jnp.sum(misfit**2) + 0.02 * jnp.sum(x**2)

    seen = jnp.asarray(np.random.default_rng(0).random((128, 128)))
    return Problem(loss, jnp.zeros((128, 128)), (seen,))


def differential_equation() -> Problem:
    """A network that solves u″ = f on 128 points, with u = 0 at both ends."""
    rng, sizes = np.random.default_rng(0), (1, 32, 32, 1)
    start = [
        (jnp.asarray(rng.normal(size=(m, n)) / m**0.5), jnp.asarray(rng.normal(size=n) / 3))
        for m, n in itertools.pairwise(sizes)
    ]

    def u(layers: Any, t: Any) -> jax.Array:
        h = jnp.reshape(t, 1)
        for w, b in layers[:-1]:
            h = jnp.tanh(h @ w + b)
        return (h @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers: Any, t: jax.Array) -> jax.Array:
        second = jax.vmap(jax.grad(jax.grad(lambda t: u(layers, t))))(t)
        misfit = second + jnp.pi**2 * jnp.sin(jnp.pi * t)
        return jnp.mean(misfit**2) + 10 * (u(layers, -1.0) ** 2 + u(layers, 1.0) ** 2)

    return Problem(loss, start, (jnp.linspace(-1, 1, 128),))


def mlp() -> Problem:
    """Two tanh layers of 128 on 256 digits, with weight decay."""
    model, (x, y) = networks.MLP(), digits.load()

    def loss(p: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return networks.loss_of(model)(p, x, y) + 1e-4 * optax.tree.norm(p, squared=True)

    return Problem(loss, model.init(jax.random.key(0), x[:1]), (x[:256], y[:256]))


def transformer(blocks: int) -> Problem:
    """A trained transformer on 64 digits, with dropout on each block's two branches."""
    x, y = digits.load()
    model = networks.Transformer(blocks, dropout=0.1)

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        logits = model.apply(params, x, rngs={"dropout": jax.random.key(2)})
        return jd.losses.softmax_cross_entropy(logits, y)

    return Problem(loss, networks.train(networks.Transformer(blocks), x, y), (x[:64], y[:64]))


def in_other_units(problem: Problem) -> Problem:
    """Each parameter's unit is changed by a random factor between 10⁻³ and 10³."""
    rng = np.random.default_rng(0)
    units = jax.tree.map(lambda x: 10 ** rng.uniform(-3, 3, jnp.shape(x)), problem.params)

    def loss(params: Any, units: Any, *data: Any) -> jax.Array:
        return problem.loss(jax.tree.map(jnp.multiply, params, units), *data)

    return Problem(loss, jax.tree.map(jnp.divide, problem.params, units), (units, *problem.data))


def trained(problem: Problem, rate: float, steps: int = 150) -> Problem:
    """The problem after `steps` of Adam."""
    optimizer = optax.adam(rate)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(problem.loss)(params, *problem.data), state)
        return (optax.apply_updates(params, updates), state), None

    start = problem.params, optimizer.init(problem.params)
    return problem._replace(params=jax.lax.scan(step, start, length=steps)[0][0])
