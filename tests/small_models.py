"""Small models that between them use every kind of layer. Each maker returns a `Case`."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd

RNG = np.random.default_rng(0)
BATCH = 5
VECTORS = RNG.normal(size=(BATCH, 4)).astype(np.float32)
IMAGES = RNG.normal(size=(BATCH, 4, 4, 1)).astype(np.float32)
TOKENS = RNG.integers(5, size=(BATCH, 3))
LABELS = RNG.integers(3, size=BATCH)
MASK = np.array([[1, 1, 0], [1, 0.5, 1], [0, 0, 0], [1, 1, 1], [2, 0, 0]], np.float32)


class Case(NamedTuple):
    model_fn: Any
    loss: Any
    params: Any
    inputs: Any
    targets: Any

    @property
    def data(self):
        return self.params, self.inputs, self.targets


def linen(body, inputs, targets, loss=jd.losses.softmax_cross_entropy):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            return body(x)

    shapes = jax.eval_shape(Model().init, jax.random.key(0), inputs)
    return Case(Model().apply, loss, randomized(shapes), inputs, targets)


def randomized(tree):
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda x: jnp.asarray(0.7 * rng.normal(size=x.shape), jnp.float32), tree)


def residual_mlp():
    def body(x):
        x = nn.tanh(nn.Dense(4)(x))
        return nn.Dense(3)(x + nn.gelu(nn.DenseGeneral((2, 2))(x)).reshape(x.shape))

    return linen(body, VECTORS, LABELS)


def relu_cnn():
    def body(x):
        x = nn.max_pool(nn.relu(nn.Conv(2, (3, 3))(x)), (2, 2), (2, 2))
        return nn.Dense(3)(nn.relu(nn.Conv(2, (2, 2), strides=2)(x)).reshape(len(x), -1))

    return linen(body, IMAGES, np.eye(3)[LABELS], jd.losses.sigmoid_cross_entropy)


def tied_transformer():
    def body(tokens):
        embed = nn.Embed(5, 4)
        x = embed(tokens)
        return embed.attend(x + nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(x)))

    return linen(body, TOKENS, (np.roll(TOKENS, 1), MASK))


def equinox_cnn():
    key = jax.random.key(0)
    layers = [
        eqx.nn.Conv2d(1, 2, 3, key=key),
        eqx.nn.Lambda(lambda x: jnp.tanh(x).ravel()),
        eqx.nn.LayerNorm(8),
        eqx.nn.Linear(8, 2, key=key),
    ]
    params, static = eqx.partition(eqx.nn.Sequential(layers), eqx.is_array)

    def model_fn(params, x):
        return jax.vmap(eqx.combine(params, static))(x.transpose(0, 3, 1, 2))

    return Case(model_fn, jd.losses.squared_error, randomized(params), IMAGES, VECTORS[:, :2])


@jax.custom_vjp
def opaque_sin(x):
    return jnp.sin(x)


opaque_sin.defvjp(lambda x: (opaque_sin(x), x), lambda x, g: (g * jnp.cos(x),))


def scanned():
    """Stacked layers in a scan, a weight used twice, an unused one, and a loss of its own."""

    def model_fn(p, inputs):
        x = jax.lax.scan(lambda x, w: (jnp.tanh(x @ w), None), inputs["x"], p["stack"])[0]
        x = jnp.tanh(x @ p["twice"]) @ p["twice"]
        return {"mean": opaque_sin(x @ p["transposed"].T), "extra": x[:, 0] * p["scalar"] ** 2}

    def loss(outputs, targets):
        total = outputs["mean"] + outputs["extra"][:, None]
        return jnp.mean(jnp.logaddexp(total - targets, targets - total))

    shapes = {
        "stack": (2, 4, 4),
        "twice": (4, 4),
        "transposed": (2, 4),
        "scalar": (),
        "unused": (2,),
    }
    params = randomized({name: np.zeros(shape) for name, shape in shapes.items()})
    return Case(model_fn, loss, params, {"x": VECTORS}, VECTORS[:, :2])


CASES = {
    make.__name__: functools.cache(make)
    for make in (residual_mlp, relu_cnn, tied_transformer, equinox_cnn, scanned)
}
