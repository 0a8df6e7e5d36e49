"""Networks of real shapes, with random weights and data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np


class Network(NamedTuple):
    model_fn: Callable[[Any, jax.Array], jax.Array]
    params: Any
    x: jax.Array
    y: jax.Array


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.relu(nn.Dense(512)(x))
        return nn.Dense(10)(x)


class ThreeConvThreeDense(nn.Module):
    """DeepOBS's network for CIFAR-10."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width, side, padding in ((64, 5, "VALID"), (96, 3, "VALID"), (128, 3, "SAME")):
            x = nn.relu(nn.Conv(width, (side, side), padding=padding)(x))
            x = nn.max_pool(x, (3, 3), (2, 2), "SAME")
        x = nn.relu(nn.Dense(512)(x.reshape(len(x), -1)))
        x = nn.relu(nn.Dense(256)(x))
        return nn.Dense(10)(x)


class SmoothMLP(nn.Module):
    outputs: int = 10

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.tanh(nn.Dense(128)(x))
        return nn.Dense(self.outputs)(x)


class SmoothCNN(nn.Module):
    """On a 12 × 12 image, it has 400 and 128 hidden units."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.tanh(nn.Conv(4, (3, 3), padding="VALID")(x))
        x = nn.tanh(nn.Conv(8, (3, 3), strides=2, padding="VALID")(x))
        # Channels first, as PyTorch flattens an image.
        return nn.Dense(10)(x.transpose(0, 3, 1, 2).reshape(len(x), -1))


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, _: None = None) -> tuple[jax.Array, None]:
        x = x + nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
        hidden = nn.gelu(nn.Dense(4 * x.shape[-1])(nn.LayerNorm()(x)))
        return x + nn.Dense(x.shape[-1])(hidden), None


class Transformer(nn.Module):
    blocks: int = 4
    is_scanned: bool = False
    width: int = 128

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(1000, self.width)(tokens)
        x = x + self.param("positions", nn.initializers.normal(0.1), (1, *x.shape[1:]))
        if self.is_scanned:
            axes: Any = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}}
            x, _ = nn.scan(Block, length=self.blocks, **axes)()(x, None)
        else:
            for _ in range(self.blocks):
                x, _ = Block()(x)
        return nn.Dense(4)(nn.LayerNorm()(x).mean(1))


def with_random_data(model: nn.Module, shape: tuple[int, ...], classes: int = 10) -> Network:
    rng = np.random.default_rng(0)
    if isinstance(model, Transformer):
        x = jnp.asarray(rng.integers(1000, size=shape))
    else:
        x = jnp.asarray(rng.normal(size=shape))
    params = jax.jit(model.init)(jax.random.key(0), x[:1])
    return Network(model.apply, params, x, jnp.asarray(rng.integers(classes, size=len(x))))
