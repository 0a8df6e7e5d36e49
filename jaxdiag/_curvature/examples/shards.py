"""Splits a batch as its devices do, so that each works through its own examples."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree

# Where the batch may turn out not to be split, each device would hold every shard's sums.
_MOST_GUESSED_NUMBERS = 2**27


class Shards(NamedTuple):
    number: int
    # The explicit mesh axes that the examples are split over.
    axes: Any = None

    @classmethod
    def of(cls, inputs: PyTree, params: PyTree) -> "Shards":
        first = jax.tree.leaves(inputs)[0]
        if not isinstance(first, jax.Array):
            return cls(1)
        typed = jax.typeof(first).sharding
        if axes := typed.spec[0]:
            # Sums that are split over an axis already cannot be split over it again.
            specs = [jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(params)]
            if set(jax.tree.leaves(axes)) & set(jax.tree.leaves(list(map(tuple, specs)))):
                return cls(1)
            return cls(len(first) // typed.shard_shape(first.shape)[0], axes)
        if not trees.is_traced(first):
            return cls(len(first) // first.sharding.shard_shape(first.shape)[0])
        count = math.gcd(len(first), sharding.most_shards(first))
        return cls(count if count * trees.size(params) <= _MOST_GUESSED_NUMBERS else 1)

    def place(self, tree: PyTree, like: PyTree) -> PyTree:
        """`tree`, with every array that has a row for each example split as `like` is."""
        first = jax.tree.leaves(like)[0]
        if self.axes is None:
            return sharding.replicate(tree)
        placed = jax.NamedSharding(jax.typeof(first).sharding.mesh, jax.P(self.axes))
        return jax.tree.map(
            lambda x: (
                jax.reshard(x, placed) if getattr(x, "shape", ())[:1] == first.shape[:1] else x
            ),
            tree,
        )

    def sum(self, fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        """The sum of `fn` of each shard's rows."""
        if self.number == 1:
            return fn(rows)
        return jax.tree.map(lambda x: x.sum(0), self._each(fn, rows))

    def map(self, fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        """The rows that `fn` makes of each shard's, joined."""
        if self.number == 1:
            return fn(rows)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), self._each(fn, rows))

    def _each(self, fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        def split(x: jax.Array) -> jax.Array:
            shape = (self.number, len(x) // self.number, *x.shape[1:])
            mesh = jax.typeof(x).sharding.mesh
            return jnp.reshape(
                x, shape, out_sharding=self.axes and jax.NamedSharding(mesh, jax.P(self.axes))
            )

        return jax.vmap(fn)(jax.tree.map(split, self.place(rows, rows) if self.axes else rows))
