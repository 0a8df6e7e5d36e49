"""Random probes: pytrees whose entries are independent, with mean 0 and variance 1."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import rademacher
from jaxdiag._tracing import program

Sample = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]
Probes = str | Sample

NAMES = ("rademacher", "gaussian", "uniform")


def check(probes: Probes) -> None:
    if not callable(probes) and not (isinstance(probes, str) and probes in NAMES):
        raise ValueError(
            f"`probes` is {probes!r}, which is not a known kind. Pass one of {NAMES}, or a "
            "function sample(key, shape, dtype) whose entries have mean 0 and variance 1."
        )


def root_key(key: jax.Array) -> jax.Array:
    """A threefry key. Under `vmap`, other generators give bits that depend on the batch."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def key_spec() -> jax.ShapeDtypeStruct:
    """The type of a threefry key, for tracing a function of one."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def stream(key: jax.Array, index: Any) -> jax.Array:
    """The threefry key of probe `index`.

    Threefry is a block cipher, so any distinct keys give independent streams, and an offset serves
    as well as `fold_in`, with no second pass through the cipher. Its multiplier keeps the streams
    of small seeds apart.
    """
    offset = (jnp.asarray(index).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    return jax.random.wrap_key_data(jax.random.key_data(key) + offset, impl="threefry2x32")


def distribution(probes: Probes, like: PyTree) -> str | program.Program:
    """A name as it is, and a user's sampler as a program, so that its captured values are fixed."""
    if isinstance(probes, str):
        return probes
    return program.trace(lambda key: draw(probes, key, like), key_spec())


def fixed(probes: str, like: PyTree, index: Any) -> PyTree:
    """A probe for the library's own scales and checks, which must not depend on the user's key."""
    return draw(probes, stream(jax.random.key(0, impl="threefry2x32"), index), like)


def draw(probes: Probes, key: jax.Array, like: PyTree, shards: int = 1) -> PyTree:
    """The probe of a threefry key, in the types of `like`.

    `shards` is into how many parts automatic axes may split it. It does not change the values.
    """
    specs, treedef = trees.flatten(like)

    def num_parts(spec: jax.ShapeDtypeStruct) -> int:
        if sharding.is_explicit(spec):
            return jax.typeof(spec).sharding.mesh.size
        return shards

    parts = [num_parts(spec) for spec in specs]

    def make(key: jax.Array) -> list[jax.Array]:
        if probes == "rademacher":
            leaves = rademacher.draw(key, [spec.shape for spec in specs], parts)
        else:
            keys = jax.random.split(key, len(specs))
            leaves = [_draw_leaf(probes, keys[i], spec) for i, spec in enumerate(specs)]
        return [leaf.astype(spec.dtype) for leaf, spec in zip(leaves, specs, strict=True)]

    return treedef.unflatten(sharding.born_like(make, specs, key))


def _real_dtype(dtype: Any) -> Any:
    # JAX's 16-bit samplers are too coarse to have mean 0 and variance 1.
    return jnp.finfo(trees.wide_dtype(dtype)).dtype


def _gaussian(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.normal(key, shape, _real_dtype(dtype))


def _uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.uniform(key, shape, _real_dtype(dtype), -math.sqrt(3), math.sqrt(3))


_NAMED_SAMPLES: dict[str, Sample] = {"gaussian": _gaussian, "uniform": _uniform}


def _draw_leaf(probes: Probes, key: jax.Array, spec: jax.ShapeDtypeStruct) -> jax.Array:
    if isinstance(probes, str):
        return _NAMED_SAMPLES[probes](key, spec.shape, spec.dtype)
    leaf = jnp.asarray(probes(key, spec.shape, spec.dtype))
    if leaf.shape != spec.shape or (trees.is_complex(leaf) and not trees.is_complex(spec)):
        raise ValueError(
            f"`probes` returned {leaf.dtype}{list(leaf.shape)} when asked for "
            f"{spec.dtype}{list(spec.shape)}. Make sample(key, shape, dtype) return an array "
            "of that shape and dtype."
        )
    return leaf
