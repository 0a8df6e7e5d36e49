"""Gets two sums from one pass over a product that XLA has fused into a single CPU kernel.

XLA's CPU kernels have one output, so it would compute the product again for the second sum. On a
stencil, that makes `diag_with_error` 1.5 times as slow. Remove this when XLA fuses kernels with
several outputs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree


def sum_pairs(add_up: Callable[[Any], PyTree], pair: Callable[[Any], Any], like: PyTree) -> PyTree:
    """`add_up(pair)`. Two real terms travel as the parts of one complex number."""
    if trees.is_complex(like):
        return add_up(pair)
    packed = add_up(lambda index: jax.tree.map(jax.lax.complex, *pair(index)))
    return jax.tree.map(jnp.real, packed), jax.tree.map(jnp.imag, packed)
