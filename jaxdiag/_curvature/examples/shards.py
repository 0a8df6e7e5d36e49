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
        explicit_axes = typed.spec[0]
        if explicit_axes:
            # Sums that are split over an axis already cannot be split over it again.
            specs = [tuple(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(params)]
            if set(jax.tree.leaves(explicit_axes)) & set(jax.tree.leaves(specs)):
                return cls(1)
            return cls(len(first) // typed.shard_shape(first.shape)[0], explicit_axes)
        if not trees.is_traced(first):
            return cls(len(first) // first.sharding.shard_shape(first.shape)[0])
        # Under `jit`, automatic axes show only that the batch may be split.
        guess = math.gcd(len(first), sharding.most_shards(first))
        if guess * trees.size(params) > _MOST_GUESSED_NUMBERS:
            return cls(1)
        return cls(guess)

    def place(self, tree: PyTree, like: PyTree) -> PyTree:
        """`tree`, with every array that has a row for each example split as `like` is."""
        if self.axes is None:
            return sharding.replicate(tree)
        first = jax.tree.leaves(like)[0]

        def place_leaf(leaf: Any) -> Any:
            if getattr(leaf, "shape", ())[:1] == first.shape[:1]:
                return jax.reshard(leaf, self._by_rows(first))
            return leaf

        return jax.tree.map(place_leaf, tree)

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
            if self.axes is None:
                return x.reshape(shape)
            return jnp.reshape(x, shape, out_sharding=self._by_rows(x))

        if self.axes is not None:
            rows = self.place(rows, rows)
        return jax.vmap(fn)(jax.tree.map(split, rows))

    def _by_rows(self, like: jax.Array) -> jax.NamedSharding:
        return jax.NamedSharding(jax.typeof(like).sharding.mesh, jax.P(self.axes))
