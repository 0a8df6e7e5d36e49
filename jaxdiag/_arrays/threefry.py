"""JAX's random words, from arithmetic that XLA can compile as one kernel.

On CPU `jax.random` makes a loop of ten kernels for each use, which takes longer to compile than
all the rest of an estimate. The cipher is Threefry-2x32 with 20 rounds, of Salmon et al., 2011.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree

# The two words of a key.
Key = tuple[jax.Array, jax.Array]

# For the library's own checks and scales, which must not use up the user's key.
FIXED: Any = np.uint32(0x243F6A88), np.uint32(0x85A308D3)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def unwrap(key: jax.Array) -> Key:
    data = jax.random.key_data(key)
    return data[0], data[1]


def wrap(key: Key) -> jax.Array:
    return jax.random.wrap_key_data(jnp.stack(key), impl="threefry2x32")


@jax.jit
def fold_in(key: Key, counters: Any) -> Key:
    """`jax.random.fold_in` for each of `counters`."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    right = counters.astype(np.uint32) + key[1]
    left = jnp.zeros_like(right) + key[0]
    for step in range(1, 6):
        for turn in map(np.uint32, _ROTATIONS[(step - 1) % 2]):
            left = lax.add(left, right)
            turned = lax.shift_left(right, turn), lax.shift_right_logical(right, 32 - turn)
            right = lax.bitwise_xor(lax.bitwise_or(*turned), left)
        left = lax.add(left, schedule[step % 3])
        right = lax.add(right, lax.add(schedule[(step + 1) % 3], np.uint32(step)))
    return left, right


def words(key: Key, counters: Any) -> jax.Array:
    """The words of `jax.random.bits` at any positions."""
    return lax.bitwise_xor(*fold_in(key, counters))


def looped_words(key: Key, counters: jax.Array) -> jax.Array:
    """`words` by JAX's own cipher, whose loop XLA cannot fuse with what reads them."""
    own = wrap(key)

    def word(counter: jax.Array) -> jax.Array:
        return lax.bitwise_xor(*unwrap(jax.random.fold_in(own, counter)))

    for _ in counters.shape:
        word = jax.vmap(word)
    return word(counters)


def uniform(like: PyTree, number: jax.Array, key: Key = FIXED) -> PyTree:
    """The `number`-th of a key's trees shaped like `like`, with float32 entries in [0, 1)."""
    own = lax.optimization_barrier(fold_in(key, number))
    return jax.tree.map(
        lambda i: (words(own, i) >> 8).astype(jnp.float32) * 2.0**-24, trees.indices(like)
    )
