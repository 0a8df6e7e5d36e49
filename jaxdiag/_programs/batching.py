"""`vmap` for programs that may hold a primitive with no rule for it."""

import contextlib
from collections.abc import Callable

import jax

from jaxdiag._arrays.trees import PyTree


def vmap(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap(fn)`, or else a loop. An error of `fn`'s own comes back from the loop."""

    def mapped(*args: PyTree) -> PyTree:
        with contextlib.suppress(Exception):
            # Under `jit`, an attempt that fails halfway leaves nothing in the caller's program.
            return jax.jit(jax.vmap(fn), inline=True)(*args)
        return jax.lax.map(lambda item: fn(*item), args)

    return mapped
