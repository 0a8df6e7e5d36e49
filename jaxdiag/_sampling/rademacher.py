"""Rademacher probes, whose entries are ±1 with equal chance: 32 of them from each random word.

`jax.random.rademacher` spends a word on each entry, which costs more than a sparse product.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees

Shape = tuple[int, ...]

_WORD = 32
# Leaves that need fewer words than this share one draw: each draw costs time and code.
_POOLED_WORDS = 4096
# The pool is drawn in whole blocks of this many words, one vector register each.
_BLOCK = 16


def draw(key: jax.Array, shapes: Sequence[Shape], shards: Sequence[int]) -> list[jax.Array]:
    """Signs of each shape. A leaf's `shards` changes how they are computed, not their values."""
    # A scalar is drawn as a vector of one entry.
    array_shapes = [shape or (1,) for shape in shapes]
    word_counts = [math.prod(_packed_shape(shape)) for shape in array_shapes]
    pool_size = sum(count for count in word_counts if count < _POOLED_WORDS)
    pool = _words(key, trees.positions((math.ceil(pool_size / _BLOCK) * _BLOCK,)))

    leaves = []
    position = 0
    for index, shape in enumerate(array_shapes):
        if word_counts[index] >= _POOLED_WORDS:
            leaf = _large_leaf(key, index, shape, shards[index])
        else:
            if shards[index] > 1:
                leaf = _entry_by_entry(key, position, shape)
            else:
                words = pool[position : position + word_counts[index]]
                leaf = _unpack(words.reshape(_packed_shape(shape)), shape)
            position += word_counts[index]
        leaves.append(leaf.reshape(shapes[index]))
    return leaves


def _large_leaf(key: jax.Array, index: int, shape: Shape, shards: int) -> jax.Array:
    """The signs of leaf `index`, from a key of its own."""
    # Counted down, since fold_in(key, i) is made of the very bits of the pool's word i.
    leaf_key = jax.random.fold_in(key, np.uint32(2**32 - 1 - index))
    splits_a_word = shards > 1 and shape[_packed_axis(shape)] % (_WORD * shards) != 0
    if splits_a_word:
        return _entry_by_entry(leaf_key, 0, shape)
    return _unpack(_words(leaf_key, trees.positions(_packed_shape(shape))), shape)


def _words(key: jax.Array, counters: jax.Array) -> jax.Array:
    """A random word for each counter. Unlike `jax.random.bits`, it can repeat or skip words."""

    def word(counter: jax.Array) -> jax.Array:
        return lax.bitwise_xor(*jax.random.key_data(jax.random.fold_in(key, counter)))

    for _ in counters.shape:
        word = jax.vmap(word)
    return word(counters)


def _packed_axis(shape: Shape) -> int:
    # An early axis leaves the later ones contiguous, so that unpacking vectorizes.
    return max(range(len(shape)), key=lambda axis: min(shape[axis], _WORD))


def _packed_shape(shape: Shape) -> Shape:
    axis = _packed_axis(shape)
    return *shape[:axis], math.ceil(shape[axis] / _WORD), *shape[axis + 1 :]


def _unpack(words: jax.Array, shape: Shape) -> jax.Array:
    axis = _packed_axis(shape)
    before, after = shape[:axis], shape[axis + 1 :]
    count, width = words.shape[axis], min(shape[axis], _WORD)
    shifts = lax.broadcasted_iota(jnp.uint32, (*before, count, width, *after), axis + 1)
    signs = _top_bit(jnp.expand_dims(words, axis + 1) << shifts)
    return lax.slice_in_dim(
        signs.reshape(*before, count * width, *after), 0, shape[axis], axis=axis
    )


def _entry_by_entry(key: jax.Array, first: int, shape: Shape) -> jax.Array:
    """Computes each entry's word anew, since a word that two devices share would be gathered."""
    axis, counters = _packed_axis(shape), jnp.zeros(shape, jnp.uint32)
    for other, length in enumerate(_packed_shape(shape)):
        along = lax.broadcasted_iota(jnp.uint32, shape, other)
        if other == axis:
            along = along // _WORD
        counters = counters * length + along
    shifts = lax.broadcasted_iota(jnp.uint32, shape, axis) % _WORD
    return _top_bit(_words(key, counters + first) << shifts)


def _top_bit(words: jax.Array) -> jax.Array:
    """The top bit becomes the sign bit of the float 1."""
    ones = (words & jnp.uint32(0x80000000)) | jnp.uint32(0x3F800000)
    return lax.bitcast_convert_type(ones, jnp.float32)
