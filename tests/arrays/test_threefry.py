"""The library's random words are JAX's."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import threefry


def test_keys_and_words_match_jax_random():
    key = jax.random.key(2**31 - 5)
    folded = threefry.fold_in(threefry.unwrap(key), np.uint32(77))
    assert threefry.wrap(folded) == jax.random.fold_in(key, 77)
    expected = jax.random.bits(jax.random.fold_in(key, 77), (40,))
    np.testing.assert_array_equal(threefry.words(folded, jnp.arange(40)), expected)
    np.testing.assert_array_equal(threefry.looped_words(folded, jnp.arange(40)), expected)
