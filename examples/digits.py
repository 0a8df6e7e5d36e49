"""Scikit-learn's digits and a small network, shared by the examples."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

Params = list[dict[str, jax.Array]]


def load() -> tuple[jax.Array, jax.Array]:
    """1,797 images of 8×8 pixels in [0, 1], flattened, and their labels."""
    images, labels = load_digits(return_X_y=True)
    return jnp.asarray(images / 16, jnp.float32), jnp.asarray(labels)


def split() -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """Images and labels to train on, and 360 others."""
    images, labels = load()
    held_out, rest = np.split(np.random.default_rng(0).permutation(len(images)), [360])
    return (images[rest], labels[rest]), (images[held_out], labels[held_out])


def init(key: jax.Array, widths: tuple[int, ...]) -> Params:
    keys = jax.random.split(key, len(widths) - 1)
    return [
        {"w": jax.nn.initializers.lecun_normal()(key, shape), "b": jnp.zeros(shape[1])}
        for key, shape in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def logits(params: Params, x: jax.Array) -> jax.Array:
    for layer in params[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def loss(params: Params, x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, x), y).mean()


def train(params: Params, x: jax.Array, y: jax.Array, steps: int) -> Params:
    optimizer = optax.adam(1e-2)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, x, y), state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]
