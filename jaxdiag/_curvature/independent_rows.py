"""The exact diagonal of a matrix that treats the rows of its input apart.

Such a matrix is block diagonal, with a block for each row. One product then gives the same column
of every block, so the diagonal takes as many products as a row has entries.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing.evaluation import slots_of
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.reading.dataflow import Dataflow
from jaxdiag._tracing.reading.plans import View
from jaxdiag._tracing.reading.unbatching import Unbatcher


class Rows(NamedTuple):
    """For each leaf of the input, in order: into how many rows each of some axes is split.

    A leaf with no such axis is shared by the rows, and each of its entries takes a product.
    """

    splits: tuple[tuple[tuple[int, int], ...], ...]

    @classmethod
    def of(cls, product: Program) -> "Rows | None":
        """The axes along which the product's own program proves it block diagonal, if any."""
        specs = jax.tree.leaves(product.argument_specs)
        if not specs or product.code.touches_state:
            return None
        flow = Dataflow(product, opens_checkpoints=True)
        if flow.hides_a_dependence:
            return None
        split = []
        for axis in range(min(spec.ndim for spec in specs)):
            lengths = {spec.shape[axis] for spec in specs}
            count = lengths.pop()
            if not lengths and count > 1 and _keeps_rows_apart(flow, axis, count):
                split.append((axis, count))
        return cls((tuple(split),) * len(specs)) if split else None

    def num_products(self, like: PyTree) -> int:
        return sum(math.prod(shape) for shape in self._row_shapes(like))

    def diagonal(self, product: Program, chunk_size: int | None) -> PyTree:
        sampler = Sampler.without_probes(product, chunk_size)

        def column(place: jax.Array) -> PyTree:
            units = jax.tree.map(lambda places: places == place, self._places(sampler.like))
            return jax.tree.map(lambda unit, y: jnp.where(unit, y, 0), units, sampler.matvec(units))

        return sampler.sum(column, self.num_products(sampler.like), disjoint=True)

    def _row_shapes(self, like: PyTree) -> list[list[int]]:
        shapes = [list(leaf.shape) for leaf in jax.tree.leaves(like)]
        for shape, split in zip(shapes, self.splits, strict=True):
            for axis, count in split:
                shape[axis] //= count
        return shapes

    def _places(self, like: PyTree) -> PyTree:
        """Each entry's place in its row, counted through all leaves."""
        leaves, structure = trees.flatten(like)
        first, numbered = 0, []
        for leaf, row_shape in zip(leaves, self._row_shapes(like), strict=True):
            places: Any = jnp.zeros(leaf.shape, jnp.int32)
            for axis, length in enumerate(row_shape):
                places = (
                    places * length + lax.broadcasted_iota(jnp.int32, leaf.shape, axis) % length
                )
            numbered.append(trees.conform(places + first, leaf))
            first += math.prod(row_shape)
        return structure.unflatten(numbered)


def _keeps_rows_apart(flow: Dataflow, axis: int, count: int) -> bool:
    """Whether each row of the results has a derivative only in the same row of the arguments."""
    moving = flow.moving(flow.arguments)
    results = [View(slot, axis) for slot in slots_of(flow.results)]
    plan = Unbatcher(flow, count, moving, moving).plan(results)
    return all(view.slot in flow.arguments and view.axis == axis for view in plan.weights)
