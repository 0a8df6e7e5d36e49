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

from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading import example_axes
from jaxdiag._tracing.reading.dataflow import is_moving
from jaxdiag._tracing.reading.plans import ExamplePlan, Unbatched, View, row_of

if TYPE_CHECKING:
    from jaxdiag._tracing.reading.unbatching import Unbatcher

# Each selection has a plan of its own, so differences of differences double the steps each time.
_MOST_SELECTIONS = 2
# Each token that is picked from a sequence computes the whole sequence again. Beyond so many times
# the batch's work, products with the whole Hessian are the better use of the time.
_MOST_PICKS_FROM_A_ROW = 16


def unbatch_selection(unbatcher: "Unbatcher", step: Step, output: View) -> Unbatched | None:
    """None unless the step picks a row of a batch for each of the examples in `output`."""
    if step.name == "gather":
        return _unbatch_gather(unbatcher, step, output)
    if step.name in ("slice", "dynamic_slice", "split"):
        return _unbatch_cut(unbatcher, step, output)
    return None


def _unbatch_gather(unbatcher: "Unbatcher", step: Step, output: View) -> Unbatched | None:
    flow, (table, indices) = unbatcher.flow, step.inputs
    assert isinstance(output.axis, int)
    rule = example_axes.for_one_example(step.eqn, output.axis, unbatcher.count)
    if rule is None or rule.input_axes[0] is not None or not isinstance(indices, int):
        return None
    index_view = View(indices, rule.input_axes[1])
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
    return _unbatch_picked_rows(unbatcher, step, index_view, output)


def _unbatch_picked_rows(
    unbatcher: "Unbatcher", step: Step, index_view: View, output: View
) -> Unbatched | None:
    """For a gather in which each example picks a row of a larger batch, or one of its tokens."""
    flow, (table, indices) = unbatcher.flow, step.inputs
    indexed_axes = step.eqn.params["dimension_numbers"].start_index_map
    has_one_index = flow.size(indices) == unbatcher.count * len(indexed_axes)
    if not has_one_index or is_moving(indices, unbatcher.dependent):
        return None
    if not indexed_axes or step.eqn.params["slice_sizes"][indexed_axes[0]] != 1:
        return None
    larger_batch = _plan_larger_batch(unbatcher, View(table, indexed_axes[0]))
    if larger_batch is None:
        return None
    picks_a_part = flow.size(output.slot) * larger_batch.count < flow.size(table) * unbatcher.count
    if picks_a_part and unbatcher.count > _MOST_PICKS_FROM_A_ROW * larger_batch.count:
        return None
    row_length = flow.shape(table)[indexed_axes[0]] // larger_batch.count

    def apply_to_picked_row(inputs: Sequence[Any]) -> Sequence[Any]:
        *arrays, index = inputs
        index = index.astype(jnp.int32)
        number = (index[..., 0].reshape(()) // row_length).clip(0, larger_batch.count - 1)
        # An index that is out of range stays so, and is treated as the gather's mode says.
        in_row = index.at[..., 0].add(-number * row_length)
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


def _unbatch_cut(unbatcher: "Unbatcher", step: Step, output: View) -> Unbatched | None:
    flow, count, axis = unbatcher.flow, unbatcher.count, output.axis
    assert isinstance(axis, int)
    source, shape = step.inputs[0], flow.shape(output.slot)
    length = flow.shape(source)[axis]
    if shape[axis] != count or length == count:
        return None
    cuts_other_axes = _replaced(shape, axis, length) != flow.shape(source)
    if cuts_other_axes and step.name != "slice":
        return None
    larger_batch = _plan_larger_batch(unbatcher, View(source, axis))
    if larger_batch is None or larger_batch.count != length:
        return None

    def row_numbers(*starts: Any) -> jax.Array:
        """The same cut, of an array that holds each entry's place along the axis."""
        places = jax.lax.broadcasted_iota(jnp.int32, flow.shape(source), axis)
        cut = step.apply([places, *starts])[step.outputs.index(output.slot)]
        return jnp.moveaxis(cut, axis, 0).reshape(count, -1)[:, 0]

    def apply(inputs: Sequence[Any]) -> Sequence[Any]:
        *arrays, number = inputs
        row = _compute_row(larger_batch, arrays, number.reshape(()))
        if not cuts_other_axes:
            return [row]
        params = step.eqn.params
        starts = _replaced(params["start_indices"], axis, 0)
        limits = _replaced(params["limit_indices"], axis, 1)
        return [jax.lax.slice(row, starts, limits, params["strides"])]

    numbers = View(flow.derive(row_numbers, *step.inputs[1:]), 0)
    return Unbatched(apply, [*_whole_inputs(larger_batch), numbers], [output], reads_tables=True)


def _replaced(numbers: Sequence[int], position: int, number: int) -> tuple[int, ...]:
    return (*numbers[:position], number, *numbers[position + 1 :])


def _plan_larger_batch(unbatcher: "Unbatcher", rows: View) -> ExamplePlan | None:
    """The plan for `rows`, if they are a model's results for a batch of their own.

    A table of weights is better left whole, and so is a value that the examples only share.
    """
    flow = unbatcher.flow
    if not unbatcher.may_hoist or not is_moving(rows.slot, unbatcher.moving):
        return None
    if unbatcher.num_selections == _MOST_SELECTIONS:
        return None
    length = flow.shape(rows.slot)[rows.axis]  # type: ignore[index]
    # A reshape may have merged the examples with their tokens.
    reshapes = [step for step in flow.steps_for([rows.slot]) if step.name == "reshape"]
    lengths = {length, *(n for step in reshapes for n in flow.shape(step.inputs[0]))}
    counts = sorted((n for n in lengths if n > 1 and length % n == 0), reverse=True)
    if not counts:
        return None
    inner = dataclasses.replace(unbatcher, num_selections=unbatcher.num_selections + 1)
    plans = [dataclasses.replace(inner, count=count).plan([rows]) for count in counts]
    # The right count takes the walk furthest back.
    plan = max(plans, key=lambda plan: len(plan.steps))
    has_layer = any(step.reads_tables for step in plan.steps)
    if not has_layer and any(view.has_rows for view in plan.weights):
        return None
    return plan


def _whole_inputs(plan: ExamplePlan) -> list[View]:
    return [View(view.slot, None) for view in (*plan.weights, *plan.constants)]


def _compute_row(plan: ExamplePlan, arrays: Sequence[Any], number: jax.Array) -> jax.Array:
    """The plan's result for the example with this number, from `_whole_inputs`."""
    inputs = {}
    for view, array in zip((*plan.weights, *plan.constants), arrays, strict=True):
        if view.has_rows:
            inputs[view] = row_of(array, view.axis, plan.count, number)
        else:
            inputs[view] = array
    (row,) = plan.run(inputs)
    return row
