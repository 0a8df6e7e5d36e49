"""The operators that the speed benchmarks run on."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

import jaxdiag as jd


class Workload(NamedTuple):
    name: str
    m: int
    data: Any
    like: Any
    # Each takes `data`: the product as a plain function, and what a user would hand to jaxdiag.
    matvec: Callable[[Any], Callable[[Any], Any]]
    operator: Callable[[Any], Any]


def stencil(rows: int = 1024, columns: int = 1024, m: int = 64) -> Workload:
    def matvec(c: tuple[jax.Array, ...]) -> Callable[[jax.Array], jax.Array]:
        def apply(u: jax.Array) -> jax.Array:
            p = jnp.pad(u, 1)
            neighbors = (p[:-2, 1:-1], p[2:, 1:-1], p[1:-1, :-2], p[1:-1, 2:])
            return c[0] * u - sum(w * v for w, v in zip(c[1:], neighbors, strict=True))

        return apply

    data = tuple(jax.random.uniform(jax.random.key(0), (5, rows, columns)))
    return Workload(f"stencil {rows}×{columns}", m, data, data[0], matvec, matvec)


def bcoo(n: int = 100_000, m: int = 64) -> Workload:
    rng = np.random.default_rng(0)
    indices = rng.integers(n, size=(10 * n, 2))
    indices = jnp.asarray(indices[np.lexsort(indices.T[::-1])])
    matrix = sparse.BCOO((jnp.asarray(rng.normal(size=10 * n)), indices), shape=(n, n))
    return _matrix(f"BCOO n={n}, {10 * n} entries", m, matrix)


def dense(n: int = 4096, m: int = 256) -> Workload:
    return _matrix(f"dense {n}²", m, jax.random.normal(jax.random.key(0), (n, n)))


def mlp(width: int = 512, batch: int = 128, m: int = 32) -> Workload:
    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        for w, b in params[:-1]:
            x = jnp.tanh(x @ w + b)
        return _cross_entropy(x @ params[-1][0] + params[-1][1], y)

    params = [_layer(shape) for shape in itertools.pairwise((784, width, width, 10))]
    return _hessian(f"MLP 784-{width}-{width}-10", m, loss, params, (batch, 784))


def cnn(side: int = 16, batch: int = 128, m: int = 32) -> Workload:
    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        for (w, b), stride in zip(params[:-1], (1, 2), strict=True):
            x = jax.lax.conv_general_dilated(
                x, w, (stride, stride), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
            )
            x = jax.nn.relu(x + b)
        return _cross_entropy(x.reshape(len(x), -1) @ params[-1][0] + params[-1][1], y)

    params = [_layer(s) for s in ((3, 3, 1, 16), (3, 3, 16, 32), ((side // 2) ** 2 * 32, 10))]
    return _hessian(f"CNN 16-32 on {side}×{side}", m, loss, params, (batch, side, side, 1))


def ring(n: int = 500_000, m: int = 64) -> Workload:
    """A product that costs far less than the algebra of a sketch."""

    def matvec(weights: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return lambda v: weights * v + jnp.roll(v, 1) + jnp.roll(v, -1)

    weights = jnp.linspace(2.0, 4.0, n)
    return Workload(f"ring of {n}", m, weights, weights, matvec, matvec)


def _matrix(name: str, m: int, matrix: Any) -> Workload:
    return Workload(name, m, matrix, jnp.ones(matrix.shape[0]), lambda a: a.__matmul__, lambda a: a)


def _hessian(name: str, m: int, loss: Any, params: Any, input_shape: tuple[int, ...]) -> Workload:
    def matvec(data: Any) -> Callable[[Any], Any]:
        return jax.linearize(jax.grad(lambda p: loss(p, *data[1:])), data[0])[1]

    inputs = jax.random.normal(jax.random.key(1), input_shape)
    labels = jax.random.randint(jax.random.key(2), input_shape[:1], 0, 10)
    return Workload(
        f"Hessian, {name}, batch {input_shape[0]}",
        m,
        (params, inputs, labels),
        params,
        matvec,
        lambda data: jd.operators.hessian(loss, *data),
    )


def _layer(shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    weights = jax.nn.initializers.lecun_normal()(jax.random.key(sum(shape)), shape)
    return weights, jnp.zeros(shape[-1])


def _cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


STANDARD = {"stencil": stencil, "bcoo": bcoo, "mlp": mlp, "cnn": cnn, "dense": dense}
NEIGHBORS = {
    "stencil": lambda: stencil(1000, 1100, 60),
    "bcoo": lambda: bcoo(120_001, 60),
    "mlp": lambda: mlp(500, 100, 30),
    "cnn": lambda: cnn(14, 100, 30),
    "dense": lambda: dense(4000, 250),
}
