"""The inverse of `vmap`: from a program that was traced on a batch, the program of one example.

The walk goes backward from the results. Each value is asked for with the axis that holds the
examples, and the step that makes it says how it acts on one example, and so what it asks of its
own inputs. A step that mixes the examples has no answer. The walk ends there, and the value
becomes an input of the plan. So there is always a plan, and the steps inside it are proven to keep
the examples apart. Whether it reaches back to the parameters is for the caller to check.

The inputs with no derivative, such as data, dropout masks and statistics under `stop_gradient`,
are computed for the whole batch, and each example takes its own row. Nothing is traced again at
another batch size.

    example_axes.py    the answer of each primitive
    lookups.py         those of a gather or a slice that picks examples
    bodies.py          those of a scan, a call and a `custom_jvp`, from plans for their bodies
"""

import collections
import dataclasses
import enum
import functools
from collections.abc import Container, Iterable, Sequence
from typing import Any

import jax

from jaxdiag._tracing import evaluation, jaxprs, primitives
from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.reading import bodies, example_axes, lookups
from jaxdiag._tracing.reading.custom_rules import RULE_DEPTH
from jaxdiag._tracing.reading.dataflow import (
    Dataflow,
    is_linear,
    is_moving,
    moving_flags,
    moving_inputs,
)
from jaxdiag._tracing.reading.plans import Axis, ExamplePlan, Unbatched, View, views_of
from jaxdiag._tracing.reading.scans import Scan


class Scope(enum.Enum):
    """What is being unbatched. That decides how much is left to be computed for the whole batch."""

    # Whatever ignores the parameters is left, as the batch's own gradient would hold it too.
    PROGRAM = enum.auto()
    # The body of a scan or a call. What is left is stacked over iterations, so must be little.
    BODY = enum.auto()
    # A custom derivative's function or rule, outside which nothing can be computed.
    CUSTOM_JVP = enum.auto()


@dataclasses.dataclass(frozen=True)
class Unbatcher:
    """Makes plans for `count` examples."""

    flow: Dataflow
    count: int
    # The values with a derivative in the parameters.
    moving: Container[int]
    # The values that depend on the parameters, with or without a derivative.
    dependent: Container[int]
    # Moving values that the examples share, and that each of them may compute again for itself.
    repeatable: Container[int] = ()
    # Values at which the walk ends in any case.
    given: Container[int] = ()
    scope: Scope = Scope.PROGRAM
    rule_depth: int = RULE_DEPTH
    # How many times over the examples have been picked from a larger batch.
    num_selections: int = 0

    def plan(self, results: Sequence[View]) -> ExamplePlan:
        steps = self.flow.steps_for([view.slot for view in results], self.given)
        drawn = self._drawn_for_the_batch(steps)
        requests = _Requests(self.moving)
        requests.add(results, with_derivative=True)
        # The shared inputs of products and lookups, and what those are reshaped from. Steps that
        # compute a table stay outside the plan, so that its per-example gradient has a shortcut.
        tables: set[int] = set()
        planned: list[Unbatched] = []

        for step in reversed(steps):
            axes, with_derivative = requests.for_outputs(step)
            if not axes or not drawn.isdisjoint(axes):
                continue
            is_table = not tables.isdisjoint(step.outputs)
            unbatched = self._answer(step, axes, with_derivative, is_table)
            if unbatched is None or any(map(_splits_a_literal, unbatched.inputs)):
                continue
            planned.append(unbatched)
            requests.remove(axes)
            requests.add(unbatched.inputs, with_derivative)
            if (is_table or unbatched.reads_tables) and step.outputs[0] not in self.repeatable:
                tables.update(slots_of(v.slot for v in unbatched.inputs if v.axis is None))

        weights, constants = requests.remaining()
        return ExamplePlan(self.count, planned[::-1], weights, constants, list(results))

    def plan_alone(self, results: Sequence[View]) -> ExamplePlan:
        """The plan for a batch of one example: every moving step after `given`, as it is."""
        requests = _Requests(self.moving)
        requests.add(results, with_derivative=True)
        planned = []
        for step in reversed(self.flow.steps_for([view.slot for view in results], self.given)):
            _, with_derivative = requests.for_outputs(step)
            if with_derivative:
                planned.append(_as_it_is(step))
                requests.remove(dict.fromkeys(step.outputs))
                requests.add(planned[-1].inputs, with_derivative=True)
        weights, constants = requests.remaining()
        return ExamplePlan(1, planned[::-1], weights, constants, list(results))

    def for_body(self, body: Dataflow, moving_arguments: Sequence[bool]) -> "Unbatcher":
        """The same for the body of a scan or a call."""
        moving = body.moving(body.arguments_where(moving_arguments))
        scope = Scope.CUSTOM_JVP if self.scope is Scope.CUSTOM_JVP else Scope.BODY
        return Unbatcher(body, self.count, moving, moving, scope=scope, rule_depth=self.rule_depth)

    def for_custom_jvp(
        self, body: Dataflow, moving_arguments: Sequence[bool], depth: int
    ) -> "Unbatcher":
        """The same for a `custom_jvp`, whose own rules are then proven `depth` levels deep."""
        moving = body.moving(body.arguments_where(moving_arguments))
        return Unbatcher(body, self.count, moving, moving, scope=Scope.CUSTOM_JVP, rule_depth=depth)

    @property
    def may_hoist(self) -> bool:
        return self.scope is not Scope.CUSTOM_JVP

    def _answer(
        self, step: Step, axes: dict[int, Axis], with_derivative: bool, is_table: bool
    ) -> Unbatched | None:
        """The step for one example. None leaves its outputs as inputs of the plan."""
        if all(axis is None for axis in axes.values()):
            if self._may_repeat(step, with_derivative, is_table):
                return _as_it_is(step)
            return None
        is_data = not any(is_moving(slot, self.dependent) for slot in step.inputs)
        # A broadcast is taken in all the same, since its result would fill memory.
        if is_data and self.scope is Scope.PROGRAM and step.name != "broadcast_in_dim":
            return None
        return self._unbatch(step, axes, with_derivative)

    def _may_repeat(self, step: Step, with_derivative: bool, is_table: bool) -> bool:
        """Whether each example should run a step whose outputs all of them share."""
        if self.scope is Scope.CUSTOM_JVP:
            return True
        if self.scope is Scope.BODY:
            is_cheap = step.name in primitives.ENTRYWISE | primitives.REARRANGEMENTS | {"iota"}
            # What is under `stop_gradient` may be a statistic of the batch.
            return with_derivative or (is_cheap and step.name != "stop_gradient")
        if not with_derivative:
            return False
        if step.outputs[0] in self.repeatable:
            return True
        # Repeating a cheap step on a weight keeps all of that weight's uses joined.
        if step.name in primitives.RESHAPES | primitives.COPIES:
            (source,) = moving_inputs(step, self.moving)
            return not is_table or self.flow.size(source) == self.flow.size(step.outputs[0])
        return not is_table and step.name in primitives.ENTRYWISE

    def _drawn_for_the_batch(self, steps: Iterable[Step]) -> set[int]:
        """Values in a body that come entry by entry from random bits, as a dropout mask does.

        The walk ends at the last of them, since a mask takes less memory than its bits.
        """
        drawn: set[int] = set()
        if self.scope is not Scope.BODY:
            return drawn
        for step in steps:
            if moving_inputs(step, self.moving):
                continue
            reads_a_draw = not drawn.isdisjoint(slots_of(step.inputs))
            if step.name == "bitcast_convert_type" or (
                step.name in primitives.ENTRYWISE and reads_a_draw
            ):
                drawn.update(step.outputs)
        return drawn

    def _unbatch(
        self, step: Step, axes: dict[int, Axis], with_derivative: bool
    ) -> Unbatched | None:
        scan = Scan.of(step)
        if scan is not None:
            return bodies.unbatch_scan(self, step, scan, axes) if with_derivative else None
        if step.name in primitives.CALLS:
            return bodies.unbatch_call(self, step, axes)
        if step.name == "custom_jvp_call":
            return bodies.unbatch_custom_jvp(self, step, axes)

        axis, *other_axes = set(axes.values())
        if other_axes or axis is None:
            return None
        if axis == "sum":
            rule = self._rule_for_sum(step)
        else:
            outputs = views_of(axes, axes.values())
            selection = (
                lookups.unbatch_selection(self, step, outputs[0]) if len(axes) == 1 else None
            )
            if selection is not None:
                return selection
            rule = example_axes.for_one_example(step.eqn, axis, self.count)
        if rule is None:
            return None
        eqn = jaxprs.with_parameters(step.eqn, rule.changes)
        return Unbatched(
            functools.partial(evaluation.bind, _unsharded_along(eqn, axis)),
            views_of(step.inputs, rule.input_axes),
            [View(slot, axis) for slot in step.outputs],
            reads_tables=step.name in ("dot_general", "gather"),
        )

    def _rule_for_sum(self, step: Step) -> example_axes.Rule | None:
        """A sum over the examples passes through linear steps, back to the one that forms it."""
        summed_axes: Iterable[Sequence[int]] = ()
        if step.name == "reduce_sum":
            summed_axes = [[axis] for axis in step.eqn.params["axes"]]
        elif step.name == "dot_general":
            contracted, _ = step.eqn.params["dimension_numbers"]
            summed_axes = zip(*contracted, strict=True)
        for input_axes in summed_axes:
            if self.flow.shape(step.inputs[0])[input_axes[0]] == self.count:
                return example_axes.Rule(list(input_axes))
        if not is_linear(step, self.moving):
            return None
        # A constant term is then counted once for each example, which changes no derivative.
        flags = moving_flags(step, self.moving)
        return example_axes.Rule(["sum" if flag else None for flag in flags])


class _Requests:
    """The views that the plan's steps read, and that no step of the plan makes so far."""

    def __init__(self, moving: Container[int]) -> None:
        self._moving = moving
        # For each slot and axis: whether the results have a derivative in that view.
        self._asked: dict[int, dict[Axis, bool]] = collections.defaultdict(dict)

    def add(self, views: Iterable[View], with_derivative: bool) -> None:
        for slot, axis in views:
            if isinstance(slot, int):
                asked = self._asked[slot]
                asked[axis] = asked.get(axis, False) or (with_derivative and slot in self._moving)

    def remove(self, axes: dict[int, Axis]) -> None:
        for slot, axis in axes.items():
            self._asked[slot].pop(axis, None)

    def for_outputs(self, step: Step) -> tuple[dict[int, Axis], bool]:
        """The axis that each output is asked along, and whether any is asked with its derivative.

        A step can be planned in one way only. So views with a derivative come first, and no axes
        are returned if those still disagree.
        """
        asked = [
            (View(slot, axis), with_derivative)
            for slot in step.outputs
            for axis, with_derivative in self._asked.get(slot, {}).items()
        ]
        differentiated = {view.slot for view, with_derivative in asked if with_derivative}
        views = [view for view, flag in asked if flag or view.slot not in differentiated]
        axes = dict(views)
        if len(axes) < len(views):
            return {}, False
        return axes, bool(differentiated)

    def remaining(self) -> tuple[list[View], list[View]]:
        """The views with a derivative, and those without."""
        weights, constants = [], []
        for slot in sorted(self._asked):
            for axis in sorted(self._asked[slot], key=str):
                if self._asked[slot][axis]:
                    weights.append(View(slot, axis))
                else:
                    constants.append(View(slot, axis))
        return weights, constants


def _as_it_is(step: Step) -> Unbatched:
    inputs = [View(atom, None) for atom in step.inputs]
    outputs = [View(slot, None) for slot in step.outputs]
    return Unbatched(step.apply, inputs, outputs, step.name in ("dot_general", "gather", "scan"))


def _splits_a_literal(view: View) -> bool:
    return view.has_rows and not isinstance(view.slot, int)


def _unsharded_along(eqn: jaxprs.Equation, axis: Axis) -> jaxprs.Equation:
    """`eqn`, with the examples' axis of its result no longer split over devices."""
    changes: dict[str, Any] = {}
    for name, value in eqn.params.items():
        if isinstance(value, jax.NamedSharding):
            spec = [None if i == axis else mesh_axes for i, mesh_axes in enumerate(value.spec)]
            changes[name] = value.update(spec=jax.P(*spec))
    return jaxprs.with_parameters(eqn, changes)
