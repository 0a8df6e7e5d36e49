"""Splits a loss into terms.

The walk goes back from the loss through linear steps and functions of scalars. The values tₖ at
which it stops are the terms. With cₖ the loss's gradient in tₖ, the Hessian is

    Σₖ ∇²⟨cₖ, tₖ⟩ + Σ ∇s M ∇sᵀ,

where the last sum is over the functions of scalars s, whose own second derivatives make up M.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._curvature.hessian.entries import Entries
from jaxdiag._tracing import primitives
from jaxdiag._tracing.evaluation import Step, Values, run_steps
from jaxdiag._tracing.reading.dataflow import Dataflow, is_linear, moving_inputs

# Each scalar that a nonlinear function takes costs a gradient, and all of them are held at once.
_MOST_SCALAR_STEPS = 32


class Terms(NamedTuple):
    slots: list[int]
    # The steps between the terms and the loss, and the nonlinear ones among them.
    outer_steps: list[Step]
    scalar_steps: list[Step]

    def cotangents(self, values: Values, seeds: Values) -> Values:
        """The gradient of Σ ⟨seed, result⟩ in each term, and in each scalar step's outputs."""
        tapped = [slot for step in self.scalar_steps for slot in step.outputs]
        return adjoints(self.outer_steps, [*self.slots, *tapped], values, seeds)


def adjoints(steps: Sequence[Step], slots: Sequence[int], values: Values, seeds: Values) -> Values:
    """The gradient of Σ ⟨seed, value⟩ in each of `slots`, by way of `steps` alone.

    It is the gradient in a zero, or tap, that is added to the slot.
    """
    produced = {slot for step in steps for slot in step.outputs}

    def seeded_values(taps: Values) -> Values:
        def apply(step: Step, inputs: list[Any]) -> list[Any]:
            outputs = zip(step.outputs, step.apply(inputs), strict=True)
            return [value + taps[slot] if slot in taps else value for slot, value in outputs]

        tapped_inputs = {slot: values[slot] + taps[slot] for slot in taps if slot not in produced}
        varied: Any = collections.ChainMap(tapped_inputs, values)
        run_steps(steps, varied, apply)
        return {slot: jnp.asarray(varied[slot]) for slot in seeds}

    zeros = trees.zeros({slot: jnp.asarray(values[slot]) for slot in slots})
    _, pullback = jax.vjp(seeded_values, zeros)
    return pullback(seeds)[0]


def find_terms(entries: Entries, results: Sequence[int]) -> Terms:
    flow, moving = entries.flow, entries.moving
    steps = [step for step in flow.steps_for(results) if moving_inputs(step, moving)]
    reached = moving.intersection(results)
    # What the terms are computed from. The walk stops there, so that no piece is cut in two.
    inside: set[int] = set()
    outer_steps: list[Step] = []
    scalar_steps: list[Step] = []

    for step in reversed(steps):
        if reached.isdisjoint(step.outputs) and inside.isdisjoint(step.outputs):
            continue
        is_scalar = len(scalar_steps) < _MOST_SCALAR_STEPS and _is_scalar_function(entries, step)
        if not inside.isdisjoint(step.outputs) or not (is_linear(step, moving) or is_scalar):
            inside.update(moving_inputs(step, moving))
            continue
        reached.difference_update(step.outputs)
        reached.update(moving_inputs(step, moving))
        outer_steps.append(step)
        if not is_linear(step, moving):
            scalar_steps.append(step)

    # A value that is linear in the parameters adds nothing to the Hessian.
    curved: set[int] = set()
    for step in steps:
        if not is_linear(step, moving) or not curved.isdisjoint(moving_inputs(step, moving)):
            curved.update(step.outputs)
    return Terms(sorted(reached & curved), outer_steps[::-1], scalar_steps[::-1])


def _is_scalar_function(entries: Entries, step: Step) -> bool:
    """Whether the step takes real scalars to real scalars, and is no function of single entries."""
    flow = entries.flow
    if step.name != "custom_jvp_call" and step.name not in primitives.ENTRYWISE:
        return False
    slots = [*moving_inputs(step, entries.moving), *step.outputs]
    are_scalars = all(flow.size(slot) == 1 and flow.is_real(slot) for slot in slots)
    return are_scalars and not entries.is_followed(step.outputs[0])


def is_entrywise(entries: Entries, term: int) -> bool:
    """Whether each of the term's entries is a function of one parameter, or a sum of such."""
    flow, step = entries.flow, entries.flow.producers[term]
    if step.name != "dot_general":
        return entries.has_single_parents([term])
    # An inner product, as in `w @ w`, pairs the entries at equal places.
    (left, right), batch = step.eqn.params["dimension_numbers"]
    is_inner = tuple(left) == tuple(right) and not any(batch) and flow.size(term) == 1
    is_aligned = flow.shape(step.inputs[0]) == flow.shape(step.inputs[1])
    sources = moving_inputs(step, entries.moving)
    return is_inner and is_aligned and entries.has_single_parents(sources)


def related_terms(entries: Entries, terms: Sequence[int]) -> list[list[int]]:
    """The terms, in sets that share no computation beyond the leaves and their slices.

    Each set is read on its own, so that the work grows with the program and not with its square.
    """
    flow = entries.flow
    representatives: dict[int, int] = {}

    def representative(slot: int) -> int:
        while representatives.setdefault(slot, slot) != slot:
            representatives[slot] = representatives[representatives[slot]]
            slot = representatives[slot]
        return slot

    for step in flow.steps_for(terms):
        sources = moving_inputs(step, entries.moving)
        computed = [s for s in sources if not (entries.is_whole(s) or entries.is_sliced(s))]
        if sources and not entries.moving.isdisjoint(step.outputs):
            for slot in (*computed, *step.outputs):
                representatives[representative(slot)] = representative(step.outputs[0])

    sets = collections.defaultdict(list)
    for term in terms:
        sets[representative(term)].append(term)
    return list(sets.values())


def pairing(cotangents: Sequence[jax.Array], values: Sequence[jax.Array]) -> jax.Array:
    """Σ ⟨c, t⟩. JAX's cotangent of a complex value is conjugated already, so none is here."""
    return trees.total(trees.map_promoted(jnp.multiply, list(cotangents), list(values))).real


def weighted_terms(flow: Dataflow, terms: Sequence[int], values: Values, cotangents: Values) -> Any:
    """Σₖ ⟨cₖ, tₖ⟩, as a function of some of the values that the terms are computed from."""

    def total(varied: Values) -> jax.Array:
        return pairing([cotangents[t] for t in terms], flow.recompute(terms, varied, values))

    return total
