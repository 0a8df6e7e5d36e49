"""A traced function, split into its code and the arrays that it captured.

`jit` keys its cache on a function's identity: a fresh closure compiles again, and an old one
keeps the values it first saw. A `Program` is a pytree instead. Its arrays are leaves and its
code compares by structure, so `jit` compiles once for each computation and never goes stale.
"""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import evaluation, fingerprint, jaxprs, snapshots
from jaxdiag._tracing.evaluation import Atom, Binder, Step, Values, read, slots_of

# What JAX raises where a function needs the value of a traced array: many kinds of these two.
NEEDS_VALUES = (TypeError, IndexError)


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
    # For the outputs of inlined steps: the calls that they lay in, from the outermost on.
    callers: dict[int, tuple[jaxprs.Equation, ...]]
    # False where the code will not be differentiated, so that rules for that do not matter.
    differentiable: bool = True

    @functools.cached_property
    def equations(self) -> tuple[jaxprs.Equation, ...]:
        """Every equation, the nested ones too."""
        return tuple(eqn for step in self.steps for eqn in jaxprs.walk(step.eqn))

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
        return any(jaxprs.name_of(eqn) == "checkpoint" for eqn in self.equations)

    @property
    def communicates(self) -> bool:
        """Whether anything that depends on the arguments passes between devices or replicas."""
        for step in self.steps:
            is_dependent = not self.dependent_slots.isdisjoint(slots_of(step.inputs))
            if is_dependent and any(map(jaxprs.is_collective, jaxprs.walk(step.eqn))):
                return True
        return False

    @property
    def touches_state(self) -> bool:
        """Whether it uses a reference or has an effect, such as a callback's."""
        return any(map(jaxprs.touches_state, self.equations))

    @functools.cached_property
    def without_rules(self) -> "Code":
        return dataclasses.replace(self, differentiable=False)

    def type_of(self, atom: Atom) -> Any:
        if isinstance(atom, int):
            return self.types[atom]
        return atom.aval

    def specs(self, atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
        return [trees.spec_of_type(aval, aval.dtype) for aval in map(self.type_of, atoms)]

    def ancestry(self, sources: Sequence[int]) -> dict[int, int]:
        return ancestry(self.steps, sources)

    @functools.cached_property
    def _key(self) -> Hashable:
        def name(atom: Atom) -> Hashable:
            if isinstance(atom, int):
                return atom
            return fingerprint.of_literal(atom)

        rules: list[Hashable] = []
        steps = [
            (fingerprint.of_equation(eqn, rules), *map(name, inputs), outputs)
            for eqn, inputs, outputs in self.steps
        ]
        if not self.differentiable:
            rules.clear()
        inputs = tuple((s, self.types[s]) for s in (*self.data_slots, *self.argument_slots))
        results = tuple(map(name, self.results))
        return self.argument_tree, self.result_tree, inputs, *steps, results, *rules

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


def ancestry(
    steps: Iterable[Any], sources: Sequence[int], enter: Callable[..., None] | None = None
) -> dict[int, int]:
    """For each slot, which of `sources` it may be computed from, as the bits of an int.

    `enter(step, bits)` may add the slots inside a step, whose own steps then follow it.
    """
    bits = collections.defaultdict(int, {slot: 1 << i for i, slot in enumerate(sources)})
    bits_in_state = 0
    for step in steps:
        union = 0
        for slot in slots_of(step.inputs):
            union |= bits[slot]
        if jaxprs.touches_state(step.eqn):
            bits_in_state |= union
            union = bits_in_state
        bits.update(dict.fromkeys(step.outputs, union))
        if enter is not None:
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

    def __call__(self, *args: PyTree, binder: Binder = evaluation.bind) -> PyTree:
        values = self.data_values() | self.argument_values(args)
        evaluation.run_steps(self.code.steps, values, evaluation.binding_with(binder))
        return self.results(values)

    def data_values(self) -> Values:
        return dict(zip(self.code.data_slots, self.data, strict=True))

    def argument_values(self, args: tuple[PyTree, ...]) -> Values:
        leaves = self.code.argument_tree.flatten_up_to(args)
        return dict(zip(self.code.argument_slots, leaves, strict=True))

    def results(self, values: Values) -> PyTree:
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


def trace(fn: Callable[..., PyTree], *specs: PyTree) -> Program:
    """Traces `fn` with the values that it captures now."""
    jaxpr, result = _make_jaxpr(fn, specs)
    program = _Builder(0).build(jaxpr, jax.tree.structure(specs), jax.tree.structure(result))
    if any(map(jaxprs.hides_its_effect, program.code.equations)):
        raise NotImplementedError(
            "The function writes to a reference by an operation that jax.jit may drop, so it could "
            "give wrong numbers when compiled. If the flag jax_scan3 is on, turn it off."
        )
    return program


def body_of(eqn: jaxprs.Equation, first_slot: int = 0) -> Program:
    """The one body of a scan or a call, as a program from arrays to a list of arrays."""
    (jaxpr,) = jaxprs.bodies(eqn)
    body, _ = jaxprs.unpack(jaxpr)
    argument_tree = jax.tree.structure((0,) * len(body.invars))
    result_tree = jax.tree.structure([0] * len(body.outvars))
    return _Builder(first_slot).build(jaxpr, argument_tree, result_tree)


def pruned(program: Program) -> Program:
    """`program` without the steps that neither its results nor its arguments have a part in."""
    code = program.code
    if code.has_references:
        return program
    from_arguments = code.ancestry(code.argument_slots)
    needed, steps = set(slots_of(code.results)), []
    for step in reversed(code.steps):
        # An effect such as a check or a print is kept if it looks at the arguments.
        reports = step.eqn.effects and any(from_arguments[s] for s in slots_of(step.inputs))
        if reports or not needed.isdisjoint(step.outputs):
            needed.update(slots_of(step.inputs))
            steps.append(step)
    return Program(program.data, dataclasses.replace(code, steps=tuple(reversed(steps))))


class _Builder:
    """Turns a jaxpr into a program: numbers its values, and inlines its `jit` calls."""

    def __init__(self, first_slot: int) -> None:
        self._first_slot = first_slot
        self._types: dict[int, Any] = {}
        self._steps: list[Step] = []
        self._callers: dict[int, tuple[jaxprs.Equation, ...]] = {}
        # The slot and the value of each captured array, by its identity.
        self._data: dict[int, tuple[int, Any]] = {}
        self._copied_bodies: dict[int, Any] = {}

    def build(self, jaxpr: Any, argument_tree: Any, result_tree: Any) -> Program:
        body, _ = jaxprs.unpack(jaxpr)
        argument_slots = tuple(map(self._new_slot, body.invars))
        results = self._inline(jaxpr, argument_slots, ())
        code = Code(
            steps=tuple(self._steps),
            data_slots=tuple(slot for slot, _ in self._data.values()),
            argument_slots=argument_slots,
            results=results,
            types=self._types,
            argument_tree=argument_tree,
            result_tree=result_tree,
            callers=self._callers,
        )
        return Program(tuple(snapshots.of_data(value) for _, value in self._data.values()), code)

    def _new_slot(self, var: Any) -> int:
        slot = self._first_slot + len(self._types)
        self._types[slot] = var.aval
        return slot

    def _inline(
        self, jaxpr: Any, arguments: Sequence[Atom], callers: tuple[jaxprs.Equation, ...]
    ) -> tuple[Atom, ...]:
        """Adds the jaxpr's steps, and returns its results."""
        body, consts = jaxprs.unpack(jaxpr)
        atoms = dict(zip(body.invars, arguments, strict=True))
        for var, value in zip(body.constvars, consts, strict=True):
            if id(value) not in self._data:
                self._data[id(value)] = self._new_slot(var), value
            atoms[var] = self._data[id(value)][0]

        def atom_of(var: Any) -> Atom:
            if isinstance(var, jaxprs.Literal):
                return snapshots.of_atom(var)
            return atoms[var]

        for eqn in body.eqns:
            inputs = tuple(map(atom_of, eqn.invars))
            callee = jaxprs.plain_call_body(eqn)
            if callee is None:
                outputs: Sequence[Atom] = self._add_step(eqn, inputs, callers)
            else:
                outputs = self._inline(callee, inputs, (*callers, eqn))
            atoms.update(zip(eqn.outvars, outputs, strict=True))
        return tuple(map(atom_of, body.outvars))

    def _add_step(
        self, eqn: jaxprs.Equation, inputs: tuple[Atom, ...], callers: tuple[jaxprs.Equation, ...]
    ) -> tuple[int, ...]:
        outputs = tuple(map(self._new_slot, eqn.outvars))
        self._steps.append(Step(snapshots.of_bodies(eqn, self._copied_bodies), inputs, outputs))
        if callers:
            self._callers.update(dict.fromkeys(outputs, callers))
        return outputs


def _make_jaxpr(fn: Callable[..., PyTree], specs: Sequence[PyTree]) -> tuple[Any, PyTree]:
    def with_known_values(*args: PyTree) -> PyTree:
        with jax.ensure_compile_time_eval():
            return fn(*args)

    # Outside `jit`, arithmetic on a captured array may give a shape or a mask.
    with contextlib.suppress(*NEEDS_VALUES):
        # The fresh lambda keeps JAX from answering with an earlier trace of `fn`.
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*specs)
    return jax.make_jaxpr(with_known_values, return_shape=True)(*specs)
