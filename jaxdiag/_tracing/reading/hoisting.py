"""Makes a value inside a scan or a call available outside it, computed for the whole batch.

One example's program cannot draw its part of a dropout mask, or find a batch's maximum. If such a
value lies in a scan over layers, another scan stacks it first, and each example takes its own row.
Nothing else is hoisted, since a stack of every iteration's values can be far larger than the data.
"""

from collections.abc import Sequence
from typing import Any

import jax

from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.reading.dataflow import Dataflow
from jaxdiag._tracing.reading.scans import ByPosition, Iteration, Scan


def hoist(flow: Dataflow, step: Step, slots: Sequence[int]) -> tuple[int, ...]:
    """New slots of `flow` for values in the body of `step` that the body computes only once."""
    body = flow.body(step)
    positions = _arguments_for(body, slots)

    def compute(inputs: Sequence[Any]) -> list[jax.Array]:
        given = {body.arguments[i]: x for i, x in zip(positions, inputs, strict=True)}
        return body.evaluate(slots, given)

    return flow.derive_several(compute, [step.inputs[i] for i in positions], len(slots))


def hoist_stacked(flow: Dataflow, step: Step, scan: Scan, slots: Sequence[int]) -> tuple[int, ...]:
    """New slots of `flow`, each for the values that a slot of the body has in all iterations."""
    body = flow.body(step)
    positions = _with_earlier_iterations(body, scan, slots)
    carried = [i - scan.num_consts for i in positions if i in scan.carries]

    def iterate(arguments: ByPosition, *_: None) -> Iteration:
        given = {body.arguments[i]: x for i, x in arguments.items()}
        values = body.evaluate([*slots, *(body.results[i] for i in carried)], given)
        following = dict(zip(carried, values[len(slots) :], strict=True))
        return Iteration(following, stacked=values[: len(slots)])

    def compute(inputs: Sequence[Any]) -> list[jax.Array]:
        return scan.run(iterate, dict(zip(positions, inputs, strict=True))).stacked

    return flow.derive_several(compute, [step.inputs[i] for i in positions], len(slots))


def is_invariant(body: Dataflow, scan: Scan, slot: int) -> bool:
    """Whether a value of a scan's body is the same in every iteration."""
    return all(position < scan.num_consts for position in _arguments_for(body, [slot]))


def _arguments_for(body: Dataflow, wanted: Sequence[Any]) -> list[int]:
    """The positions of the arguments that `wanted` is computed from."""
    read = set(slots_of(wanted))
    for step in body.steps_for(wanted):
        read.update(slots_of(step.inputs))
    return [position for position, slot in enumerate(body.arguments) if slot in read]


def _with_earlier_iterations(body: Dataflow, scan: Scan, wanted: Sequence[Any]) -> list[int]:
    """`_arguments_for`, and those that the carries among them are in turn computed from."""
    positions = _arguments_for(body, wanted)
    while True:
        following = [body.results[i - scan.num_consts] for i in positions if i in scan.carries]
        extended = sorted({*positions, *_arguments_for(body, following)})
        if extended == positions:
            return positions
        positions = extended
