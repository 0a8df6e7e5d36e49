"""JAX's linear primitives, written as moves and as sums of moved entries."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse

from jaxdiag._arrays import matrices, trees
from jaxdiag._curvature.hessian.sparse import moves
from jaxdiag._curvature.hessian.sparse.moves import Move, Window
from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading.dataflow import Dataflow
from jaxdiag._tracing.xla import convolutions, windows

# Which inputs of a move hold its indices, where it has any.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
}
_ALWAYS = primitives.REARRANGEMENTS.union(
    _INDICES, {"gather", "scatter-add", "scatter-sub", "reduce_sum"}
)
# Each place in a convolution's window is a slice in the traced program.
_LARGEST_WINDOW = 256


class Triplets(NamedTuple):
    """A product with a constant matrix, as Σ coefficient · operand[column], added up by row."""

    # Which of the step's inputs the operand is.
    position: int
    # From the operand and from the result, to arrays with an entry for each term.
    columns: Move
    rows: Move
    coefficients: int
    # Whether no row has a column twice.
    is_distinct: bool


def has_rule(step: Step) -> bool:
    params = step.eqn.params
    if step.name in primitives.SPARSE_PRODUCTS:
        (summed, _), (batch, _) = params["dimension_numbers"]
        return len(params["lhs_spinfo"].shape) == 2 and len(summed) == 1 and not batch
    if convolutions.is_plain(step.eqn):
        ones = params["feature_group_count"], params["batch_group_count"], *params["lhs_dilation"]
        kernel_shape = jaxprs.types_of(step.eqn.invars)[1].shape
        window = [kernel_shape[axis] for axis in params["dimension_numbers"][1][2:]]
        return set(ones) == {1} and math.prod(window) <= _LARGEST_WINDOW
    return step.name in _ALWAYS


def as_move(flow: Dataflow, step: Step, position: int, output: int) -> Move:
    """What one of the step's outputs takes from one of its inputs."""
    params = step.eqn.params
    source_shape, shape = flow.shape(step.inputs[position]), flow.shape(step.outputs[output])
    if step.name == "broadcast_in_dim":
        return moves.broadcast(source_shape, params["broadcast_dimensions"], shape)
    if step.name == "slice":
        strides = params["strides"] or (1,) * len(shape)
        return Window(tuple(params["start_indices"]), tuple(strides), shape).as_move(source_shape)
    key = step.outputs[output], position
    if step.name == "gather":
        lookup = _lookup(params["dimension_numbers"], params["slice_sizes"], params["mode"])
        return Move(lookup, source_shape, shape, key, step.inputs[1:], is_injective=False)

    index_positions = range(len(step.inputs))[_INDICES.get(step.name, slice(0))]

    def apply(operand: jax.Array, *indices: Any) -> jax.Array:
        inputs = [jnp.zeros(flow.shape(atom), operand.dtype) for atom in step.inputs]
        inputs[position] = operand
        for place, index in zip(index_positions, indices, strict=True):
            inputs[place] = jnp.asarray(index)
        if step.name == "scatter":
            # The equation's own rule for combining entries is for the dtype that it was traced in.
            array, at, updates = inputs
            return lax.scatter(array, at, updates, params["dimension_numbers"], mode=params["mode"])
        return step.apply(_varying_alike(inputs))[output]

    indices = tuple(step.inputs[place] for place in index_positions)
    # A padding's value is the one input that appears many times.
    is_injective = not (step.name == "pad" and position == 1)
    return Move(apply, source_shape, shape, key, indices, is_injective)


def picks_distinct_entries(flow: Dataflow, step: Step) -> bool:
    """Whether a gather is known to take no entry twice, as one that a mask makes does not."""
    if step.name != "gather":
        return False
    params, table_shape = step.eqn.params, flow.shape(step.inputs[0])
    axes = list(params["dimension_numbers"].start_index_map)
    indices = flow.known_value(step.inputs[1])
    if indices is None or any(params["slice_sizes"][axis] > 1 for axis in axes):
        return False
    places = indices.reshape(-1, len(axes)).clip(0, np.take(table_shape, axes) - 1)
    return len(np.unique(places, axis=0)) == len(places)


def lookup_of_scatter(flow: Dataflow, step: Step) -> Move:
    """The gather that reads a scatter's result at the place of each update."""
    numbers = step.eqn.params["dimension_numbers"]
    shape, update_shape = flow.shape(step.outputs[0]), flow.shape(step.inputs[2])
    gather_numbers = lax.GatherDimensionNumbers(
        offset_dims=numbers.update_window_dims,
        collapsed_slice_dims=numbers.inserted_window_dims,
        start_index_map=numbers.scatter_dims_to_operand_dims,
        operand_batching_dims=numbers.operand_batching_dims,
        start_indices_batching_dims=numbers.scatter_indices_batching_dims,
    )
    thin_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(update_shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in thin_axes else next(window) for axis in range(len(shape))]
    lookup = _lookup(gather_numbers, sizes, step.eqn.params["mode"])
    return Move(lookup, shape, update_shape, step.outputs, step.inputs[1:2], is_injective=False)


def _lookup(numbers: lax.GatherDimensionNumbers, sizes: Sequence[int], mode: Any) -> Any:
    # Unless it clips them, a gather's derivative drops the indices that are out of range.
    if mode != lax.GatherScatterMode.CLIP:
        mode = lax.GatherScatterMode.FILL_OR_DROP

    def apply(table: jax.Array, indices: jax.Array) -> jax.Array:
        return lax.gather(
            table, trees.widen_indices(indices), numbers, sizes, mode=mode, fill_value=0
        )

    return apply


def spread_over_products(flow: Dataflow, step: Step) -> tuple[list[Move], Move]:
    """Broadcasts of a dense product's operands, and of its result, to all of its multiplications.

    Their axes are those of the result, and then those that are summed.
    """
    summed, batch = step.eqn.params["dimension_numbers"]
    result_shape, left_shape = flow.shape(step.outputs[0]), flow.shape(step.inputs[0])
    shape = (*result_shape, *(left_shape[axis] for axis in summed[0]))
    free_axes = iter(range(len(batch[0]), len(result_shape)))
    operand_moves = []
    for side, operand_shape in enumerate(map(flow.shape, step.inputs)):
        axes = []
        for axis in range(len(operand_shape)):
            if axis in batch[side]:
                axes.append(batch[side].index(axis))
            elif axis in summed[side]:
                axes.append(len(result_shape) + summed[side].index(axis))
            else:
                axes.append(next(free_axes))
        operand_moves.append(moves.broadcast(operand_shape, axes, shape))
    return operand_moves, moves.broadcast(result_shape, range(len(result_shape)), shape)


def as_triplets(flow: Dataflow, step: Step) -> Triplets:
    if step.name == "conv_general_dilated":
        return _of_convolution(flow, step)
    return _of_sparse_product(flow, step)


def _of_sparse_product(flow: Dataflow, step: Step) -> Triplets:
    """The terms' axes are the stored entries, and then the dense operand's other axes."""
    ((matrix_axis,), (operand_axis,)), _ = step.eqn.params["dimension_numbers"]
    info, (*stored, operand) = step.eqn.params["lhs_spinfo"], step.inputs
    result_shape = flow.shape(step.outputs[0])
    shape = (flow.size(stored[0]), *result_shape[1:])
    kind = sparse.BCOO if step.name == "bcoo_dot_general" else sparse.BCSR

    def unpack(arrays: Sequence[Any]) -> list[jax.Array]:
        matrix: Any = matrices.on_device(kind(tuple(arrays), shape=info.shape))  # type: ignore[arg-type]
        if matrix.n_batch:
            matrix = sparse.bcoo_update_layout(matrix, n_batch=0)
        indices = matrix.indices
        coefficients = lax.broadcast_in_dim(matrix.data, shape, (0,))
        return [indices[:, 1 - matrix_axis], indices[:, matrix_axis], coefficients]

    def along(axis: int) -> Any:
        # Padding has indices out of range. A negative index counts from the end.
        return lambda x, at: jnp.moveaxis(x, axis, 0).at[at].get(mode="fill", fill_value=0)

    rows, columns, coefficients = flow.derive_several(unpack, stored, 3)
    return Triplets(
        position=len(stored),
        columns=Move(
            along(operand_axis), flow.shape(operand), shape, step.outputs, (columns,), False
        ),
        rows=Move(along(0), result_shape, shape, step.outputs, (rows,), False),
        coefficients=coefficients,
        is_distinct=info.unique_indices,
    )


def _of_convolution(flow: Dataflow, step: Step) -> Triplets:
    """The terms' axes are those of the result, the place in the window, and the input channel."""
    params, (image, kernel) = step.eqn.params, step.inputs
    _, (out_channel, in_channel, *window_axes), result_axes = params["dimension_numbers"]
    kernel_shape, result_shape = flow.shape(kernel), flow.shape(step.outputs[0])
    window = [kernel_shape[axis] for axis in window_axes]
    shape = (*result_shape, math.prod(window), kernel_shape[in_channel])
    last_two = len(result_shape), len(result_shape) + 1

    def patches(image: jax.Array) -> jax.Array:
        stacked = jnp.stack(windows.patches(params, image, window), -2)
        axes = (result_axes[0], *result_axes[2:], *last_two)
        return moves.broadcast(stacked.shape, axes, shape).apply(stacked)

    def coefficients(kernel: jax.Array) -> jax.Array:
        kernel = lax.transpose(kernel, (out_channel, *window_axes, in_channel))
        kernel = kernel.reshape(len(kernel), *shape[-2:])
        return lax.broadcast_in_dim(kernel, shape, (result_axes[1], *last_two))

    return Triplets(
        position=0,
        columns=Move(patches, flow.shape(image), shape, step.outputs, is_injective=False),
        rows=moves.broadcast(result_shape, range(len(result_shape)), shape),
        coefficients=flow.derive(coefficients, kernel),
        is_distinct=True,
    )


def _varying_alike(arrays: list[jax.Array]) -> list[jax.Array]:
    """Inside `shard_map`, a primitive's inputs must all vary over the same axes."""
    for like in arrays:
        arrays = [trees.conform(array, like) for array in arrays]
    return arrays
