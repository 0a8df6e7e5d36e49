"""Opens a program's checkpoints, so that the steps inside them can be read like any others."""

import dataclasses
from collections.abc import Iterable

from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.evaluation import Atom, Step
from jaxdiag._tracing.program import Program, body_of


def without_checkpoints(program: Program) -> Program:
    """`program`, with each checkpoint among its own steps replaced by the steps of its body."""
    code = program.code
    if not any(map(_is_plain_checkpoint, code.steps)):
        return program
    types, callers, data = dict(code.types), dict(code.callers), program.data_values()
    next_slot = max(types) + 1
    steps: list[Step] = []
    # A body's arguments stand for the checkpoint's inputs, and its outputs for the body's results.
    aliases: dict[int, Atom] = {}

    def add(step: Step) -> None:
        nonlocal next_slot
        inputs = renamed(step.inputs, aliases)
        if not _is_plain_checkpoint(step):
            steps.append(step._replace(inputs=inputs))
            return
        body = body_of(step.eqn, next_slot)
        next_slot += len(body.code.types)
        types.update(body.code.types)
        callers.update(body.code.callers)
        data.update(body.data_values())
        aliases.update(zip(body.code.argument_slots, inputs, strict=True))
        for inner in body.code.steps:
            add(inner)
        aliases.update(zip(step.outputs, renamed(body.code.results, aliases), strict=True))

    for step in code.steps:
        add(step)
    opened = dataclasses.replace(
        code,
        steps=tuple(steps),
        data_slots=tuple(data),
        results=renamed(code.results, aliases),
        types=types,
        callers=callers,
    )
    return Program(tuple(data.values()), opened)


def renamed(atoms: Iterable[Atom], aliases: dict[int, Atom]) -> tuple[Atom, ...]:
    return tuple(aliases.get(atom, atom) if isinstance(atom, int) else atom for atom in atoms)


def _is_plain_checkpoint(step: Step) -> bool:
    return step.name == "checkpoint" and not jaxprs.touches_state(step.eqn)
