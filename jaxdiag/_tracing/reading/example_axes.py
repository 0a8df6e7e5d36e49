"""The inverse of `vmap`'s batching rules: how each primitive acts on a single example.

A rule is told which axis of a step's output holds the examples. It says which axis of each input
holds them, and gives the parameters for a batch of one. It returns None if the step mixes the
examples, as does every primitive without a rule. So a program that the rules carry through is
proven to treat each example alone.

The examples' axis stays, with its length divided by their number, so a parameter that names an axis
never changes. It may hold several entries for each example, as after `x.reshape(-1, width)`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.reading.plans import Axis

Shape = tuple[int, ...]


class Rule(NamedTuple):
    # None for an input that all examples share.
    input_axes: Sequence[Axis]
    # The parameters that differ for a batch of one.
    changes: Mapping[str, Any] = MappingProxyType({})


class _Question(NamedTuple):
    """An equation, with `count` examples along `axis` of its result."""

    params: Any
    input_shapes: list[Shape]
    result_shape: Shape
    axis: int
    count: int  # type: ignore[assignment]

    def for_one(self, shape: Sequence[int], axis: int) -> Shape:
        """`shape`, with one example's share of `axis`."""
        return (*shape[:axis], shape[axis] // self.count, *shape[axis + 1 :])

    def is_whole_in(self, position: int) -> bool:
        """Whether that input has all of the examples' axis, and no more."""
        return self.input_shapes[position][self.axis] == self.result_shape[self.axis]

    def first_inputs(self, number: int) -> list[Axis]:
        """The same axis for so many inputs, and None for the rest."""
        return [self.axis] * number + [None] * (len(self.input_shapes) - number)


def for_one_example(eqn: jaxprs.Equation, axis: int, count: int) -> Rule | None:
    """`count` examples lie along `axis` of each of the outputs."""
    rule = _RULES.get(jaxprs.name_of(eqn))
    if rule is None:
        return None
    input_shapes = [aval.shape for aval in jaxprs.types_of(eqn.invars)]
    result_shape = jaxprs.types_of(eqn.outvars)[0].shape
    return rule(_Question(eqn.params, input_shapes, result_shape, axis, count))


def _without(axes: range, dropped: Sequence[int]) -> list[int]:
    return [axis for axis in axes if axis not in dropped]


def _as_tuple(axes: Any) -> tuple[int, ...]:
    return tuple(axes) if isinstance(axes, Sequence) else (axes,)


def _entrywise(q: _Question) -> Rule:
    """An input that is a scalar, or has length 1 along the axis, is broadcast."""
    return Rule([q.axis if shape and shape[q.axis] > 1 else None for shape in q.input_shapes])


def _broadcast(q: _Question) -> Rule:
    changes = {"shape": q.for_one(q.result_shape, q.axis)}
    for source, target in enumerate(q.params["broadcast_dimensions"]):
        if target == q.axis and q.input_shapes[0][source] > 1:
            return Rule([source], changes)
    return Rule([None], changes)


def _reshape(q: _Question) -> Rule | None:
    """An example's entries stay together if as many entries precede its axis in both shapes."""
    if q.params["dimensions"] is not None:
        return None
    (shape,), preceding = q.input_shapes, math.prod(q.result_shape[: q.axis])
    for source, length in enumerate(shape):
        if math.prod(shape[:source]) == preceding and length % q.count == 0:
            return Rule([source], {"new_sizes": q.for_one(q.result_shape, q.axis)})
    return None


def _transpose(q: _Question) -> Rule:
    return Rule([q.params["permutation"][q.axis]])


def _removes(parameter: str) -> Callable[[_Question], Rule]:
    """For a primitive that drops the axes in that parameter."""

    def rule(q: _Question) -> Rule:
        kept = _without(range(len(q.input_shapes[0])), _as_tuple(q.params[parameter]))
        return Rule([kept[q.axis]])

    return rule


def _acts_along(parameter: str) -> Callable[[_Question], Rule | None]:
    """For a primitive that mixes entries along the axes in that parameter, and no others."""

    def rule(q: _Question) -> Rule | None:
        if q.axis in _as_tuple(q.params[parameter]):
            return None
        return Rule([q.axis] * len(q.input_shapes))

    return rule


def _stack(q: _Question) -> Rule | None:
    if q.axis == q.params["axis"]:
        return None
    source = q.axis - 1 if q.axis > q.params["axis"] else q.axis
    return Rule([source] * len(q.input_shapes))


def _slices_by(parameter: str) -> Callable[[_Question], Rule | None]:
    """For a slice whose extent is in that parameter."""

    def rule(q: _Question) -> Rule | None:
        if not q.is_whole_in(0):
            return None
        return Rule(q.first_inputs(1), {parameter: q.for_one(q.params[parameter], q.axis)})

    return rule


def _update_slice(q: _Question) -> Rule | None:
    if not q.is_whole_in(1):
        return None
    return Rule(q.first_inputs(2))


def _tile(q: _Question) -> Rule | None:
    if len(q.input_shapes[0]) != len(q.result_shape) or not q.is_whole_in(0):
        return None
    return Rule([q.axis])


def _top_k(q: _Question) -> Rule | None:
    if q.axis == q.params.get("axis", -1) % len(q.result_shape):
        return None
    return Rule([q.axis])


def _pad(q: _Question) -> Rule | None:
    if any(q.params["padding_config"][q.axis]):
        return None
    return Rule(q.first_inputs(1))


def _dot(q: _Question) -> Rule:
    """The result's axes are the batch axes, the left input's free axes, and the right one's."""
    (left_summed, right_summed), (left_batch, right_batch) = q.params["dimension_numbers"]
    left_shape, right_shape = q.input_shapes
    left_free = _without(range(len(left_shape)), (*left_summed, *left_batch))
    right_free = _without(range(len(right_shape)), (*right_summed, *right_batch))
    origins = [
        *zip(left_batch, right_batch, strict=True),
        *((axis, None) for axis in left_free),
        *((None, axis) for axis in right_free),
    ]
    return Rule(origins[q.axis])


def _sparse_dot(q: _Question) -> Rule | None:
    """The columns of the dense input stay apart. One row of a sparse matrix has no fixed size."""
    (_, summed), (batch, _) = q.params["dimension_numbers"]
    free = _without(range(len(q.input_shapes[-1])), summed)
    first_free = len(q.result_shape) - len(free)
    if batch or q.axis < first_free:
        return None
    return Rule([None] * (len(q.input_shapes) - 1) + [free[q.axis - first_free]])


def _convolution(q: _Question) -> Rule | None:
    image_axes, _, result_axes = q.params["dimension_numbers"]
    if q.axis != result_axes[0] or q.params["batch_group_count"] != 1:
        return None
    return Rule([image_axes[0], None])


def _window(q: _Question) -> Rule | None:
    spans = [q.params[x][q.axis] for x in ("window_dimensions", "window_strides", "base_dilation")]
    if spans != [1, 1, 1] or any(q.params["padding"][q.axis]):
        return None
    return Rule([q.axis])


def _gather(q: _Question) -> Rule | None:
    numbers, sizes = q.params["dimension_numbers"], q.params["slice_sizes"]
    table_shape = q.input_shapes[0]
    if q.axis in numbers.offset_dims:
        # The same entries are picked from every example.
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        source = _without(range(len(table_shape)), dropped)[numbers.offset_dims.index(q.axis)]
        if source in numbers.start_index_map or sizes[source] != table_shape[source]:
            return None
        return Rule([source, None], {"slice_sizes": q.for_one(sizes, source)})

    # Each example has its own indices, into its own row or into a shared table.
    index_axis = _without(range(len(q.result_shape)), numbers.offset_dims).index(q.axis)
    if index_axis not in numbers.start_indices_batching_dims:
        return Rule([None, index_axis])
    place = numbers.start_indices_batching_dims.index(index_axis)
    return Rule([numbers.operand_batching_dims[place], index_axis])


def _scatter(q: _Question) -> Rule | None:
    numbers, update_shape = q.params["dimension_numbers"], q.input_shapes[2]
    if q.axis in numbers.operand_batching_dims:
        # Each example has its own indices into its own row.
        place = numbers.operand_batching_dims.index(q.axis)
        index_axis = numbers.scatter_indices_batching_dims[place]
        listed = _without(range(len(update_shape)), numbers.update_window_dims)
        return Rule([q.axis, index_axis, listed[index_axis]])

    # The same entries of every example are written.
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    if q.axis in (*dropped, *numbers.scatter_dims_to_operand_dims):
        return None
    place = _without(range(len(q.result_shape)), dropped).index(q.axis)
    update_axis = numbers.update_window_dims[place]
    if update_shape[update_axis] != q.result_shape[q.axis]:
        return None
    return Rule([q.axis, None, update_axis])


def _matrices(q: _Question) -> Rule | None:
    """A Cholesky factorization, or a triangular solve whose right-hand sides may be examples."""
    row_axis = len(q.result_shape) - 2
    if q.axis < row_axis:
        return Rule([q.axis] * len(q.input_shapes))
    if "left_side" not in q.params:
        return None
    axis_of_sides = row_axis + 1 if q.params["left_side"] else row_axis
    if q.axis != axis_of_sides:
        return None
    return Rule([None, q.axis])


_RULES: dict[str, Callable[[_Question], Rule | None]] = {
    **dict.fromkeys(primitives.ENTRYWISE, _entrywise),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "squeeze": _removes("dimensions"),
    "unstack": _removes("axis"),
    **{f"reduce_{x}": _removes("axes") for x in ("sum", "max", "min", "prod", "and", "or")},
    **dict.fromkeys(("argmax", "argmin"), _removes("axes")),
    **{f"cum{x}": _acts_along("axis") for x in ("sum", "prod", "max", "min", "logsumexp")},
    "split": _acts_along("axis"),
    "rev": _acts_along("dimensions"),
    **dict.fromkeys(("concatenate", "sort"), _acts_along("dimension")),
    "stack": _stack,
    "slice": _slices_by("limit_indices"),
    "dynamic_slice": _slices_by("slice_sizes"),
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "tile": _tile,
    "top_k": _top_k,
    "dot_general": _dot,
    **dict.fromkeys(primitives.SPARSE_PRODUCTS, _sparse_dot),
    "conv_general_dilated": _convolution,
    **{f"reduce_window_{x}": _window for x in ("sum", "max", "min")},
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    **dict.fromkeys(("cholesky", "triangular_solve"), _matrices),
}
