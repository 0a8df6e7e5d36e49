"""How a gather or a slice acts on one example, where it picks among the rows of a batch.

`logits[arange(n), labels]` and `logits[keep]` look like lookups in a table that all examples
share. But in the first, each example reads its own row. In the second, it reads one row of a
larger batch, which it can compute alone.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._tracing import evaluation, jaxprs
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading import example_axes
from jaxdiag._tracing.reading.dataflow import is_moving
from jaxdiag._tracing.reading.plans import Plan, Unbatched, View, row_of

if TYPE_CHECKING:
    from jaxdiag._tracing.reading.unbatching import Unbatcher

# Each selection has a plan of its own, so differences of differences double the steps each time.
_MOST_SELECTIONS = 2


def unbatch_selection(unbatcher: "Unbatcher", step: Step, axis: int) -> Unbatched | None:
    """None unless the step picks one row of a batch for each example along `axis` of its result."""
    if step.name == "gather":
        return _unbatch_gather(unbatcher, step, axis)
    if step.name == "slice":
        return _unbatch_slice(unbatcher, step, axis)
    return None


def _unbatch_gather(unbatcher: "Unbatcher", step: Step, axis: int) -> Unbatched | None:
    flow, (table, indices) = unbatcher.flow, step.inputs
    rule = example_axes.for_one_example(step.eqn, axis, unbatcher.count)
    if rule is None or rule.input_axes[0] is not None or not isinstance(indices, int):
        return None
    index_view, output = View(indices, rule.input_axes[1]), View(step.outputs[0], axis)
    if flow.shape(indices)[index_view.axis] != unbatcher.count:  # type: ignore[index]
        return None

    # Each column of the indices counts along one axis of the table.
    indexed_axes = step.eqn.params["dimension_numbers"].start_index_map
    for column, table_axis in enumerate(indexed_axes):
        if step.eqn.params["slice_sizes"][table_axis] != 1:
            continue
        if flow.shape(table)[table_axis] == unbatcher.count and _counts_examples(
            unbatcher, index_view, column
        ):
            apply = _gather_from_own_row(step, column)
            return Unbatched(apply, [View(table, table_axis), index_view], [output])

    has_one_index = flow.size(indices) == unbatcher.count * len(indexed_axes)
    if not has_one_index or is_moving(indices, unbatcher.dependent):
        return None
    if not indexed_axes or step.eqn.params["slice_sizes"][indexed_axes[0]] != 1:
        return None
    larger_batch = _plan_larger_batch(unbatcher, View(table, indexed_axes[0]))
    if larger_batch is None:
        return None

    def apply_to_picked_row(inputs: Sequence[Any]) -> Sequence[Any]:
        *arrays, index = inputs
        index = index.astype(jnp.int32)
        number = index[..., 0].reshape(()).clip(0, larger_batch.count - 1)
        # An index that is out of range stays so, and is treated as the gather's mode says.
        in_row = index.at[..., 0].add(-number)
        return step.apply([_compute_row(larger_batch, arrays, number), in_row])

    inputs = [*_whole_inputs(larger_batch), index_view]
    return Unbatched(apply_to_picked_row, inputs, [output], reads_tables=True)


def _counts_examples(unbatcher: "Unbatcher", indices: View, column: int) -> bool:
    """Whether a column of the indices is known to hold each example's own number."""
    flow = unbatcher.flow
    # `jnp` builds the indices from one array for each of the table's indexed axes.
    joined = flow.producers.get(indices.slot)
    if joined is None or joined.name != "concatenate":
        return False
    if len(joined.inputs) != flow.shape(indices.slot)[-1]:
        return False
    numbers = flow.known_value(joined.inputs[column])
    if numbers is None:
        return False
    return bool(np.all(np.moveaxis(numbers, indices.axis, -1) == np.arange(unbatcher.count)))  # type: ignore[arg-type]


def _gather_from_own_row(step: Step, column: int) -> Callable[[Sequence[Any]], Sequence[Any]]:
    def apply(inputs: Sequence[Any]) -> Sequence[Any]:
        row, index = inputs
        return step.apply([row, index.at[..., column].set(0)])

    return apply


def _unbatch_slice(unbatcher: "Unbatcher", step: Step, axis: int) -> Unbatched | None:
    flow, params, count = unbatcher.flow, step.eqn.params, unbatcher.count
    (source,), (result,) = step.inputs, step.outputs
    if flow.shape(result)[axis] != count or flow.shape(source)[axis] == count:
        return None
    larger_batch = _plan_larger_batch(unbatcher, View(source, axis))
    if larger_batch is None:
        return None

    start = params["start_indices"][axis]
    stride = 1 if params["strides"] is None else params["strides"][axis]
    numbers = flow.derive(lambda: start + stride * jnp.arange(count, dtype=jnp.int32))
    of_one_row = {
        "start_indices": _replaced(params["start_indices"], axis, 0),
        "limit_indices": _replaced(params["limit_indices"], axis, 1),
    }
    eqn = jaxprs.with_parameters(step.eqn, of_one_row)

    def apply(inputs: Sequence[Any]) -> Sequence[Any]:
        *arrays, number = inputs
        return evaluation.bind(eqn, [_compute_row(larger_batch, arrays, number.reshape(()))])

    inputs = [*_whole_inputs(larger_batch), View(numbers, 0)]
    return Unbatched(apply, inputs, [View(result, axis)], reads_tables=True)


def _replaced(numbers: Sequence[int], position: int, number: int) -> tuple[int, ...]:
    return (*numbers[:position], number, *numbers[position + 1 :])


def _plan_larger_batch(unbatcher: "Unbatcher", rows: View) -> Plan | None:
    """The plan of one of `rows`, if they are a model's results for a batch of their own.

    A table of weights is better left whole, and so is a value that the examples only share.
    """
    if not unbatcher.may_hoist or not is_moving(rows.slot, unbatcher.moving):
        return None
    count = unbatcher.flow.shape(rows.slot)[rows.axis]  # type: ignore[index]
    if count == 1 or unbatcher.num_selections == _MOST_SELECTIONS:
        return None
    selections = unbatcher.num_selections + 1
    plan = dataclasses.replace(unbatcher, count=count, num_selections=selections).plan([rows])
    has_layer = any(step.reads_tables for step in plan.steps)
    if not has_layer and any(view.has_rows for view in plan.weights):
        return None
    return plan


def _whole_inputs(plan: Plan) -> list[View]:
    return [View(view.slot, None) for view in (*plan.weights, *plan.constants)]


def _compute_row(plan: Plan, arrays: Sequence[Any], number: jax.Array) -> jax.Array:
    """The plan's result for the example with this number, from `_whole_inputs`."""
    inputs = {}
    for view, array in zip((*plan.weights, *plan.constants), arrays, strict=True):
        if view.has_rows:
            inputs[view] = row_of(array, view.axis, plan.count, number)
        else:
            inputs[view] = array
    (row,) = plan.run(inputs)
    return row
