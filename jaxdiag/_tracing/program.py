"""A traced function, split into its code and the arrays that it captured.

`jit` keys its cache on a function's identity: a fresh closure compiles again, and an old one
keeps the values it first saw. A `Program` is a pytree instead. Its arrays are leaves and its
code compares by structure, so `jit` compiles once for each computation and never goes stale.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import fingerprint, jaxprs, snapshots

# A value is named by the number of its slot, unless it is a literal.
Atom = int | jaxprs.Literal
# What JAX raises where a function needs the value of a traced array: many kinds of these two.
NEEDS_VALUES = (TypeError, IndexError)


class Step(NamedTuple):
    eqn: jaxprs.Equation
    inputs: tuple[Atom, ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A jaxpr as a flat list of steps, with nested `jit` calls inlined."""

    steps: tuple[Step, ...]
    data_slots: tuple[int, ...]
    argument_slots: tuple[int, ...]
    results: tuple[Atom, ...]
    types: dict[int, Any]
    argument_tree: Any
    result_tree: Any
    # False where the code will not be differentiated, so that rules for that do not matter.
    differentiable: bool = True

    @functools.cached_property
    def dependent_slots(self) -> frozenset[int]:
        """The slots whose values change with the arguments, or may change with anything else."""
        slots = set(self.argument_slots)
        for step in self.steps:
            if jaxprs.touches_state(step.eqn) or not slots.isdisjoint(slots_of(step.inputs)):
                slots.update(step.outputs)
        return frozenset(slots)

    @property
    def is_constant(self) -> bool:
        return self.dependent_slots.isdisjoint(slots_of(self.results))

    @property
    def has_references(self) -> bool:
        variables = (var for eqn in self.equations for var in (*eqn.invars, *eqn.outvars))
        return not all(jaxprs.is_array(var.aval) for var in variables)

    @property
    def has_checkpoint(self) -> bool:
        return any(eqn.primitive.name in jaxprs.CHECKPOINTS for eqn in self.equations)

    @property
    def communicates(self) -> bool:
        """Whether anything that depends on the arguments passes between devices or replicas."""
        steps = (
            step
            for step in self.steps
            if not self.dependent_slots.isdisjoint(slots_of(step.inputs))
        )
        return any(jaxprs.is_collective(eqn) for step in steps for eqn in jaxprs.walk(step.eqn))

    @property
    def touches_state(self) -> bool:
        """Whether it uses a reference or has an effect, such as a callback's."""
        return any(map(jaxprs.touches_state, self.equations))

    @functools.cached_property
    def without_rules(self) -> "Code":
        return dataclasses.replace(self, differentiable=False)

    @functools.cached_property
    def _key(self) -> Hashable:
        def name(atom: Atom) -> Hashable:
            return atom if isinstance(atom, int) else fingerprint.of_literal(atom)

        rules: list[Hashable] = []
        steps = []
        for eqn, inputs, outputs in self.steps:
            key = fingerprint.of_equation(eqn, rules if self.differentiable else [])
            steps.append((key, *map(name, inputs), outputs))
        inputs_key = tuple((s, self.types[s]) for s in (*self.data_slots, *self.argument_slots))
        results = tuple(map(name, self.results))
        return self.argument_tree, self.result_tree, inputs_key, *steps, results, *rules

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)

    def __deepcopy__(self, _: Any) -> "Code":
        return self

    def __repr__(self) -> str:
        return f"Code({len(self.steps)} steps)"

    def specs(self, atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
        avals: list[Any] = [self.types[a] if isinstance(a, int) else a.aval for a in atoms]
        return [trees.spec_of_type(aval, aval.dtype) for aval in avals]

    @functools.cached_property
    def equations(self) -> tuple[jaxprs.Equation, ...]:
        """Every equation, the nested ones too."""
        return tuple(eqn for step in self.steps for eqn in jaxprs.walk(step.eqn))

    def ancestry(self, sources: Sequence[int]) -> dict[int, int]:
        return ancestry(self.steps, sources)


def ancestry(
    steps: Iterable[Any], sources: Sequence[int], enter: Callable[..., None] | None = None
) -> dict[int, int]:
    """For each slot, which of `sources` it may be computed from, as the bits of an int.

    `enter(step, bits)` may add the slots inside a step, whose own steps then follow it.
    """
    bits = collections.defaultdict(int, {slot: 1 << i for i, slot in enumerate(sources)})
    in_state = 0
    for step in steps:
        union = functools.reduce(operator.or_, (bits[slot] for slot in slots_of(step.inputs)), 0)
        if jaxprs.touches_state(step.eqn):
            union = in_state = in_state | union
        bits.update(dict.fromkeys(step.outputs, union))
        if enter:
            enter(step, bits)
    return bits


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A callable pytree, whose leaves are the arrays that the traced function captured."""

    data: tuple[jax.Array, ...]
    code: Code = dataclasses.field(metadata={"static": True})

    @property
    def argument_specs(self) -> tuple[PyTree, ...]:
        return self.code.argument_tree.unflatten(self.code.specs(self.code.argument_slots))

    @property
    def result_specs(self) -> PyTree:
        return self.code.result_tree.unflatten(self.code.specs(self.code.results))

    def __call__(self, *args: PyTree, binder: jaxprs.Binder = jaxprs.bind) -> PyTree:
        return self.results(self.values(self.code.steps, self.data_values(), args, binder))

    def data_values(self) -> dict[int, Any]:
        return dict(zip(self.code.data_slots, self.data, strict=True))

    def values(
        self,
        steps: Iterable[Step],
        known: dict[int, Any],
        args: tuple[PyTree, ...],
        binder: jaxprs.Binder,
    ) -> dict[int, Any]:
        """Every slot's value, from the values already `known` and the `steps` still to run."""
        leaves = self.code.argument_tree.flatten_up_to(args)
        arguments = dict(zip(self.code.argument_slots, leaves, strict=True))
        return run_steps(steps, known | arguments, binder)

    def results(self, values: dict[int, Any]) -> PyTree:
        results = [jnp.asarray(value) for value in read(self.code.results, values)]
        return self.code.result_tree.unflatten(results)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """A pytree of programs, which holds an array once however many of them read it.

    So a gradient with respect to the array is whole, and a change to it reaches every program.
    """

    data: tuple[jax.Array, ...]
    structure: Any = dataclasses.field(metadata={"static": True})
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, programs: PyTree) -> "Bundle":
        leaves, structure = trees.flatten(programs)
        distinct = {id(leaf): leaf for leaf in leaves}
        places = {identity: place for place, identity in enumerate(distinct)}
        return cls(tuple(distinct.values()), structure, tuple(places[id(x)] for x in leaves))

    def open(self) -> PyTree:
        return self.structure.unflatten([self.data[place] for place in self.places])


def trace(fn: Callable[..., PyTree], *specs: PyTree, first_slot: int = 0) -> Program:
    """Traces `fn` with the values that it captures now."""
    jaxpr, result = _make_jaxpr(fn, specs)
    numbers = itertools.count(first_slot)
    types: dict[int, Any] = {}
    data: dict[int, tuple[int, Any]] = {}
    steps: list[Step] = []
    copies: dict[int, Any] = {}

    def new_slot(var: Any) -> int:
        types[slot := next(numbers)] = var.aval
        return slot

    def inline(jaxpr: Any, arguments: Sequence[Atom]) -> list[Atom]:
        body, consts = jaxprs.unpack(jaxpr)
        atoms = dict(zip(body.invars, arguments, strict=True))
        for var, value in zip(body.constvars, consts, strict=True):
            if id(value) not in data:
                data[id(value)] = new_slot(var), value
            atoms[var] = data[id(value)][0]

        def rename(variables: Sequence[Any]) -> list[Atom]:
            return [
                snapshots.of_atom(v) if isinstance(v, jaxprs.Literal) else atoms[v]
                for v in variables
            ]

        for eqn in body.eqns:
            outputs: Sequence[Any]
            if (callee := jaxprs.plain_call_body(eqn)) is not None:
                outputs = inline(callee, rename(eqn.invars))
            else:
                outputs = tuple(map(new_slot, eqn.outvars))
                steps.append(
                    Step(snapshots.of_bodies(eqn, copies), tuple(rename(eqn.invars)), outputs)
                )
            atoms.update(zip(eqn.outvars, outputs, strict=True))
        return rename(body.outvars)

    argument_slots = tuple(map(new_slot, jaxpr.jaxpr.invars))
    results = tuple(inline(jaxpr, argument_slots))
    code = Code(
        steps=tuple(steps),
        data_slots=tuple(slot for slot, _ in data.values()),
        argument_slots=argument_slots,
        results=results,
        types=types,
        argument_tree=jax.tree.structure(specs),
        result_tree=jax.tree.structure(result),
    )
    if any(map(jaxprs.hides_its_effect, code.equations)):
        raise NotImplementedError(
            "The function writes to a reference by an operation that jax.jit may drop, so it could "
            "give wrong numbers when compiled. If the flag jax_scan3 is on, turn it off."
        )
    return Program(tuple(snapshots.of_data(value) for _, value in data.values()), code)


def trace_body(jaxpr: Any, first_slot: int = 0) -> Program:
    """The body of a scan or a call, as a program of its own."""
    specs = [trees.spec_of_type(var.aval) for var in jaxprs.unpack(jaxpr)[0].invars]
    return trace(lambda *args: jaxprs.evaluate(jaxpr, args), *specs, first_slot=first_slot)


def pruned(program: Program) -> Program:
    """`program` without the steps that neither its results nor its arguments have a part in."""
    code = program.code
    if code.has_references:
        return program
    needed, steps, moved = set(slots_of(code.results)), [], code.ancestry(code.argument_slots)
    for step in reversed(code.steps):
        reports = step.eqn.effects and any(moved[slot] for slot in slots_of(step.inputs))
        if reports or not needed.isdisjoint(step.outputs):
            needed.update(slots_of(step.inputs))
            steps.append(step)
    return Program(program.data, dataclasses.replace(code, steps=tuple(reversed(steps))))


def run_steps(
    steps: Iterable[Step], known: dict[int, Any], binder: jaxprs.Binder
) -> dict[int, Any]:
    values = dict(known)
    for eqn, inputs, outputs in steps:
        values.update(zip(outputs, binder(eqn, read(inputs, values)), strict=True))
    return values


def read(atoms: Iterable[Atom], values: dict[int, Any]) -> list[Any]:
    return [values[atom] if isinstance(atom, int) else atom.val for atom in atoms]


def slots_of(atoms: Iterable[Atom]) -> list[int]:
    return [atom for atom in atoms if isinstance(atom, int)]


def _make_jaxpr(fn: Callable[..., PyTree], specs: Sequence[PyTree]) -> tuple[Any, PyTree]:
    def with_known_values(*args: PyTree) -> PyTree:
        with jax.ensure_compile_time_eval():
            return fn(*args)

    # Outside `jit`, arithmetic on a captured array may give a shape or a mask.
    with contextlib.suppress(*NEEDS_VALUES):
        # The fresh lambda keeps JAX from answering with an earlier trace of `fn`.
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*specs)
    return jax.make_jaxpr(with_known_values, return_shape=True)(*specs)
