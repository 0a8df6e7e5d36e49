"""Keeps what the library makes sharded like the arrays that it belongs to.

Explicit mesh axes show in an array's type. Automatic ones do not: a type tells only that there
is a mesh, and the compiler decides the rest from how the array is used.
"""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays.trees import PyTree


def most_shards(tree: PyTree) -> int:
    """Into how many parts automatic axes may split the arrays of a computation on `tree`."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return max(
        math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
        for mesh in (*meshes, jax.sharding.get_abstract_mesh())
    )


def has_mesh(tree: PyTree) -> bool:
    """Whether a computation on `tree` may involve several devices."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return not all(mesh.empty for mesh in (*meshes, jax.sharding.get_abstract_mesh()))


def is_explicit(leaf: Any) -> bool:
    """Whether `leaf` is split over an explicit axis."""
    return any(jax.typeof(leaf).sharding.spec)


def of(leaf: Any) -> jax.NamedSharding | None:
    """The `out_sharding` of a result that is split as `leaf` is."""
    return jax.typeof(leaf).sharding if is_explicit(leaf) else None


def unsplit(*leaves: Any) -> jax.NamedSharding | None:
    """The `out_sharding` that replicates a result, if explicit axes would leave it ambiguous."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves if is_explicit(leaf)]
    return jax.NamedSharding(meshes[0], jax.P()) if meshes else None


def born_like(make: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`make(*args)`, with each device computing only its part of a result sharded as `like`."""
    whole = unsplit(*jax.tree.leaves(like))
    if whole is None:
        return make(*args)
    mesh = whole.mesh
    shardings = jax.tree.map(lambda x: jax.NamedSharding(mesh, jax.typeof(x).sharding.spec), like)
    return jax.sharding.auto_axes(make, axes=mesh.explicit_axes, out_sharding=shardings)(*args)


def keep_explicit(fn: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """A function of a tree sharded as `like`, made fit to be called inside `born_like`."""
    whole = unsplit(*jax.tree.leaves(like))
    if whole is None:
        return fn
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, like)
    return jax.sharding.explicit_axes(fn, axes=whole.mesh.explicit_axes, in_sharding=(specs,))


def replicate(tree: PyTree) -> PyTree:
    """`tree`, gathered along explicit axes."""

    def gather(leaf: Any) -> Any:
        whole = unsplit(leaf) if isinstance(leaf, jax.Array) else None
        return leaf if whole is None else jax.reshard(leaf, whole)

    return jax.tree.map(gather, tree)
