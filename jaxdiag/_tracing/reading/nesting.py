"""A model's program with its scans over layers opened, so that values inside them have slots.

Such a slot stands for a stack, with the value of every iteration. The scans still run as scans.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Atom, Step, Values, read, run_steps
from jaxdiag._tracing.program import Program, body_of
from jaxdiag._tracing.reading.checkpoints import without_checkpoints
from jaxdiag._tracing.reading.scans import ByPosition, Iteration, Scan

LAYERS = primitives.PRODUCTS | {"gather"}


class Block(NamedTuple):
    """The steps of a program or of a scan's body."""

    arguments: tuple[int, ...]
    steps: "tuple[Step | OpenScan, ...]"
    results: tuple[Atom, ...]


class OpenScan(NamedTuple):
    eqn: jaxprs.Equation
    inputs: tuple[Atom, ...]
    outputs: tuple[int, ...]
    scan: Scan
    body: Block
    # All slots inside it.
    slots: range

    @property
    def carries(self) -> tuple[int, ...]:
        return self.body.arguments[self.scan.num_consts : self.scan.first_slice]


class Edits(NamedTuple):
    """A slot's value gets `added` to it, is reported if `wanted`, and gives way to `given`."""

    added: Values
    wanted: Collection[int]
    given: Values


class Nest:
    def __init__(self, program: Program, *, opens_checkpoints: bool = False) -> None:
        self._opens_checkpoints = opens_checkpoints
        self.data: Values = {}
        # The type of one iteration's value, and the lengths of the scans around it.
        self.types: dict[int, Any] = {}
        self.lengths: dict[int, tuple[int, ...]] = {}
        self.block = self._open(program, ())

    def spec(self, slot: int) -> jax.ShapeDtypeStruct:
        """The type of the slot's whole stack."""
        spec, lengths = trees.spec(trees.spec_of_type(self.types[slot])), self.lengths[slot]
        if not lengths:
            return spec
        return jax.eval_shape(lambda x: jax.lax.broadcast(x, lengths), spec)

    def walk(self, block: Block | None = None) -> Iterator[Step | OpenScan]:
        """Every step, with a scan's own steps after it."""
        for step in (block or self.block).steps:
            yield step
            if isinstance(step, OpenScan):
                yield from self.walk(step.body)

    def run(
        self, arguments: Sequence[Any], edits: Edits, *, first_only: bool = False
    ) -> tuple[list[Any], Values]:
        """The results and the wanted values. For `first_only`, see `Scan.run_first`."""
        return self._run(self.block, arguments, edits, first_only)

    def _run(
        self, block: Block, arguments: Sequence[Any], edits: Edits, first_only: bool
    ) -> tuple[list[Any], Values]:
        reported: Values = {}

        def edited(slot: int, value: Any) -> Any:
            if slot in edits.added:
                value = value + edits.added[slot]
            if slot in edits.wanted:
                reported[slot] = jnp.asarray(value)
            return edits.given.get(slot, value)

        def apply(step: Step | OpenScan, inputs: list[Any]) -> list[Any]:
            if isinstance(step, OpenScan):
                whole = self._run_scan(step, inputs, edits, first_only)
                reported.update(whole.stacked)
                outputs: Sequence[Any] = [whole.results[i] for i in range(len(step.outputs))]
            else:
                outputs = step.apply(inputs)
            return list(map(edited, step.outputs, outputs))

        values = dict(self.data)
        for slot, value in zip(block.arguments, arguments, strict=True):
            values[slot] = edited(slot, value)
        run_steps(block.steps, values, apply)
        return [jnp.asarray(value) for value in read(block.results, values)], reported

    def _run_scan(
        self, step: OpenScan, inputs: list[Any], edits: Edits, first_only: bool
    ) -> Iteration:
        """Each iteration gets its slice of the edits, and what it reports is stacked."""

        def iterate(arguments: ByPosition, item: tuple[Values, Values], _: None) -> Iteration:
            added, given = item
            in_order = [arguments[position] for position in range(len(inputs))]
            inner_edits = Edits(added, edits.wanted, given)
            results, reported = self._run(step.body, in_order, inner_edits, first_only)
            return Iteration(dict(enumerate(results)), stacked=reported)

        added = {slot: x for slot, x in edits.added.items() if slot in step.slots}
        given = {slot: x for slot, x in edits.given.items() if slot in step.slots}
        if first_only:
            return step.scan.run_first(iterate, dict(enumerate(inputs)), (added, given))
        return step.scan.run(iterate, dict(enumerate(inputs)), (added, given))

    def _open(self, program: Program, lengths: tuple[int, ...]) -> Block:
        if self._opens_checkpoints:
            program = without_checkpoints(program)
        code = program.code
        self.data |= program.data_values()
        self.types |= code.types
        self.lengths |= dict.fromkeys(code.types, lengths)
        steps = tuple(self._open_step(step, lengths) for step in code.steps)
        return Block(code.argument_slots, steps, code.results)

    def _open_step(self, step: Step, lengths: tuple[int, ...]) -> Step | OpenScan:
        scan = Scan.of(step)
        if scan is None or scan.length == 0:
            return step
        has_layer = any(jaxprs.name_of(eqn) in LAYERS for eqn in jaxprs.walk(step.eqn))
        # What passes from one iteration to the next must be real, so that it can be tapped.
        if not has_layer or any(trees.is_complex(self.types[slot]) for slot in step.outputs):
            return step
        first_slot = max(self.types) + 1
        body = self._open(body_of(step.eqn, first_slot), (*lengths, scan.length))
        return OpenScan(*step, scan, body, range(first_slot, max(self.types) + 1))
