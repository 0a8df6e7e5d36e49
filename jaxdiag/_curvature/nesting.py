"""A model's program with its scans over layers opened, so that values inside them have slots.

Such a slot stands for a stack, with the value of every iteration. The scans still run as scans.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._curvature.dataflow import Values
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.program import Atom, Program, Step, read, trace_body

LAYERS = {"dot_general", "conv_general_dilated", "gather"}


class Scan(NamedTuple):
    eqn: jaxprs.Equation
    inputs: tuple[Atom, ...]
    outputs: tuple[int, ...]
    arguments: tuple[int, ...]
    steps: "tuple[Step | Scan, ...]"
    results: tuple[Atom, ...]
    num_consts: int
    num_carries: int
    # All slots inside it.
    slots: range

    @property
    def first_sliced(self) -> int:
        return self.num_consts + self.num_carries


class Edits(NamedTuple):
    """A slot's value gets `added` to it, is reported if `wanted`, and gives way to `given`."""

    added: Values
    wanted: Collection[int]
    given: Values


class Nest:
    def __init__(self, program: Program) -> None:
        self.code, self._data = program.code, program.data_values()
        # The type of one iteration's value, and the lengths of the scans around it.
        self.types = dict(self.code.types)
        self.lengths: dict[int, tuple[int, ...]] = dict.fromkeys(self.types, ())
        self.steps = self._open(self.code.steps, ())

    @property
    def constants(self) -> Collection[int]:
        return self._data

    def spec(self, slot: int) -> jax.ShapeDtypeStruct:
        spec, lengths = trees.spec(trees.spec_of_type(self.types[slot])), self.lengths[slot]
        return jax.eval_shape(lambda x: jax.lax.broadcast(x, lengths), spec) if lengths else spec

    def walk(self, steps: Sequence[Step | Scan] | None = None) -> Iterator[Step | Scan]:
        for step in self.steps if steps is None else steps:
            yield step
            yield from self.walk(step.steps) if isinstance(step, Scan) else ()

    def run(
        self, arguments: Sequence[Any], edits: Edits, once: bool = False
    ) -> tuple[list[Any], Values]:
        """The results and the wanted values.

        With `once`, a scan's first iteration stands for all. That shows what depends on what.
        """
        code = self.code
        return self._run(code.argument_slots, arguments, self.steps, code.results, edits, once)

    def _run(
        self,
        slots: Sequence[int],
        arguments: Sequence[Any],
        steps: Sequence[Step | Scan],
        results: Sequence[Atom],
        edits: Edits,
        once: bool,
    ) -> tuple[list[Any], Values]:
        values, seen = dict(self._data), {}

        def store(slots: Sequence[int], made: Sequence[Any]) -> None:
            for slot, value in zip(slots, made, strict=True):
                value = value + edits.added[slot] if slot in edits.added else value
                if slot in edits.wanted:
                    seen[slot] = jnp.asarray(value)
                values[slot] = edits.given.get(slot, value)

        store(slots, arguments)
        for step in steps:
            inputs = read(step.inputs, values)
            if isinstance(step, Scan):
                made, inner = self._scan(step, inputs, edits, once)
                seen |= inner
            else:
                made = jaxprs.bind(step.eqn, inputs)
            store(step.outputs, made)
        return [jnp.asarray(value) for value in read(results, values)], seen

    def _scan(
        self, scan: Scan, inputs: list[Any], edits: Edits, once: bool
    ) -> tuple[Sequence[Any], Values]:
        inputs, params = list(map(jnp.asarray, inputs)), scan.eqn.params
        consts, start = inputs[: scan.num_consts], inputs[scan.num_consts : scan.first_sliced]
        own = [
            {s: x for s, x in values.items() if s in scan.slots}
            for values in (edits.added, edits.given)
        ]
        sliced = inputs[scan.first_sliced :], *own

        def body(carries: list[Any], item: Any) -> tuple[list[Any], Any]:
            arguments, inner = [*consts, *carries, *item[0]], Edits(item[1], edits.wanted, item[2])
            results, seen = self._run(
                scan.arguments, arguments, scan.steps, scan.results, inner, once
            )
            return results[: scan.num_carries], (results[scan.num_carries :], seen)

        if once:
            carries, first = body(start, trees.take(sliced, 0))
            stacked, seen = jax.tree.map(lambda x: jax.lax.broadcast(x, (params["length"],)), first)
        else:
            options = jaxprs.scan_options(scan.eqn)
            carries, (stacked, seen) = jax.lax.scan(body, start, sliced, **options)
        return [*carries, *stacked], seen

    def _open(self, steps: Sequence[Step], lengths: tuple[int, ...]) -> tuple[Step | Scan, ...]:
        return tuple(self._opened(step, lengths) for step in steps)

    def _opened(self, step: Step, lengths: tuple[int, ...]) -> Step | Scan:
        eqn, counts = step.eqn, jaxprs.scan_counts(step.eqn)
        has_layer = any(inner.primitive.name in LAYERS for inner in jaxprs.walk(eqn))
        # What passes from one iteration to the next must be real, so that it can be tapped.
        if not (counts and has_layer and eqn.params["length"]) or any(
            trees.is_complex(self.types[s]) for s in step.outputs
        ):
            return step
        jaxpr, first = eqn.params["jaxpr"], max(self.types) + 1
        body = trace_body(jaxpr, first)
        code, lengths = body.code, (*lengths, eqn.params["length"])
        self._data |= body.data_values()
        self.types |= code.types
        self.lengths |= dict.fromkeys(code.types, lengths)
        steps = self._open(code.steps, lengths)
        slots = range(first, max(self.types) + 1)
        return Scan(*step, code.argument_slots, steps, code.results, *counts, slots)
