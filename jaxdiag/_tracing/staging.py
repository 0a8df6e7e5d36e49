"""Splits a product into the work done once and the work done for every probe."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Binder, Step, Values, binding_with, run_steps, slots_of
from jaxdiag._tracing.program import Code, Program
from jaxdiag._tracing.xla import backends
from jaxdiag._tracing.xla.backends import Traffic

# XLA fuses these into their users. Computed ahead, they would fill memory instead.
_VIEWS = {"broadcast_in_dim", "iota"}
# These gain from a batch of probes, because they then read their matrix once for all of them.
_CONTRACTIONS = {
    *primitives.PRODUCTS,
    *primitives.SPARSE_PRODUCTS,
    *("triangular_solve", "gather", "scatter-add"),
}
# These store nothing of their own, on any backend.
_RELABELINGS = {"reshape", "squeeze", "convert_element_type", *_VIEWS}
_ENTRYWISE = primitives.ENTRYWISE | _RELABELINGS
# A reshape or a concatenation (`jnp.roll`) makes XLA store the arrays around it.
_FUSED_IN_ONE_PASS = (_ENTRYWISE - {"reshape"}) | {"pad", "slice"}
# Above this size, an array that XLA may be able to fuse away (a kernel matrix) is not stored.
_LARGEST_STORED_BYTES = 2**28
# For each entry, in one array of a stencil's coefficients.
_MOST_COEFFICIENTS = 9


def stage(program: Program) -> Matvec:
    """Runs now what does not depend on the argument, and returns the rest as a function.

    XLA leaves a factorization or a network's forward pass inside a loop, where it is repeated.
    """
    code = program.code
    once = [step for step in code.steps if not _is_dependent(code, step)]
    repeated = [s for s in code.steps if _is_dependent(code, s) or _is_cheaper_repeated(code, s)]
    used = {*slots_of(code.results), *(slot for s in repeated for slot in slots_of(s.inputs))}
    kept = used & {slot for step in once for slot in step.outputs}

    def run_once(binder: Binder) -> Values:
        values = program.data_values()
        run_steps(once, values, binding_with(binder))
        return {slot: values[slot] for slot in kept}

    constants = program.data_values() | backends.with_binder(once, run_once)

    def product(vector: PyTree) -> PyTree:
        def run_repeated(binder: Binder) -> PyTree:
            values = constants | program.argument_values((vector,))
            run_steps(repeated, values, binding_with(binder))
            return program.results(values)

        return backends.with_binder(repeated, run_repeated)

    return product


def traffic(code: Code) -> Traffic:
    """Estimates a product's own working set, and the data that a batch of products shares."""
    vector = max(sum(_nbytes(code.types[slot]) for slot in code.argument_slots), 1)
    steps = [step for step in code.steps if _is_dependent(code, step)]
    shared: set[int] = set()
    for step in steps:
        if _contracts(step):
            shared.update(set(slots_of(step.inputs)) - code.dependent_slots)
    fuses = all(step.name in _FUSED_IN_ONE_PASS for step in steps)
    per_probe = vector + working_set(steps)
    return Traffic(vector, per_probe, sum(_nbytes(code.types[slot]) for slot in shared), fuses)


def is_entrywise(code: Code) -> bool:
    """Whether no entry of the result is seen to depend on another of the argument."""
    steps = (step for step in code.steps if _is_dependent(code, step))
    sources = code.ancestry(code.argument_slots)
    for leaf, atom in enumerate(code.results):
        if isinstance(atom, int) and sources[atom] not in (0, 1 << leaf):
            return False
    return all(_acts_entrywise(step.eqn) for step in steps)


def may_be_stencil(code: Code) -> bool:
    """Whether the product holds no matrix, data set or list of edges, and hides nothing.

    What is left is made of shifts, convolutions and transforms, which tend to couple entries that
    lie close together in the argument. This is a hint: only efficiency may depend on it.
    """
    size = sum(math.prod(code.types[slot].shape) for slot in code.argument_slots)

    def is_small(aval: Any) -> bool:
        if jaxprs.is_array(aval) and jnp.issubdtype(aval.dtype, jnp.integer):
            return math.prod(aval.shape) <= size // 2
        return math.prod(aval.shape) <= _MOST_COEFFICIENTS * size

    def is_local(eqn: jaxprs.Equation) -> bool:
        if eqn.primitive.name != "dot_general":
            return "callback" not in eqn.primitive.name
        # A Krylov method multiplies its basis by a vector, but never two matrices, or a full one.
        shapes = [aval.shape for aval in jaxprs.types_of(eqn.invars)]
        return min(map(len, shapes)) < 2 and max(map(math.prod, shapes)) < size**2

    products = (step for step in code.steps if step.eqn.primitive.name == "dot_general")
    fixed = {slot for step in products for slot in slots_of(step.inputs)} - code.dependent_slots
    if any(len(code.types[slot].shape) > 1 for slot in fixed):
        return False
    holds_little = all(is_small(code.types[slot]) for slot in code.data_slots)
    return holds_little and all(map(is_local, code.equations))


def _acts_entrywise(eqn: jaxprs.Equation) -> bool:
    return jaxprs.name_of(eqn) in _ENTRYWISE and jaxprs.keeps_order(eqn)


def working_set(steps: Iterable[Step]) -> int:
    """The bytes that `steps` write."""
    equations = (eqn for step in steps for eqn in jaxprs.walk(step.eqn))
    stored = (eqn for eqn in equations if jaxprs.name_of(eqn) not in _RELABELINGS)
    return sum(_nbytes(var.aval) for eqn in stored for var in eqn.outvars)


def _is_dependent(code: Code, step: Step) -> bool:
    return jaxprs.touches_state(step.eqn) or not code.dependent_slots.isdisjoint(step.outputs)


def _is_cheaper_repeated(code: Code, step: Step) -> bool:
    if step.eqn.primitive.name in _VIEWS:
        return True
    is_large = sum(_nbytes(code.types[slot]) for slot in step.outputs) > _LARGEST_STORED_BYTES
    return is_large and step.eqn.primitive.name in _ENTRYWISE | {"reduce_sum"}


def _contracts(step: Step) -> bool:
    return any(eqn.primitive.name in _CONTRACTIONS for eqn in jaxprs.walk(step.eqn))


def _nbytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if jaxprs.is_array(aval) else 0
