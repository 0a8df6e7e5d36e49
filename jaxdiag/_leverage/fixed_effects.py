"""Finds the largest fixed effect of a design matrix X, using only products with X.

A fixed effect, such as a one-hot encoded factor, is here a run of consecutive columns in which no
two share a nonzero row. Such columns are orthogonal, so the projection on them and its diagonal are
known exactly: row i, with its nonzero in column j, has the leverage Xᵢⱼ² / ‖Xⱼ‖².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._leverage.least_squares import Design
from jaxdiag._sampling import probes

# The search starts from the columns at these relative positions. Any run of more than a third of
# the columns contains one of them.
_STARTS = np.array([1 / 6, 1 / 2, 5 / 6])
# The length of the random unit vectors in `_longest_run`. Two of them are then hardly ever parallel
# to within rounding, which would hide a shared row.
_DIMENSIONS = 4


class Effect(NamedTuple):
    # 1 / ‖Xⱼ‖ for the effect's columns, and 0 for the others.
    scales: PyTree
    leverages: PyTree

    def project(self, design: Design, rows: PyTree) -> PyTree:
        """The projection of `rows` on the effect's columns."""
        scales = Vector(self.scales)
        coefficients = scales * (scales * Vector(design.backward(rows)))
        return design.forward(coefficients.tree)


def largest_effect(design: Design) -> Effect:
    (like,) = design.forward.argument_specs
    start, stop = _longest_run(lax.stop_gradient(design))
    members = _between(like, start, stop)
    # The members are orthogonal, so XᵀX applied to their ones gives their squared norms.
    squared_norms = members * Vector(design.backward(design.forward(members.tree)))
    scales = squared_norms.map(trees.sqrt).map(trees.reciprocal).tree
    return Effect(scales, jax.tree.map(jnp.square, design.forward(scales)))


def _between(like: PyTree, start: jax.Array, stop: jax.Array) -> Vector:
    """Ones for the columns from `start` up to `stop`, and zeros for the others."""
    is_inside = jax.tree.map(lambda i: (i >= start) & (i < stop), trees.indices(like))
    return Vector(trees.cast_like(is_inside, like))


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
        products = jax.vmap(lambda test: design.forward((members * Vector(test)).tree))(tests)
        return trees.all_true(jax.tree.map(has_one_term, products))

    # Binary search: extend each run by decreasing powers of two, first rightward, then leftward.
    steps = [2**exponent for exponent in reversed(range(size.bit_length()))]
    moves = np.array([(0, step) for step in steps] + [(-step, 0) for step in steps], np.int32)

    def grow(run: jax.Array, move: Any) -> tuple[jax.Array, None]:
        tried = (run + move).clip(0, size)
        return jnp.where(is_disjoint(*tried), tried, run), None

    starts = (_STARTS * size).astype(np.int32)
    runs = lax.map(lambda run: lax.scan(grow, run, moves)[0], np.c_[starts, starts + 1])
    start, stop = runs[jnp.argmax(runs[:, 1] - runs[:, 0])]
    return start, stop
