"""What a custom derivative rule does, read from the program that JAX makes of it.

A rule need not be a true derivative: a straight-through estimator's is not. It may also refuse a
tangent in an input that is meant to be data. So a rule is traced only in the inputs that move.
"""

from collections.abc import Container, Iterable, Sequence
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._tracing import fingerprint, jaxprs, primitives
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.reading.dataflow import Dataflow, moving_flags, moving_inputs
from jaxdiag._tracing.reading.scans import Scan

# A Hessian differentiates a rule once more, so this many levels of rules must be read.
RULE_DEPTH = 2


def jvp_of(eqn: jaxprs.Equation, perturbed: Sequence[int]) -> Program:
    """The JVP of `eqn` in the inputs at the positions `perturbed`.

    Its arguments are all the inputs and then those tangents. Its results are the outputs and then
    their tangents.
    """
    specs = [trees.spec_of_type(aval) for aval in jaxprs.types_of(eqn.invars)]

    def jvp(primals: list[Any], tangents: list[Any]) -> Any:
        def call(*varied: Any) -> list[Any]:
            inputs = list(primals)
            for position, value in zip(perturbed, varied, strict=True):
                inputs[position] = value
            return list(Step(eqn, (), ()).apply(inputs))

        return jax.jvp(call, [primals[i] for i in perturbed], tangents)

    return trace(jvp, specs, [specs[i] for i in perturbed])


def positions_where(flags: Iterable[bool]) -> tuple[int, ...]:
    return tuple(position for position, flag in enumerate(flags) if flag)


def is_entrywise(step: Step, moving: Container[int], depth: int = RULE_DEPTH) -> bool:
    """A `custom_jvp` counts if its function and its rule both are, as those of `jax.nn` are."""
    if step.name != "custom_jvp_call":
        return step.name in primitives.ENTRYWISE
    avals = jaxprs.types_of([*step.eqn.invars, *step.eqn.outvars])
    if len({aval.shape for aval in avals} - {()}) > 1:
        return False
    if not all(map(_keeps_places, jaxprs.walk(step.eqn))):
        return False
    perturbed = positions_where(moving_flags(step, moving))
    if depth == 0 or not perturbed:
        return True

    rule = Dataflow(jvp_of(step.eqn, perturbed))
    tangents = rule.arguments[len(step.inputs) :]
    moving_in_rule = rule.moving([*(rule.arguments[i] for i in perturbed), *tangents])
    return all(
        _spreads_scalar(inner.eqn) or is_entrywise(inner, moving_in_rule, depth - 1)
        for inner in rule.steps
    )


def _keeps_places(eqn: jaxprs.Equation) -> bool:
    name = jaxprs.name_of(eqn)
    is_wrapper = name in ("custom_jvp_call", "jit", "closed_call")
    return is_wrapper or name in primitives.ENTRYWISE or _spreads_scalar(eqn)


def _spreads_scalar(eqn: jaxprs.Equation) -> bool:
    return jaxprs.name_of(eqn) == "broadcast_in_dim" and not eqn.params["broadcast_dimensions"]


def may_have_two_derivatives(flow: Dataflow, steps: Iterable[Step], moving: Container[int]) -> bool:
    """Whether the two differentiations of a Hessian may give some step different Jacobians.

    The first uses a custom rule's tangent. The second differentiates what the rule returns as the
    function's value. These agree if the rule gets that value by calling the function, as most do.
    """
    for step in steps:
        if moving_inputs(step, moving) and _may_have_two_derivatives(flow, step, moving):
            return True
    return False


def _may_have_two_derivatives(flow: Dataflow, step: Step, moving: Container[int]) -> bool:
    names = {jaxprs.name_of(eqn) for eqn in jaxprs.walk(step.eqn)}
    if names.isdisjoint(primitives.CUSTOM_DERIVATIVES):
        return False
    flags = moving_flags(step, moving)
    if step.name == "custom_jvp_call":
        return not _calls_itself(step.eqn, positions_where(flags))
    scan = Scan.of(step)
    if scan is None and step.name not in primitives.CALLS:
        return True
    body = flow.body(step)
    if scan is not None:
        flags = scan.moving_arguments(body, flags)
    return may_have_two_derivatives(body, body.steps, body.moving(body.arguments_where(flags)))


def _calls_itself(eqn: jaxprs.Equation, perturbed: Sequence[int]) -> bool:
    """Whether the rule's value is the same function of the same inputs, with the same rule."""
    rule = jvp_of(eqn, perturbed).code
    inputs, values = rule.argument_slots[: len(eqn.invars)], rule.results[: len(eqn.outvars)]
    for inner in rule.steps:
        if inner.outputs == values and inner.inputs == inputs:
            if fingerprint.of_equation(inner.eqn, []) != fingerprint.of_equation(eqn, []):
                return False
            return jvp_of(inner.eqn, perturbed).code.without_rules == rule.without_rules
    return False
