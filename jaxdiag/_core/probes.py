"""Random probes, each a function of the key and its own index alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._core import program, trees
from jaxdiag._core.trees import PyTree

Sample = Callable[[jax.Array, tuple[int, ...], Any], jax.Array]
Probes = str | Sample

NAMES = ("rademacher", "gaussian", "uniform")
_WORD = 32
# Leaves that need fewer words than this share one draw: each draw costs time and code.
_POOLED_WORDS = 4096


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


def draw(probes: Probes, key: jax.Array, like: PyTree) -> PyTree:
    """One probe, with the structure, shapes and dtypes of `like`."""
    specs, treedef = trees.flatten(like)
    if probes == "rademacher":
        leaves = _signs(key, [spec.shape for spec in specs])
    else:
        sample = _NAMED_SAMPLES[probes] if isinstance(probes, str) else probes
        keys = jax.random.split(key, len(specs))
        leaves = [_checked(sample, keys[i], spec) for i, spec in enumerate(specs)]
    return treedef.unflatten(
        leaf.astype(spec.dtype) for leaf, spec in zip(leaves, specs, strict=True)
    )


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


def _signs(key: jax.Array, shapes: list[tuple[int, ...]]) -> list[jax.Array]:
    """Random signs, 32 from each random word."""
    packed = [_packed_shape(shape) for shape in shapes]
    sizes = [math.prod(shape) for shape in packed]
    pool = jax.random.bits(key, (sum(s for s in sizes if s < _POOLED_WORDS),), jnp.uint32)
    used = 0
    leaves = []
    for index, (shape, words_shape, size) in enumerate(zip(shapes, packed, sizes, strict=True)):
        if size < _POOLED_WORDS:
            words = pool[used : used + size].reshape(words_shape)
            used += size
        else:
            # Counted down, since fold_in(key, i) is made of the very bits of the pool's word i.
            words = jax.random.bits(
                jax.random.fold_in(key, 2**32 - 1 - index), words_shape, jnp.uint32
            )
        leaves.append(_unpack(words, shape or (1,)).reshape(shape))
    return leaves


def _packed_axis(shape: tuple[int, ...]) -> int:
    # An early axis leaves the later ones contiguous, so that unpacking vectorises.
    return max(range(len(shape)), key=lambda axis: min(shape[axis], _WORD))


def _packed_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    shape = shape or (1,)
    axis = _packed_axis(shape)
    return *shape[:axis], -(-shape[axis] // _WORD), *shape[axis + 1 :]


def _unpack(words: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    axis = _packed_axis(shape)
    before, after = shape[:axis], shape[axis + 1 :]
    count, width = words.shape[axis], min(shape[axis], _WORD)
    shifts = lax.broadcasted_iota(jnp.uint32, (*before, count, width, *after), axis + 1)
    bits = jnp.expand_dims(words, axis + 1) << shifts
    # The top bit becomes the sign bit of the float 1.
    ones = (bits & jnp.uint32(0x80000000)) | jnp.uint32(0x3F800000)
    signs = lax.bitcast_convert_type(ones, jnp.float32).reshape(*before, count * width, *after)
    return lax.slice_in_dim(signs, 0, shape[axis], axis=axis)
