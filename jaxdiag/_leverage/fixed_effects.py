"""Finds the largest fixed effect of a design matrix X, using only products with X.

A fixed effect, such as a one-hot encoded factor, is here a run of consecutive columns in which no
two share a nonzero row. Such columns are orthogonal, so the projection on them and its diagonal are
known exactly: row i, with its nonzero in column j, has the leverage Xᵢⱼ² / ‖Xⱼ‖².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._leverage.least_squares import Design
from jaxdiag._sampling import probes

# The search starts from the columns at these relative positions. Any run of more than a third of
# the columns contains one of them.
_STARTS = np.array([1 / 6, 1 / 2, 5 / 6])
_DIMENSIONS = 4


class Effect(NamedTuple):
    # 1 / ‖Xⱼ‖ for the effect's columns, and 0 for the others.
    scales: PyTree
    leverages: PyTree

    def project(self, design: Design, rows: PyTree) -> PyTree:
        return design.forward(
            trees.times(self.scales, trees.times(self.scales, design.backward(rows)))
        )


def largest_effect(design: Design) -> Effect:
    (like,) = design.forward.argument_specs
    members = _between(like, *_longest_run(lax.stop_gradient(design)))
    squares = trees.times(members, design.backward(design.forward(members)))
    scales = jax.tree.map(lambda x: trees.reciprocal(trees.sqrt(x)), squares)
    return Effect(scales, jax.tree.map(jnp.square, design.forward(scales)))


def _between(like: PyTree, start: jax.Array, stop: jax.Array) -> PyTree:
    return trees.cast_like(
        jax.tree.map(lambda i: (i >= start) & (i < stop), trees.indices(like)), like
    )


def _longest_run(design: Design) -> tuple[jax.Array, jax.Array]:
    (like,) = design.forward.argument_specs
    size, eps = trees.size(like), trees.eps(like)

    def unit_vectors(draws: jax.Array) -> jax.Array:
        units = draws / jnp.linalg.norm(draws, axis=0, keepdims=True)
        return jnp.concatenate([jnp.ones_like(units[:1]), units])

    draws = jax.vmap(lambda number: probes.fixed("uniform", like, number))(jnp.arange(_DIMENSIONS))
    tests = jax.tree.map(unit_vectors, draws)

    def has_one_term(x: jax.Array) -> jax.Array:
        return jnp.abs((x[1:] ** 2).sum(0) - x[0] ** 2) <= 32 * eps * x[0] ** 2

    def is_disjoint(start: jax.Array, stop: jax.Array) -> jax.Array:
        """Whether no row has two nonzeros among the columns from `start` to `stop`.

        Give column j a random unit vector tⱼ. Then ‖Σⱼ Xᵢⱼ tⱼ‖² = (Σⱼ Xᵢⱼ)² if row i has at most
        one nonzero, and almost surely not otherwise.
        """
        members = _between(like, start, stop)
        products = jax.vmap(lambda test: design.forward(trees.times(members, test)))(tests)
        return trees.all_true(jax.tree.map(has_one_term, products))

    bits = 2 ** np.arange(size.bit_length(), dtype=np.int32)[::-1]
    # Binary search: extend each run by decreasing powers of two, first rightward, then leftward.
    moves = np.r_[np.c_[0 * bits, bits], np.c_[-bits, 0 * bits]]

    def grow(run: jax.Array, move: jax.Array) -> tuple[jax.Array, None]:
        tried = (run + move).clip(0, size)
        return jnp.where(is_disjoint(*tried), tried, run), None

    starts = (_STARTS * size).astype(np.int32)
    runs = lax.map(lambda run: lax.scan(grow, run, moves)[0], np.c_[starts, starts + 1])
    start, stop = runs[jnp.argmax(runs[:, 1] - runs[:, 0])]
    return start, stop
