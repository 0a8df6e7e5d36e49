"""A sparse first layer, below a model that is read as a sum over examples.

One example's row of a sparse matrix has no fixed size, so the product Z = X W stays outside the
example's program, which takes its row of Z as a weight. If an entry of W reaches only one entry
in each row of Z, then W's curvature is (X ⊙ X)ᵀ times Z's.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax

from jaxdiag._curvature.hessian.entries import Entries
from jaxdiag._curvature.hessian.sparse.forward import Allowance, SparseCurvature
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.reading.dataflow import Dataflow, moving_inputs
from jaxdiag._tracing.reading.plans import View
from jaxdiag._tracing.reading.unbatching import Unbatcher


class SparseLayer(NamedTuple):
    flow: Dataflow
    # The slot in which Z's curvature is to be given.
    given: int
    # For each followed value that Z is computed from, the slot of its curvature.
    sources: dict[int, int]

    @classmethod
    def of(
        cls, entries: Entries, rows: View, count: int, leaves: Collection[int]
    ) -> "SparseLayer | None":
        """None unless `rows` is such a Z, for `count` examples."""
        flow = entries.flow
        if entries.is_followed(rows.slot) or flow.shape(rows.slot)[rows.axis] != count:  # type: ignore[index]
            return None
        steps = flow.steps_between(leaves, [rows.slot])
        moving = flow.moving(leaves, steps)
        mixing = [step for step in steps if not entries.is_followed(step.outputs[0])]
        sources = {
            s for step in mixing for s in moving_inputs(step, moving) if entries.is_followed(s)
        }

        allowance = Allowance(sorting=True, dense_products=False)
        curvature = SparseCurvature(flow, sorted(sources), [rows.slot], allowance)
        if curvature.obstacle is not None or curvature.adjoint_slots:
            return None
        if not _keeps_columns_apart(flow, rows, moving, sources):
            return None
        given = flow.new_slot()
        curvature.diagonal.add_square(curvature.jacobians[rows.slot], given)
        return cls(flow, given, curvature.diagonal.by_source())

    def __call__(self, curvature: jax.Array, values: Values) -> Values:
        """The sources' curvature, from Z's."""
        arrays = self.flow.evaluate(list(self.sources.values()), values | {self.given: curvature})
        return dict(zip(self.sources, arrays, strict=True))


def _keeps_columns_apart(flow: Dataflow, rows: View, moving: set[int], sources: set[int]) -> bool:
    """Whether each entry of a source reaches one column, by unbatching along each other axis."""
    for axis, length in enumerate(flow.shape(rows.slot)):
        if axis == rows.axis or length == 1:
            continue
        plan = Unbatcher(flow, length, moving, moving, given=sources).plan([View(rows.slot, axis)])
        split = [view.slot for view in plan.weights if view.has_rows and view.slot in sources]
        if len(set(split)) < len(plan.weights):
            return False
    return True
