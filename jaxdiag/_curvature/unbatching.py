"""The inverse of `vmap`: from a program that was traced on a batch, the program of one example.

The walk goes backward from the results, and asks each step how it acts on one example. It ends at
the values that the example's program takes as inputs. Those that ignore the parameters, such as
data, dropout masks and tables of positions, are computed for the whole batch, and each example
takes its own row. So nothing is traced again at another batch size.
"""

import collections
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._curvature import example_axes, hoisting
from jaxdiag._curvature.dataflow import Dataflow, is_linear, moving_inputs
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.program import Atom, Step, slots_of, trace_body

# Where a value holds the examples: along an axis; None if they share it; or "sum" if it is a sum
# over them, of which one example's program computes that example's term.
Axis = int | None | Literal["sum"]
# A value, as one example sees it.
View = tuple[int, Axis]

# A Hessian differentiates a custom derivative rule once more, so that many levels are proven.
_RULE_DEPTH = 2


class Unbatched(NamedTuple):
    """A step for one example: the inputs that it reads and the outputs that it gives."""

    inputs: list[tuple[Atom, Axis]]
    outputs: list[View]
    bind: Callable[[list[Any]], Sequence[Any]]


class Plan(NamedTuple):
    """One example's steps, and the values that they read from outside."""

    steps: list[Unbatched]
    inputs: list[View]
    results: list[tuple[Atom, Axis]]

    def run(self, inputs: Iterable[Any]) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))

        def read(views: Iterable[tuple[Atom, Axis]]) -> list[Any]:
            return [values[x, axis] if isinstance(x, int) else x.val for x, axis in views]

        for step in self.steps:
            values.update(zip(step.outputs, step.bind(read(step.inputs)), strict=True))
        return read(self.results)


def rows_of(array: jax.Array, axis: int, count: int) -> jax.Array:
    """Each example's part of `array`, stacked along a new first axis."""
    before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    if length == count:
        return jnp.moveaxis(jnp.expand_dims(array, axis + 1), axis, 0)
    return jnp.moveaxis(array.reshape(*before, count, length // count, *after), axis, 0)


class Unbatcher:
    """Makes the plans for `count` examples.

    `moving` are the values that depend on the parameters. `repeatable` are those among them that
    the examples share, and that each may compute again for itself.
    """

    def __init__(
        self,
        flow: Dataflow,
        moving: Collection[int],
        count: int,
        repeatable: Collection[int] = (),
        rule_depth: int = _RULE_DEPTH,
    ) -> None:
        self._flow, self._moving, self._count, self._rule_depth = flow, moving, count, rule_depth
        self._repeatable = repeatable

    def plan(self, results: Sequence[tuple[Atom, Axis]], *, is_nested: bool = False) -> Plan:
        """The inputs are constants, weights that the examples share, and whatever no rule covers.

        Inside a nested body, every step that the examples share belongs to the plan.
        """
        asked: dict[int, set[Axis]] = collections.defaultdict(set)
        # Operands of products and lookups. Their gradients have shortcuts, which need them whole.
        tables: set[int] = set()
        steps: list[Unbatched] = []

        def ask(views: Iterable[tuple[Atom, Axis]]) -> None:
            for atom, axis in views:
                if isinstance(atom, int):
                    asked[atom].add(axis)

        ask(results)
        for step in reversed(self._flow.steps):
            wanted = {slot: asked[slot] for slot in step.outputs if slot in asked}
            if not wanted or any(len(axes) > 1 for axes in wanted.values()):
                continue
            axes = {slot: axis for slot, (axis,) in wanted.items()}
            name, is_table = jaxprs.name_of(step.eqn), not tables.isdisjoint(step.outputs)
            if set(axes.values()) == {None}:
                is_repeated = step.outputs[0] in self._repeatable
                is_inside = is_nested or is_repeated or self._is_cheap_to_share(step, is_table)
                found = self._as_it_is(step) if is_inside else None
            elif is_nested or moving_inputs(step, self._moving) or name == "broadcast_in_dim":
                found = self._unbatch(step, axes)
            else:
                found = None
            if found is None or any(_is_cut_literal(*view) for view in found.inputs):
                continue
            steps.append(found)
            for slot in wanted:
                del asked[slot]
            ask(found.inputs)
            is_table = is_table or name in ("dot_general", "gather", "scan")
            if is_table and step.outputs[0] not in self._repeatable:
                tables.update(x for x, axis in found.inputs if isinstance(x, int) and axis is None)
        inputs = [(slot, axis) for slot in sorted(asked) for axis in sorted(asked[slot], key=str)]
        return Plan(steps[::-1], inputs, list(results))

    def plan_alone(self, results: Sequence[View], is_weight: Callable[[int], bool]) -> Plan:
        """The plan for a batch of one example: every step after the weights, as it is."""
        given = {s for s in self._flow.types if s not in self._moving or is_weight(s)}
        steps = [self._as_it_is(x) for x in self._flow.steps_for([s for s, _ in results], given)]
        read = slots_of(atom for step in steps for atom, _ in step.inputs)
        inputs = given.intersection([*read, *(slot for slot, _ in results)])
        return Plan(steps, [(slot, None) for slot in sorted(inputs)], list(results))

    def _is_cheap_to_share(self, step: Step, is_table: bool) -> bool:
        """Whether each example may repeat a step on the weights, so that their uses stay joined."""
        if len(sources := moving_inputs(step, self._moving)) == 0:
            return False
        name, size = jaxprs.name_of(step.eqn), self._flow.size
        if name in ("reshape", "squeeze", "transpose", "broadcast_in_dim", *jaxprs.COPIES):
            return size(sources[0]) == size(step.outputs[0]) or not is_table
        return not is_table and name in jaxprs.ENTRYWISE

    def _as_it_is(self, step: Step) -> Unbatched:
        inputs: list[tuple[Atom, Axis]] = [(atom, None) for atom in step.inputs]
        outputs: list[View] = [(slot, None) for slot in step.outputs]
        return Unbatched(inputs, outputs, functools.partial(jaxprs.bind, step.eqn))

    def _unbatch(self, step: Step, axes: dict[int, Axis]) -> Unbatched | None:
        name = jaxprs.name_of(step.eqn)
        if counts := jaxprs.scan_counts(step.eqn):
            return self._scan(step, axes, counts)
        if name in (*jaxprs.CHECKPOINTS, "jit", "closed_call"):
            return self._call(step, axes)
        if name == "custom_jvp_call":
            return self._custom_jvp(step, axes)
        axis, *others = set(axes.values())
        if others or axis is None:
            return None
        if axis == "sum":
            found: Any = self._summed_axes(step)
        else:
            found = example_axes.for_one_example(step.eqn, axis, self._count)
        if found is None:
            return None
        input_axes, changes = found
        is_lookup = name == "gather" and input_axes[0] is None
        if is_lookup and (own := self._gather_own_rows(step, axis, input_axes[1])):
            return own
        eqn = step.eqn.replace(params=_unsplit(step.eqn.params | changes, axis))
        inputs = list(zip(step.inputs, input_axes, strict=True))
        outputs: list[View] = [(slot, axis) for slot in step.outputs]
        return Unbatched(inputs, outputs, functools.partial(jaxprs.bind, eqn))

    def _gather_own_rows(self, step: Step, axis: Axis, index_axis: Axis) -> Unbatched | None:
        """`x[arange(n), y]` looks like a lookup in a shared table, but reads each example's row."""
        flow, (table, indices), params = self._flow, step.inputs, step.eqn.params
        joined = flow.producers.get(indices) if isinstance(indices, int) else None
        if not (isinstance(index_axis, int) and joined):
            return None
        # `jnp` builds the indices from one array for each of the table's indexed axes.
        is_stacked = len(joined.inputs) == flow.shape(indices)[-1] > 1
        if not (is_stacked and jaxprs.name_of(joined.eqn) == "concatenate"):
            return None

        def bind(column: int, inputs: list[Any]) -> Sequence[Any]:
            return jaxprs.bind(step.eqn, [inputs[0], inputs[1].at[..., column].set(0)])

        for column, source in enumerate(params["dimension_numbers"].start_index_map):
            is_row = flow.shape(table)[source] == flow.shape(indices)[index_axis] == self._count
            if not (is_row and params["slice_sizes"][source] == 1):
                continue
            if (numbers := flow.known_value(joined.inputs[column])) is None:
                continue
            if np.all(np.moveaxis(numbers, index_axis, -1) == np.arange(self._count)):
                inputs: list[tuple[Atom, Axis]] = [(table, source), (indices, index_axis)]
                return Unbatched(inputs, [(step.outputs[0], axis)], functools.partial(bind, column))
        return None

    def _summed_axes(self, step: Step) -> tuple[list[Axis], dict[str, Any]] | None:
        """A sum over the examples passes through linear steps, back to the one that forms it."""
        if jaxprs.name_of(step.eqn) == "reduce_sum":
            for axis in step.eqn.params["axes"]:
                if self._flow.shape(step.inputs[0])[axis] == self._count:
                    return [axis], {}
        if jaxprs.name_of(step.eqn) == "dot_general":
            for axes in zip(*step.eqn.params["dimension_numbers"][0], strict=True):
                if self._flow.shape(step.inputs[0])[axes[0]] == self._count:
                    return list(axes), {}
        if not is_linear(step, self._moving):
            return None
        # A constant term is then counted once for each example, which changes no derivative.
        return ["sum" if moves else None for moves in self._moves(step)], {}

    def _moves(self, step: Step) -> list[bool]:
        return [isinstance(atom, int) and atom in self._moving for atom in step.inputs]

    def _plan_body(
        self, body: Dataflow, moves: Sequence[bool], axes: dict[int, Axis], depth: int | None = None
    ) -> tuple[dict[int, Axis], Callable[[dict[int, Any]], list[Any]]] | None:
        """For the results numbered in `axes`: the arguments' axes, and a function of those."""
        moving = body.descendants_of_arguments(moves)
        inner = Unbatcher(
            body, moving, self._count, (), self._rule_depth if depth is None else depth
        )
        plan = inner.plan([(body.results[i], axis) for i, axis in axes.items()], is_nested=True)
        numbers = {slot: i for i, slot in enumerate(body.arguments)}
        needs = {numbers[slot]: axis for slot, axis in plan.inputs if slot in numbers}
        shared = [slot for slot, axis in plan.inputs if slot in body.data and axis is None]
        is_complete = len(needs) + len(shared) == len(plan.inputs)
        if not is_complete or any(_is_cut_literal(*x) for x in plan.results):
            return None

        def run(args: dict[int, Any]) -> list[Any]:
            inputs = (args[numbers[s]] if s in numbers else body.data[s] for s, _ in plan.inputs)
            return list(map(jnp.asarray, plan.run(inputs)))

        return needs, run

    def _call(self, step: Step, axes: dict[int, Axis]) -> Unbatched | None:
        body = Dataflow(trace_body(jaxprs.bodies(step.eqn)[0]))
        numbered = {step.outputs.index(slot): axis for slot, axis in axes.items()}
        if (found := self._plan_body(body, self._moves(step), numbered)) is None:
            return None
        needs, run = found
        if jaxprs.name_of(step.eqn) in jaxprs.CHECKPOINTS:
            run = hoisting.checkpoint_like(step.eqn, run)
        inputs = [(step.inputs[i], axis) for i, axis in needs.items()]
        return Unbatched(
            inputs, list(axes.items()), lambda xs: run(dict(zip(needs, xs, strict=True)))
        )

    def _scan(self, step: Step, axes: dict[int, Axis], counts: tuple[int, int]) -> Unbatched | None:
        (consts, carries), params = counts, step.eqn.params
        body = Dataflow(trace_body(params["jaxpr"]))
        moves = hoisting.moving_arguments(body, self._moves(step), counts)
        outer = {step.outputs.index(slot): axis for slot, axis in axes.items()}
        options = jaxprs.scan_options(step.eqn)
        # As in `lax.map`, the iterations may be the examples.
        is_map = not carries and set(outer.values()) == {0}
        if not is_map and any(axis == 0 for i, axis in outer.items() if i >= carries):
            return None
        options["length"] //= self._count if is_map else 1
        inner = {
            i: None if is_map else axis if i < carries else _moved(axis, -1)
            for i, axis in outer.items()
        }
        while True:
            if (found := self._plan_body(body, moves, inner)) is None:
                return None
            needs, run = found
            carried = {i - consts: axis for i, axis in needs.items() if 0 <= i - consts < carries}
            if carried.keys() <= inner.keys():
                break
            inner = carried | inner
        if any(inner[i] != axis for i, axis in carried.items()):
            return None
        needs |= {consts + i: axis for i, axis in inner.items() if i < carries}

        def bind(inputs: list[Any]) -> list[Any]:
            args = dict(zip(needs, map(jnp.asarray, inputs), strict=True))

            def iterate(state: Any, item: Any) -> Any:
                made = dict(zip(inner, run(args | state | item), strict=True))
                carry = {i: made[i - consts] for i in state}
                return carry, {i: made[i] for i in made if i >= carries}

            start = {i: x for i, x in args.items() if 0 <= i - consts < carries}
            sliced = {i: x for i, x in args.items() if i >= consts + carries}
            last, stacked = jax.lax.scan(iterate, start, sliced, **options)
            return [last[consts + i] if i < carries else stacked[i] for i in outer]

        inputs = [
            (step.inputs[i], axis if i < consts + carries else 0 if is_map else _moved(axis, 1))
            for i, axis in needs.items()
        ]
        return Unbatched(inputs, list(axes.items()), bind)

    def _custom_jvp(self, step: Step, axes: dict[int, Axis]) -> Unbatched | None:
        """The function and its derivative rule must both treat each example alone."""
        eqn, size = step.eqn, len(step.inputs)
        numbered = {step.outputs.index(slot): axis for slot, axis in axes.items()}
        body = Dataflow(trace_body(eqn.params["call_jaxpr"]))
        is_real = all(jnp.issubdtype(self._flow.types[s].dtype, jnp.floating) for s in step.outputs)
        found = self._plan_body(body, [True] * size, numbered)
        if found is None or not is_real:
            return None
        needs, value = found

        @functools.cache
        def plan_rule() -> Any:
            jaxpr, varied = jaxprs.derivative_rule(eqn)
            rule = Dataflow(trace_body(jaxpr))
            both = numbered | {i + len(step.outputs): axis for i, axis in numbered.items()}
            found = self._plan_body(rule, [True] * len(rule.arguments), both, self._rule_depth - 1)
            origins = [*range(size), *varied]
            fits = found and all(needs.get(origins[i], "none") == x for i, x in found[0].items())
            return (found[1], varied) if found and fits else None

        if self._rule_depth > 0 and plan_rule() is None:
            return None

        def differentiate(primals: Any, tangents: Any) -> Any:
            if (planned := plan_rule()) is None:
                raise NotImplementedError("A higher derivative of a custom_jvp mixes the examples.")
            rule, varied = planned
            moved = {size + k: tangents[0][i] for k, i in enumerate(varied) if i in needs}
            made = rule(primals[0] | moved)
            return made[: len(numbered)], made[len(numbered) :]

        fn = jax.custom_jvp(value)
        fn.defjvp(differentiate)
        inputs = [(step.inputs[i], axis) for i, axis in needs.items()]
        return Unbatched(
            inputs, list(axes.items()), lambda xs: fn(dict(zip(needs, xs, strict=True)))
        )


def _moved(axis: Axis, by: int) -> Axis:
    return axis + by if isinstance(axis, int) else axis


def _is_cut_literal(atom: Atom, axis: Axis) -> bool:
    return not isinstance(atom, int) and isinstance(axis, int)


def _unsplit(params: dict[str, Any], axis: Axis) -> dict[str, Any]:
    """`params`, with the examples' axis no longer split over devices."""

    def change(value: Any) -> Any:
        if not isinstance(value, jax.NamedSharding):
            return value
        return value.update(
            spec=jax.P(*(None if i == axis else x for i, x in enumerate(value.spec)))
        )

    return {name: change(value) for name, value in params.items()}
