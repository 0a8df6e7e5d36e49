"""A causal language model whose blocks are under `jax.checkpoint`, in a `scan`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

HEAD_WIDTH = 128


def shapes(blocks: int, width: int, vocabulary: int) -> dict[str, Any]:
    def spec(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float32)

    sizes = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}
    stacked = {name: spec(blocks, a * width, b * width) for name, (a, b) in sizes.items()}
    return {"embedding": spec(vocabulary, width), "blocks": stacked}


def logits(params: Any, tokens: jax.Array, place: Any = lambda x: x) -> jax.Array:
    """`place` gives the activations their sharding."""

    @jax.checkpoint
    def block(x: jax.Array, w: dict[str, jax.Array]) -> tuple[jax.Array, None]:
        qkv = place(jax.nn.standardize(x) @ w["qkv"])
        heads = qkv.reshape(*x.shape[:2], 3, -1, min(HEAD_WIDTH, x.shape[-1]))
        mixed = jax.nn.dot_product_attention(*jnp.unstack(heads, axis=2), is_causal=True)
        x = place(x + mixed.reshape(x.shape) @ w["out"])
        return place(x + jax.nn.gelu(place(jax.nn.standardize(x) @ w["up"])) @ w["down"]), None

    x, _ = jax.lax.scan(block, place(params["embedding"][tokens]), params["blocks"])
    return place(jax.nn.standardize(x) @ params["embedding"].T)


def loss(params: Any, tokens: jax.Array, place: Any = lambda x: x) -> jax.Array:
    scores, targets = logits(params, tokens, place), jnp.roll(tokens, -1, 1)
    return optax.softmax_cross_entropy_with_integer_labels(scores, targets).mean()
