"""Conditionals that run one branch where `lax.cond` would run or compile both."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing.program import Program, trace


def cond(flag: jax.Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`. Where `vmap` gives each item its own flag, they take turns and run one branch.

    Each branch spends a method's budget of products, so running both would exceed it.
    """
    return _cond(flag, trace(if_true), trace(if_false))


def when(flag: Any, update: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`update()` if `flag`. Outside `jit`, `lax.cond` would compile both branches at every call."""
    if trees.is_traced(flag):
        return jax.lax.cond(flag, update, lambda: otherwise)
    return update() if flag else otherwise


def _plain_cond(flag: jax.Array, if_true: Program, if_false: Program) -> PyTree:
    return jax.lax.cond(flag, lambda: if_true(), lambda: if_false())


@jax.custom_jvp
def _cond(flag: jax.Array, if_true: Program, if_false: Program) -> PyTree:
    return _one_branch(flag, if_true, if_false)


_cond.defjvp(functools.partial(jax.jvp, _plain_cond))
_one_branch = jax.custom_batching.custom_vmap(_plain_cond)


@_one_branch.def_vmap
def _over_items(size: int, batched: list[Any], flag: jax.Array, *branches: Program) -> Any:
    def item(index: jax.Array, tree: PyTree, flags: PyTree) -> PyTree:
        return jax.tree.map(
            lambda leaf, is_batched: leaf[index] if is_batched else leaf, tree, flags
        )

    def batch(branch: Program, flags: Program) -> Callable[[], PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, flags.data)
        run = jax.vmap(lambda data: Program(data, branch.code)(), (axes,), axis_size=size)
        return lambda: run(branch.data)

    if batched[0]:
        result = jax.lax.map(
            lambda i: _one_branch(*item(i, [flag, *branches], batched)), jnp.arange(size)
        )
    else:
        result = cond(flag, *map(batch, branches, batched[1:]))
    return result, jax.tree.map(lambda _: True, result)
