"""Carries sparse Jacobians forward through a program, and sums its steps' curvature on the way."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._curvature.hessian.sparse import linear_steps, moves
from jaxdiag._curvature.hessian.sparse.diagonal import DiagonalSum
from jaxdiag._curvature.hessian.sparse.jacobians import Algebra, Jacobian, Picks, Scale
from jaxdiag._curvature.hessian.sparse.moves import Move, Window
from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.reading import custom_rules
from jaxdiag._tracing.reading.dataflow import Dataflow, is_linear, moving_flags

# Beyond these, the program would take longer to compile than any other route takes to run.
_MOST_BLOCKS = 64
_MOST_PAIRS = 160
# Relative to the program's own work. A budget of 64 products would cost a few times as much.
_MOST_WORK = 64
# A sum of so few entries, such as a point's coordinates, is written out. That saves sorting.
_LONGEST_WRITTEN_OUT = 4
# Entries are numbered in 32 bits.
_MOST_ENTRIES = 2**31 - 2


class Allowance(NamedTuple):
    """The slower operations that this route may use, where another route is at hand."""

    sorting: bool
    dense_products: bool


class SparseCurvature:
    """The Jacobians in `sources` of the values up to `wanted`, and the sum of their curvature.

    A step that has no rule or costs too much is the `obstacle`, and leaves the rest unfinished.
    """

    def __init__(
        self, flow: Dataflow, sources: Sequence[int], wanted: Sequence[int], allowance: Allowance
    ) -> None:
        self.steps = flow.steps_between(sources, wanted)
        self._flow, self._allowance = flow, allowance
        self._dtype = trees.common_dtype([flow.type_of(slot) for slot in sources])
        self._algebra = Algebra(flow, self._dtype)
        self.jacobians = {source: self._algebra.identity(source) for source in sources}
        self.diagonal = DiagonalSum(self._algebra)
        # For each nonlinear step's output, the slot in which its adjoint is to be given.
        self.adjoint_slots: dict[int, int] = {}
        self._program_work = sum(_work_of(flow, step) for step in self.steps)
        self.obstacle = self._carry_forward(flow.moving(sources, self.steps))

    @property
    def work(self) -> int:
        return self._algebra.work

    @property
    def passes(self) -> int:
        """About how many passes over the program it costs."""
        return 1 + round(self.work / max(4 * self._program_work, 1))

    def add_diagonal_entries(self, source: int, slot: int) -> None:
        """Adds the diagonal of the Jacobian in `source` of a value that has its shape."""
        halves = self._flow.derive(lambda: jnp.full(self._flow.shape(slot), 0.5, self._dtype))
        self.diagonal.add_cross(self.jacobians[source], self.jacobians[slot], halves)

    def _carry_forward(self, moving: set[int]) -> Step | None:
        # Reading a custom rule traces it, so that is left until all else is known to work.
        for step in self.steps:
            if not self._has_rule(step):
                return step
        for step in self.steps:
            jacobians = self._of_outputs(step, moving)
            if jacobians is None or not self._is_affordable(jacobians):
                return step
            self.jacobians.update(zip(step.outputs, jacobians, strict=True))
        for step in self.steps:
            if step.name == "custom_jvp_call" and (
                not custom_rules.is_entrywise(step, moving)
                or custom_rules.may_have_two_derivatives(self._flow, [step], moving)
            ):
                return step
        return None

    def _has_rule(self, step: Step) -> bool:
        flow = self._flow
        for atom in (*step.inputs, *step.outputs):
            aval = flow.type_of(atom)
            if not jaxprs.is_array(aval) or trees.is_complex(aval) or any(aval.sharding.spec):
                return False
            if not 0 < aval.size <= _MOST_ENTRIES:
                return False
        if step.name == "dot_general":
            return self._allowance.dense_products or flow.size(step.outputs[0]) == 1
        if step.name == "custom_jvp_call":
            shapes = {flow.shape(atom) for atom in step.inputs} - {()}
            return len(step.outputs) == 1 and shapes <= {flow.shape(step.outputs[0])}
        return step.name in primitives.ENTRYWISE or linear_steps.has_rule(step)

    def _is_affordable(self, jacobians: Sequence[Jacobian]) -> bool:
        if self.diagonal.needs_sorting and not self._allowance.sorting:
            return False
        blocks = [block for jacobian in jacobians for block in jacobian]
        return (
            max(map(len, jacobians)) <= _MOST_BLOCKS
            and all(math.prod(block.shape) <= _MOST_ENTRIES // 2 for block in blocks)
            and self.diagonal.num_pairs <= _MOST_PAIRS + len(self.steps)
            and self.work <= _MOST_WORK * self._program_work
        )

    def _of_outputs(self, step: Step, moving: set[int]) -> Sequence[Jacobian] | None:
        flags = moving_flags(step, moving)
        # The Jacobian of each moving input, by its position.
        inputs = {i: self.jacobians[step.inputs[i]] for i in custom_rules.positions_where(flags)}  # type: ignore[index]
        if step.name in primitives.ENTRYWISE or step.name == "custom_jvp_call":
            return [self._entrywise(step, inputs, is_linear(step, moving))]
        if step.name == "dot_general":
            return [self._dense_product(step, inputs)]
        if step.name == "reduce_sum":
            return [self._reduced(step, inputs[0])]
        if step.name in ("scatter-add", "scatter-sub"):
            return [self._scattered(step, inputs)]
        if step.name == "conv_general_dilated" or step.name in primitives.SPARSE_PRODUCTS:
            return self._stored_product(step, inputs)
        if step.name in ("concatenate", "stack") and all(map(_has_only_picks, inputs.values())):
            pieces = [(x, linear_steps.as_move(self._flow, step, i, 0)) for i, x in inputs.items()]
            return [self._algebra.joined(pieces)]
        return self._moved(step, inputs)

    def _entrywise(self, step: Step, inputs: dict[int, Jacobian], is_linear: bool) -> Jacobian:
        algebra, shape = self._algebra, self._flow.shape(step.outputs[0])
        for position, jacobian in inputs.items():
            operand_shape = self._flow.shape(step.inputs[position])
            if operand_shape != shape:
                move = moves.broadcast(operand_shape, range(len(operand_shape)), shape)
                inputs[position] = algebra.moved(jacobian, move)

        if not is_linear:
            adjoint = self._adjoint(step)
            for a, b in itertools.combinations_with_replacement(inputs, 2):
                if a == b and step.name == "mul":
                    continue
                weights = algebra.times(adjoint, self._partial(step, a, b))
                if a == b:
                    self.diagonal.add_square(inputs[a], weights)
                else:
                    self.diagonal.add_cross(inputs[a], inputs[b], weights)
        return algebra.added(
            (algebra.scaled(inputs[a], self._partial(step, a)) for a in inputs), shape
        )

    def _partial(self, step: Step, *positions: int) -> Scale:
        """An entrywise step's derivative in one of its inputs, or in two."""
        if step.name in primitives.COPIES | {"add", "add_any"}:
            return None
        if step.name == "sub" and positions == (0,):
            return None

        def derivative(*inputs: Any) -> jax.Array:
            function = lambda inputs: step.apply(inputs)[0]  # noqa: E731
            for position in positions:
                function = _differentiated(function, position)
            return function(list(inputs)).astype(self._dtype)

        return self._flow.derive(derivative, *step.inputs)

    def _adjoint(self, step: Step) -> int:
        given = self.adjoint_slots[step.outputs[0]] = self._flow.new_slot()
        return self._flow.derive(lambda adjoint: adjoint.astype(self._dtype), given)

    def _dense_product(self, step: Step, inputs: dict[int, Jacobian]) -> Jacobian:
        """Both operands are broadcast to all of their products, which are then summed."""
        algebra, flow = self._algebra, self._flow
        operand_moves, result_move = linear_steps.spread_over_products(flow, step)
        spread = {i: algebra.moved(jacobian, operand_moves[i]) for i, jacobian in inputs.items()}
        if len(spread) == 2:
            weights = flow.derive(result_move.apply, self._adjoint(step))
            self.diagonal.add_cross(spread[0], spread[1], weights)

        rows = self._rows(result_move)
        parts = []
        for position, jacobian in spread.items():
            other = 1 - position
            factors = self._in_dtype(operand_moves[other].apply, step.inputs[other])
            parts.append(algebra.summed(algebra.scaled(jacobian, factors), rows, is_distinct=True))
        return algebra.added(parts, flow.shape(step.outputs[0]))

    def _reduced(self, step: Step, jacobian: Jacobian) -> Jacobian:
        algebra, axes = self._algebra, step.eqn.params["axes"]
        shape, result_shape = self._flow.shape(step.inputs[0]), self._flow.shape(step.outputs[0])
        lengths = [length if axis in axes else 1 for axis, length in enumerate(shape)]
        if math.prod(lengths) > _LONGEST_WRITTEN_OUT or not _has_only_picks(jacobian):
            kept = [axis for axis in range(len(shape)) if axis not in axes]
            return algebra.summed(jacobian, self._rows(moves.broadcast(result_shape, kept, shape)))

        thin = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
        windows = [
            Window(at, (1,) * len(shape), thin) for at in itertools.product(*map(range, lengths))
        ]
        total = algebra.added((algebra.moved(jacobian, x.as_move(shape)) for x in windows), thin)
        return algebra.moved(total, moves.reshape(thin, result_shape))

    def _scattered(self, step: Step, inputs: dict[int, Jacobian]) -> Jacobian:
        """The inputs are the array that is added to, the indices, and what is added."""
        parts = [inputs.get(0, {})]
        if 2 in inputs:
            rows = self._rows(linear_steps.lookup_of_scatter(self._flow, step))
            updates = inputs[2]
            if step.name == "scatter-sub":
                shape = self._flow.shape(step.inputs[2])
                minus_ones = self._flow.derive(lambda: jnp.full(shape, -1, self._dtype))
                updates = self._algebra.scaled(updates, minus_ones)
            parts.append(self._algebra.summed(updates, rows))
        return self._algebra.added(parts, self._flow.shape(step.outputs[0]))

    def _stored_product(self, step: Step, inputs: dict[int, Jacobian]) -> list[Jacobian] | None:
        """A product with a constant sparse matrix, or a convolution with a constant kernel."""
        product = linear_steps.as_triplets(self._flow, step)
        if list(inputs) != [product.position] or not _has_only_picks(inputs[product.position]):
            return None
        algebra = self._algebra
        columns = algebra.moved(inputs[product.position], product.columns)
        terms = algebra.scaled(columns, self._in_dtype(jnp.asarray, product.coefficients))
        return [algebra.summed(terms, self._rows(product.rows), is_distinct=product.is_distinct)]

    def _moved(self, step: Step, inputs: dict[int, Jacobian]) -> list[Jacobian] | None:
        outputs = []
        for number, slot in enumerate(step.outputs):
            parts = []
            for position, jacobian in inputs.items():
                move = linear_steps.as_move(self._flow, step, position, number)
                if move.num_copies is None and not _has_only_picks(jacobian):
                    if not linear_steps.picks_distinct_entries(self._flow, step):
                        return None
                    move = move._replace(is_injective=True)
                parts.append(self._algebra.moved(jacobian, move))
            outputs.append(self._algebra.added(parts, self._flow.shape(slot)))
        return outputs

    def _rows(self, spread: Move) -> int:
        """The entry that each term of a sum is added to. `spread` is the sum's transpose."""
        shape = spread.source_shape
        return self._flow.derive(
            lambda *at: spread.apply(moves.numbers(shape), *at), *spread.indices
        )

    def _in_dtype(self, fn: Callable[[jax.Array], jax.Array], atom: Any) -> int:
        return self._flow.derive(lambda x: fn(jnp.asarray(x, self._dtype)), atom)


def _differentiated(function: Callable[..., jax.Array], position: int) -> Callable[..., jax.Array]:
    """An entrywise function of a list of arrays, differentiated in one of them."""

    def derivative(inputs: list[Any]) -> jax.Array:
        def of_one(x: jax.Array) -> jax.Array:
            return function([*inputs[:position], x, *inputs[position + 1 :]])

        x = jnp.asarray(inputs[position])
        return jax.jvp(of_one, (x,), (trees.ones(x),))[1]

    return derivative


def _has_only_picks(jacobian: Jacobian) -> bool:
    return all(isinstance(block, Picks) for block in jacobian)


def _work_of(flow: Dataflow, step: Step) -> int:
    """About how many entries the step touches, or how many multiplications it makes."""
    sizes = [flow.size(slot) for slot in slots_of((*step.inputs, *step.outputs))]
    result_size = flow.size(step.outputs[0])
    if step.name == "dot_general":
        (summed, _), _ = step.eqn.params["dimension_numbers"]
        return result_size * math.prod(flow.shape(step.inputs[0])[axis] for axis in summed)
    if step.name == "conv_general_dilated":
        out_channels = flow.shape(step.inputs[1])[step.eqn.params["dimension_numbers"][1][0]]
        return result_size * flow.size(step.inputs[1]) // out_channels
    if step.name in primitives.SPARSE_PRODUCTS:
        return flow.size(step.inputs[0]) * math.prod(flow.shape(step.outputs[0])[1:])
    return max(sizes)
