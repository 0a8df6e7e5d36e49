"""Random probes, each a function of the key and its own index alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, threefry, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import program
from jaxdiag._sampling import signs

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


def trace_sampler(probes: Probes, like: PyTree) -> program.Program | None:
    """A user's sampler as a program, so that what it captures cannot go stale."""
    if isinstance(probes, str):
        return None
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return program.trace(lambda key: draw(probes, key, like), key)


def draw(
    probes: Probes, key: jax.Array, like: PyTree, index: Any = None, shards: int = 1
) -> PyTree:
    """The probe of `fold_in(key, index)`, or of `key`. It has the types of `like`.

    `shards` is into how many parts automatic axes may split it. It does not change the values.
    """
    specs, treedef = trees.flatten(like)
    splits = [
        jax.typeof(spec).sharding.mesh.size if sharding.is_explicit(spec) else shards
        for spec in specs
    ]

    def make(key: threefry.Key) -> list[jax.Array]:
        if probes == "rademacher":
            leaves = signs.draw(key, [spec.shape for spec in specs], splits)
        else:
            sample = _NAMED_SAMPLES[probes] if isinstance(probes, str) else probes
            keys = jax.random.split(threefry.wrap(key), len(specs))
            leaves = [_checked(sample, keys[i], spec) for i, spec in enumerate(specs)]
        return [leaf.astype(spec.dtype) for leaf, spec in zip(leaves, specs, strict=True)]

    words = threefry.unwrap(key)
    words = words if index is None else threefry.fold_in(words, index)
    return treedef.unflatten(sharding.born_like(make, specs, words))


def _real_dtype(dtype: Any) -> Any:
    # JAX's 16-bit samplers are too coarse to have mean 0 and variance 1.
    return jnp.finfo(trees.wide_dtype(dtype)).dtype


def _gaussian(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.normal(key, shape, _real_dtype(dtype))


def _uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.uniform(key, shape, _real_dtype(dtype), -math.sqrt(3), math.sqrt(3))


_NAMED_SAMPLES: dict[str, Sample] = {"gaussian": _gaussian, "uniform": _uniform}


def _checked(sample: Sample, key: jax.Array, spec: jax.ShapeDtypeStruct) -> jax.Array:
    leaf = jnp.asarray(sample(key, spec.shape, spec.dtype))
    if leaf.shape != spec.shape or (trees.is_complex(leaf) and not trees.is_complex(spec)):
        raise ValueError(
            f"`probes` returned {leaf.dtype}{list(leaf.shape)} when asked for "
            f"{spec.dtype}{list(spec.shape)}. Make sample(key, shape, dtype) return an array "
            "of that shape and dtype."
        )
    return leaf
