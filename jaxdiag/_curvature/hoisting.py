"""Moves what does not depend on the parameters out of the scans and checkpoints that do.

A dropout mask that is drawn inside a scan over layers then becomes one of the scan's inputs, from
which each example can take its own row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._curvature.dataflow import Dataflow, moving_inputs
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.program import Program, read, slots_of, trace, trace_body


def moving_arguments(body: Dataflow, moves: Sequence[bool], counts: tuple[int, int]) -> list[bool]:
    """Which arguments of a scan's body depend on the parameters in some iteration."""
    (consts, carries), moves = counts, list(moves)
    while True:
        moving = body.descendants_of_arguments(moves)
        carried = [isinstance(x, int) and x in moving for x in body.results[:carries]]
        if all(moves[consts + i] for i in range(carries) if carried[i]):
            return moves
        for i in range(carries):
            moves[consts + i] |= carried[i]


def checkpoint_like(eqn: jaxprs.Equation, fn: Callable[..., Any]) -> Callable[..., Any]:
    return jax.checkpoint(fn, policy=eqn.params.get("policy"))


def hoist_constants(program: Program, moves: Sequence[bool]) -> Program:
    """`moves` says which leaves of the arguments depend on the parameters."""
    code = program.code
    if not any(jaxprs.name_of(step.eqn) in ("scan", *jaxprs.CHECKPOINTS) for step in code.steps):
        return program
    flow = Dataflow(program)
    moving = flow.descendants_of_arguments(moves)

    def run(*args: Any) -> Any:
        values = flow.data | dict(zip(flow.arguments, jax.tree.leaves(args), strict=True))
        for eqn, atoms, outputs in flow.steps_for(flow.results):
            inputs, flags = read(atoms, values), [isinstance(x, int) and x in moving for x in atoms]
            made: Sequence[Any]
            if any(flags) and (counts := jaxprs.scan_counts(eqn)):
                made = _split_scan(eqn, inputs, flags, counts)
            elif any(flags) and jaxprs.name_of(eqn) in jaxprs.CHECKPOINTS:
                made = _split_checkpoint(eqn, inputs, flags)
            else:
                made = jaxprs.bind(eqn, inputs)
            values.update(zip(outputs, made, strict=True))
        return code.result_tree.unflatten(read(flow.results, values))

    return trace(run, *(code.argument_tree.unflatten(_specs(flow))))


def _specs(flow: Dataflow) -> list[jax.ShapeDtypeStruct]:
    return [trees.spec_of_type(flow.types[slot]) for slot in flow.arguments]


def _open(eqn: jaxprs.Equation, moves: Sequence[bool]) -> tuple[Dataflow, set[int], list[int]]:
    """The body, its moving values, and the constants that those are computed from."""
    body = Dataflow(hoist_constants(trace_body(jaxprs.bodies(eqn)[0]), moves))
    moving = body.descendants_of_arguments(moves)

    def origin(slot: int) -> list[int]:
        """A broadcast stays where it is, since its result would fill memory."""
        step = body.producers.get(slot)
        if step is None or jaxprs.name_of(step.eqn) != "broadcast_in_dim":
            return [slot]
        return [found for source in slots_of(step.inputs) for found in origin(source)]

    atoms = [x for step in body.steps if moving_inputs(step, moving) for x in step.inputs]
    constants = (slot for slot in slots_of([*atoms, *body.results]) if slot not in moving)
    return body, moving, sorted({found for slot in constants for found in origin(slot)})


def _split_checkpoint(eqn: jaxprs.Equation, inputs: list[Any], moves: list[bool]) -> list[Any]:
    body, moving, constants = _open(eqn, moves)
    given = dict(zip(body.arguments, inputs, strict=True))
    given |= zip(constants, body.evaluate(constants, given), strict=True)
    wanted = [x for x in slots_of(body.results) if x in moving]
    made = checkpoint_like(eqn, lambda given: body.evaluate(wanted, given))(given)
    return body.evaluate(body.results, given | dict(zip(wanted, made, strict=True)))


def _split_scan(
    eqn: jaxprs.Equation, inputs: list[Any], moves: list[bool], counts: tuple[int, int]
) -> list[Any]:
    """One scan for the constants, which stacks them, and one for the rest, which slices them."""
    moves = moving_arguments(Dataflow(trace_body(eqn.params["jaxpr"])), moves, counts)
    body, moving, constants = _open(eqn, moves)
    num_consts, num_carries = counts
    given = dict(zip(body.arguments, map(jax.numpy.asarray, inputs), strict=True))
    carries = body.arguments[num_consts : num_consts + num_carries]
    consts = {slot: given[slot] for slot in body.arguments[:num_consts]}
    sliced = {slot: given[slot] for slot in body.arguments[num_consts + num_carries :]}
    following = dict(zip(carries, body.results, strict=False))

    def scan(is_moving: bool, sliced: Any, wanted: list[Any]) -> tuple[Any, list[Any]]:
        def step(state: Any, item: Any) -> Any:
            made = body.evaluate([*(following[s] for s in state), *wanted], consts | state | item)
            return dict(zip(state, made, strict=False)), made[len(state) :]

        start = {slot: given[slot] for slot in carries if (slot in moving) == is_moving}
        return jax.lax.scan(step, start, sliced, **jaxprs.scan_options(eqn))

    stacked = [s for s in constants if s in body.producers or s in carries]
    fixed = {slot: x for slot, x in sliced.items() if slot not in moving}
    last, values = scan(False, fixed, stacked) if stacked or set(carries) - moving else ({}, [])
    final, ys = scan(
        True, sliced | dict(zip(stacked, values, strict=True)), list(body.results[num_carries:])
    )
    return [*((last | final)[slot] for slot in carries), *ys]
