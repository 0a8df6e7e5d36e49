"""How a step with a body acts on one example: by a plan for that body."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero

from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading import custom_rules, hoisting
from jaxdiag._tracing.reading.dataflow import Dataflow, moving_flags
from jaxdiag._tracing.reading.plans import Axis, ExamplePlan, Unbatched, View
from jaxdiag._tracing.reading.scans import ByPosition, Iteration, Scan

if TYPE_CHECKING:
    from jaxdiag._tracing.reading.unbatching import Unbatcher

# The axis of the examples in each of some arguments or results, by position.
Axes = dict[int, Axis]


class _BodyPlan(NamedTuple):
    """A plan for a body, with its inputs sorted by where they come from."""

    body: Dataflow
    plan: ExamplePlan
    argument_axes: Axes
    result_axes: Axes
    # Constants of the plan that must be computed for the whole batch, outside the body.
    hoisted: list[View]

    def run(self, arguments: ByPosition, hoisted: dict[View, Any]) -> ByPosition:
        inputs = {View(slot, None): value for slot, value in self.body.data.items()} | hoisted
        for position, axis in self.argument_axes.items():
            inputs[View(self.body.arguments[position], axis)] = arguments[position]
        return dict(zip(self.result_axes, self.plan.run(inputs), strict=True))


def _plan_body(
    unbatcher: "Unbatcher", result_axes: Axes, carries: Sequence[int] = ()
) -> _BodyPlan | None:
    """None if the body mixes the examples. Of `carries`, those with no derivative are hoisted."""
    body = unbatcher.flow
    results = [View(body.results[position], axis) for position, axis in result_axes.items()]
    if any(view.has_rows and not isinstance(view.slot, int) for view in results):
        return None
    plan = unbatcher.plan(results)
    positions = {slot: position for position, slot in enumerate(body.arguments)}

    argument_axes: Axes = {}
    for slot, axis in plan.weights:
        if slot not in positions or positions[slot] in argument_axes:
            return None
        argument_axes[positions[slot]] = axis

    hoisted = []
    for view in plan.constants:
        position = positions.get(view.slot)
        if position is not None and position not in (*carries, *argument_axes):
            argument_axes[position] = view.axis
        elif view.slot not in body.data or view.axis is not None:
            hoisted.append(view)
    if hoisted and not unbatcher.may_hoist:
        return None
    return _BodyPlan(body, plan, argument_axes, result_axes, hoisted)


def _by_position(step: Step, axes: dict[int, Axis]) -> Axes:
    return {step.outputs.index(slot): axis for slot, axis in axes.items()}


def _input_views(step: Step, axes: Axes) -> list[View]:
    return [View(step.inputs[position], axis) for position, axis in axes.items()]


def _output_views(axes: dict[int, Axis]) -> list[View]:
    return [View(slot, axis) for slot, axis in axes.items()]


def unbatch_call(unbatcher: "Unbatcher", step: Step, axes: dict[int, Axis]) -> Unbatched | None:
    flow = unbatcher.flow
    inner = unbatcher.for_body(flow.body(step), moving_flags(step, unbatcher.moving))
    planned = _plan_body(inner, _by_position(step, axes))
    if planned is None:
        return None
    arguments = _input_views(step, planned.argument_axes)
    slots = hoisting.hoist(flow, step, [view.slot for view in planned.hoisted])
    hoisted = [View(slot, view.axis) for slot, view in zip(slots, planned.hoisted, strict=True)]

    def apply(inputs: Sequence[Any]) -> list[Any]:
        by_position = dict(zip(planned.argument_axes, inputs, strict=False))
        by_view = dict(zip(planned.hoisted, inputs[len(arguments) :], strict=True))
        return list(planned.run(by_position, by_view).values())

    if step.name == "checkpoint":
        apply = jax.checkpoint(apply, policy=jaxprs.parameters(step.eqn).get("policy"))
    return Unbatched(apply, arguments + hoisted, _output_views(axes))


def unbatch_scan(
    unbatcher: "Unbatcher", step: Step, scan: Scan, axes: dict[int, Axis]
) -> Unbatched | None:
    """Each example runs the scan on its own rows. Or else the iterations are the examples."""
    flow, outer_axes = unbatcher.flow, _by_position(step, axes)
    body = flow.body(step)
    inner = unbatcher.for_body(
        body, scan.moving_arguments(body, moving_flags(step, unbatcher.moving))
    )
    stacked_axes = {axis for i, axis in outer_axes.items() if i >= scan.num_carries}
    is_map = scan.num_carries == 0 and stacked_axes == {0}

    if is_map:
        planned = _plan_whole_body(inner, list(outer_axes))
    elif 0 in stacked_axes:
        return None
    else:
        result_axes = {
            i: axis if i < scan.num_carries else _shifted(axis, -1)
            for i, axis in outer_axes.items()
        }
        planned = _plan_with_carries(inner, scan, result_axes)
    if planned is None:
        return None

    def when_stacked(axis: Axis) -> Axis:
        return 0 if is_map else _shifted(axis, 1)

    input_axes = {
        position: when_stacked(axis) if position >= scan.first_slice else axis
        for position, axis in planned.argument_axes.items()
    }
    # A carry that is only written still needs a value to start from.
    for position, axis in planned.result_axes.items():
        if position < scan.num_carries:
            input_axes[scan.num_consts + position] = axis

    invariant = [v for v in planned.hoisted if hoisting.is_invariant(body, scan, v.slot)]
    varying = [v for v in planned.hoisted if v not in invariant]
    once = hoisting.hoist(flow, step, [view.slot for view in invariant])
    stacks = hoisting.hoist_stacked(flow, step, scan, [view.slot for view in varying])
    inputs = [
        *_input_views(step, input_axes),
        *(View(slot, view.axis) for slot, view in zip(once, invariant, strict=True)),
        *(View(slot, when_stacked(view.axis)) for slot, view in zip(stacks, varying, strict=True)),
    ]
    if is_map:
        scan = scan._replace(length=scan.length // unbatcher.count)

    def apply(arrays: Sequence[Any]) -> list[Any]:
        remaining = iter(arrays)
        scan_inputs = {position: next(remaining) for position in input_axes}
        constants = {view: next(remaining) for view in invariant}

        def iterate(arguments: ByPosition, item: list[Any], _: None) -> Iteration:
            return Iteration(
                planned.run(arguments, constants | dict(zip(varying, item, strict=True)))
            )

        results = scan.run(iterate, scan_inputs, list(remaining)).results
        return [results[position] for position in outer_axes]

    return Unbatched(apply, inputs, _output_views(axes), reads_tables=True)


def _plan_whole_body(unbatcher: "Unbatcher", positions: Sequence[int]) -> _BodyPlan | None:
    """The body as it is, for an iteration that is one example, as in `lax.map`."""
    body = unbatcher.flow
    # That scope takes in every step, and hoists nothing.
    everything = unbatcher.for_custom_jvp(body, [True] * len(body.arguments), unbatcher.rule_depth)
    return _plan_body(everything, dict.fromkeys(positions))


def _plan_with_carries(unbatcher: "Unbatcher", scan: Scan, result_axes: Axes) -> _BodyPlan | None:
    """A carry that the body reads must be planned as a result too, and along the same axis."""
    while True:
        planned = _plan_body(unbatcher, result_axes, scan.carries if unbatcher.may_hoist else ())
        if planned is None:
            return None
        read_carries = {
            position - scan.num_consts: axis
            for position, axis in planned.argument_axes.items()
            if position in scan.carries
        }
        if read_carries.keys() <= result_axes.keys():
            break
        result_axes = read_carries | result_axes
    if any(result_axes[position] != axis for position, axis in read_carries.items()):
        return None
    return planned


def _shifted(axis: Axis, by: int) -> Axis:
    return axis + by if isinstance(axis, int) else axis


def unbatch_custom_jvp(
    unbatcher: "Unbatcher", step: Step, axes: dict[int, Axis]
) -> Unbatched | None:
    """The function and its derivative rule must both treat each example alone."""
    if not all(map(unbatcher.flow.is_real, step.outputs)):
        return None
    result_axes, flags = _by_position(step, axes), moving_flags(step, unbatcher.moving)
    function = _plan_body(
        unbatcher.for_custom_jvp(unbatcher.flow.body(step), flags, 0), result_axes
    )
    if function is None:
        return None
    input_axes = dict(function.argument_axes)

    @functools.cache
    def plan_rule(perturbed: tuple[int, ...]) -> _BodyPlan | None:
        return _plan_rule(unbatcher, step, result_axes, perturbed)

    # Deeper rules, and those in other inputs, are planned only if a derivative calls for them.
    perturbed = custom_rules.positions_where(flags)
    if perturbed and unbatcher.rule_depth > 0:
        rule = plan_rule(perturbed)
        if rule is None:
            return None
        read_by_rule = _inputs_of_rule(rule, step, perturbed)
        input_axes = dict(read_by_rule) | input_axes
        if not read_by_rule <= input_axes.items():
            return None

    @jax.custom_jvp
    def one_example(inputs: ByPosition) -> list[Any]:
        return list(function.run(inputs, {}).values())

    def differentiate(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        (inputs,), (directions,) = primals, tangents
        perturbed = tuple(i for i in sorted(inputs) if not isinstance(directions[i], SymbolicZero))
        rule = plan_rule(perturbed)
        if rule is None or not _inputs_of_rule(rule, step, perturbed) <= input_axes.items():
            raise NotImplementedError("A higher derivative of a custom_jvp mixes the examples.")
        after_inputs = {len(step.inputs) + k: directions[i] for k, i in enumerate(perturbed)}
        results = list(rule.run(inputs | after_inputs, {}).values())
        return results[: len(axes)], results[len(axes) :]

    one_example.defjvp(differentiate, symbolic_zeros=True)
    return Unbatched(
        lambda arrays: one_example(dict(zip(input_axes, arrays, strict=True))),
        _input_views(step, input_axes),
        _output_views(axes),
    )


def _plan_rule(
    unbatcher: "Unbatcher", step: Step, result_axes: Axes, perturbed: tuple[int, ...]
) -> _BodyPlan | None:
    rule = Dataflow(custom_rules.jvp_of(step.eqn, perturbed))
    flags = [i in perturbed for i in range(len(step.inputs))] + [True] * len(perturbed)
    tangent_axes = {len(step.outputs) + i: axis for i, axis in result_axes.items()}
    inner = unbatcher.for_custom_jvp(rule, flags, unbatcher.rule_depth - 1)
    return _plan_body(inner, result_axes | tangent_axes)


def _inputs_of_rule(rule: _BodyPlan, step: Step, perturbed: Sequence[int]) -> set[tuple[int, Axis]]:
    """The position and the axis of each input whose value or tangent the rule reads."""
    origins = [*range(len(step.inputs)), *perturbed]
    return {(origins[position], axis) for position, axis in rule.argument_axes.items()}
