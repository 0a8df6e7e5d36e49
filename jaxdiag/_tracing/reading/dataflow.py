"""A program as a graph of values: what depends on what, and any part of it as a function.

A value is *moving* if it has a derivative in the sources under discussion, which are usually the
parameters. A value that depends on them only through `stop_gradient`, a comparison or an integer
is not moving: to a derivative, it is data.
"""

import collections
import itertools
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._tracing import fingerprint, jaxprs, primitives
from jaxdiag._tracing.evaluation import Atom, Call, Step, Values, read, run_steps, slots_of
from jaxdiag._tracing.program import Program, body_of
from jaxdiag._tracing.reading.checkpoints import renamed, without_checkpoints

_ALWAYS_LINEAR = primitives.REARRANGEMENTS.union(
    primitives.ENTRYWISE_LINEAR, {"reduce_sum", "cumsum", "scatter-add", "scatter-sub"}
)
_LINEAR_IN_EITHER = primitives.PRODUCTS | primitives.SPARSE_PRODUCTS | {"mul"}


class Dataflow:
    """The steps of a program. A slice that the program takes twice is one value here.

    `derive` adds values of our own to the graph. They are computed only if they are asked for.
    """

    def __init__(self, program: Program, *, opens_checkpoints: bool = False) -> None:
        if opens_checkpoints:
            program = without_checkpoints(program)
        self.code, self.data = program.code, program.data_values()
        self.arguments = self.code.argument_slots
        self.steps, self.results = _without_repeated_slices(self.code.steps, self.code.results)
        self.producers = {slot: step for step in self.steps for slot in step.outputs}

        self._opens_checkpoints = opens_checkpoints
        self._bodies: dict[int, Dataflow] = {}
        self._new_slots = itertools.count(max(self.code.types, default=0) + 1)
        # The program's steps and then the derived ones, with the place of each slot's among them.
        self._all_steps: list[Any] = list(self.steps)
        self._places = {slot: i for i, step in enumerate(self.steps) for slot in step.outputs}

    def type_of(self, atom: Atom) -> Any:
        return self.code.type_of(atom)

    def shape(self, atom: Atom) -> tuple[int, ...]:
        return self.type_of(atom).shape

    def size(self, atom: Atom) -> int:
        return self.type_of(atom).size

    def is_real(self, atom: Atom) -> bool:
        return is_real(self.type_of(atom))

    def body(self, step: Step) -> "Dataflow":
        """The graph of the one body of a scan or a call."""
        key = id(step.eqn)
        if key not in self._bodies:
            body = body_of(step.eqn)
            self._bodies[key] = Dataflow(body, opens_checkpoints=self._opens_checkpoints)
        return self._bodies[key]

    def steps_for(self, wanted: Iterable[Atom], given: Container[int] = ()) -> list[Any]:
        """The steps that compute `wanted` from `given`, the arguments and the data, in order."""
        places: set[int] = set()
        pending = slots_of(wanted)
        while pending:
            slot = pending.pop()
            place = self._places.get(slot)
            if place is not None and place not in places and slot not in given:
                places.add(place)
                pending += slots_of(self._all_steps[place].inputs)
        return [self._all_steps[place] for place in sorted(places)]

    def descendants(self, sources: Iterable[int], steps: Iterable[Any] | None = None) -> set[int]:
        """`sources`, and all that `steps` compute from them. By default these are all steps."""
        reached = set(sources)
        for step in self.steps if steps is None else steps:
            if not reached.isdisjoint(slots_of(step.inputs)):
                reached.update(step.outputs)
        return reached

    def moving(self, sources: Iterable[int], steps: Iterable[Step] | None = None) -> set[int]:
        """`sources`, and those of their `descendants` that have a derivative in them."""
        moving = set(sources)
        for step in self.steps if steps is None else steps:
            if moving_inputs(step, moving):
                moving.update(self.differentiable_outputs(step))
        return moving

    @property
    def hides_a_dependence(self) -> bool:
        """Whether some value depends on the arguments, and yet has no derivative in them."""
        return self.moving(self.arguments) != self.descendants(self.arguments)

    def differentiable_outputs(self, step: Step) -> list[int]:
        if step.name == "stop_gradient":
            return []
        return [s for s in step.outputs if jnp.issubdtype(self.type_of(s).dtype, jnp.inexact)]

    def arguments_where(self, flags: Iterable[bool]) -> list[int]:
        return list(itertools.compress(self.arguments, flags))

    def new_slot(self) -> int:
        """A slot for a value that will be given from outside."""
        return next(self._new_slots)

    def derive(self, fn: Callable[..., Any], *inputs: Atom) -> int:
        """The slot of a new value, which is `fn` of the values of `inputs`."""
        (slot,) = self.derive_several(lambda arrays: [fn(*arrays)], inputs, 1)
        return slot

    def derive_several(
        self, fn: Callable[[Sequence[Any]], Sequence[Any]], inputs: Sequence[Atom], count: int
    ) -> tuple[int, ...]:
        """The same for a function from a list of arrays to `count` of them."""
        outputs = tuple(self.new_slot() for _ in range(count))
        self._places.update(dict.fromkeys(outputs, len(self._all_steps)))
        self._all_steps.append(Call(fn, tuple(inputs), outputs))
        return outputs

    def values_for(self, wanted: Iterable[Atom], given: Mapping[int, Any]) -> Values:
        """`given`, the data, and every value on the way from them to `wanted`."""
        values = self.data | dict(given)
        _run_around(self.steps_for(wanted, given), values, given)
        return values

    def evaluate(self, wanted: Sequence[Atom], given: Mapping[int, Any]) -> list[jax.Array]:
        """`given` holds the arguments that are needed, and any values that are known already."""
        return self._results(self.steps_for(wanted, given), wanted, given, self.data)

    def recompute(self, wanted: Sequence[Atom], varied: Values, values: Values) -> list[jax.Array]:
        """`wanted` as a function of `varied`, to be differentiated at the point of `values`.

        Only the steps with a derivative in `varied` run again. All else is read from `values`.
        """
        return self._results(self.steps_between(varied, wanted), wanted, varied, values)

    def steps_between(self, sources: Iterable[int], wanted: Iterable[Atom]) -> list[Step]:
        """The steps through which `wanted` has a derivative in `sources`."""
        sources = set(sources)
        steps = self.steps_for(wanted, sources)
        moving = self.moving(sources, steps)
        needed, between = set(slots_of(wanted)), []
        for step in reversed(steps):
            if any(s in needed and s in moving and s not in sources for s in step.outputs):
                needed.update(moving_inputs(step, moving))
                between.append(step)
        return between[::-1]

    def known_value(self, atom: Atom) -> np.ndarray | None:
        """The value now, while the program is traced, unless it depends on traced arrays."""
        inputs = [x for step in self.steps_for([atom]) for x in step.inputs]
        for slot in slots_of([atom, *inputs]):
            if slot not in self._places and (
                slot not in self.data or trees.is_traced(self.data[slot])
            ):
                return None
        with jax.ensure_compile_time_eval():
            (value,) = self.evaluate([atom], {})
        if trees.is_traced(value):
            return None
        return np.asarray(value)

    def _results(
        self, steps: list[Any], wanted: Sequence[Atom], given: Mapping[int, Any], rest: Values
    ) -> list[jax.Array]:
        values: Any = collections.ChainMap({}, given, rest)  # type: ignore[arg-type]
        _run_around(steps, values, given)
        return [jnp.asarray(value) for value in read(wanted, values)]


def _run_around(steps: Iterable[Any], values: Values, given: Mapping[int, Any]) -> None:
    """Runs `steps`. One with several outputs leaves those that are `given` as they are."""

    def apply(step: Any, inputs: list[Any]) -> list[Any]:
        outputs = zip(step.outputs, step.apply(inputs), strict=True)
        return [given.get(slot, value) for slot, value in outputs]

    run_steps(steps, values, apply)


def _without_repeated_slices(
    steps: Iterable[Step], results: Iterable[Atom]
) -> tuple[list[Step], tuple[Atom, ...]]:
    kept = []
    aliases: dict[int, Atom] = {}
    first_outputs: dict[Any, tuple[int, ...]] = {}
    for step in steps:
        step = step._replace(inputs=renamed(step.inputs, aliases))
        if step.name in primitives.REARRANGEMENTS:
            inputs = [x if isinstance(x, int) else fingerprint.of_literal(x) for x in step.inputs]
            key = fingerprint.of_equation(step.eqn, []), *inputs
            if key in first_outputs:
                aliases.update(zip(step.outputs, first_outputs[key], strict=True))
                continue
            first_outputs[key] = step.outputs
        kept.append(step)
    return kept, renamed(results, aliases)


def is_real(aval: Any) -> bool:
    return jaxprs.is_array(aval) and jnp.issubdtype(aval.dtype, jnp.floating)


def is_moving(atom: Atom, moving: Container[int]) -> bool:
    return isinstance(atom, int) and atom in moving


def moving_flags(step: Step, moving: Container[int]) -> list[bool]:
    """Whether each of the step's inputs is moving."""
    return [is_moving(atom, moving) for atom in step.inputs]


def moving_inputs(step: Step, moving: Container[int]) -> list[int]:
    return [slot for slot in slots_of(step.inputs) if slot in moving]


def is_linear(step: Step, moving: Container[int]) -> bool:
    """Whether the step is linear in those of its inputs that are `moving`, taken together."""
    if step.name in _LINEAR_IN_EITHER:
        return sum(moving_flags(step, moving)) <= 1
    if step.name == "div":
        return not is_moving(step.inputs[1], moving)
    # The others' inputs that choose entries are integers, which never move.
    return step.name in _ALWAYS_LINEAR or step.name in ("gather", "select_n")
