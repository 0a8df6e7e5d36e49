"""Runs a linear program on a vector some of whose leaves are zero, without their products.

XLA multiplies by zeros as by any numbers, since the other factor might be infinite.
"""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import primitives
from jaxdiag._tracing.evaluation import Binder, Step, run_steps
from jaxdiag._tracing.program import Program

_ZERO_IF_ANY_INPUT_IS = primitives.PRODUCTS | primitives.SPARSE_PRODUCTS | {"mul"}
_ZERO_IF_FIRST_INPUT_IS = primitives.RESHAPES | primitives.CUTS | {"div", "reduce_sum"}
_ZERO_IF_ALL_INPUTS_ARE = primitives.ENTRYWISE_LINEAR | {"concatenate", "stack"}


def run(program: Program, vector: PyTree, zero_leaves: Collection[int], binder: Binder) -> PyTree:
    """`program(vector)`, where the leaves with these numbers are zero."""
    code = program.code
    zero_slots = {code.argument_slots[leaf] for leaf in zero_leaves}

    def apply(step: Step, inputs: list[Any]) -> Sequence[Any]:
        are_zero = [isinstance(atom, int) and atom in zero_slots for atom in step.inputs]
        if not _gives_zero(step, are_zero):
            return binder(step.eqn, inputs)
        zero_slots.update(step.outputs)
        return [trees.conform(jnp.zeros(x.shape, x.dtype), x) for x in code.specs(step.outputs)]

    values = program.data_values() | program.argument_values((vector,))
    run_steps(code.steps, values, apply)
    return program.results(values)


def _gives_zero(step: Step, are_zero: list[bool]) -> bool:
    if step.name in _ZERO_IF_ANY_INPUT_IS:
        return any(are_zero)
    if step.name in _ZERO_IF_FIRST_INPUT_IS:
        return are_zero[0]
    return step.name in _ZERO_IF_ALL_INPUTS_ARE and all(are_zero)
