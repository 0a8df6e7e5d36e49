"""Nonlinear functions of a few scalars s, such as a root of a mean: the diagonal of ∇s M ∇sᵀ."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.entries import Entries
from jaxdiag._curvature.hessian.routes.route import Contribution, Point, Report
from jaxdiag._curvature.hessian.terms import pairing
from jaxdiag._sampling.loop import vmap
from jaxdiag._tracing.evaluation import Step, Values, read
from jaxdiag._tracing.reading import custom_rules
from jaxdiag._tracing.reading.dataflow import moving_inputs


class ScalarFunctions(NamedTuple):
    entries: Entries
    steps: list[Step]

    def curvature(self, point: Point, budget: Budget) -> Contribution:
        flow, moving = self.entries.flow, self.entries.moving
        scalars = sorted({slot for step in self.steps for slot in moving_inputs(step, moving)})
        leaves = {x: jnp.asarray(point.values[x]) for x in self.entries.leaves_of(scalars)}
        dtype = trees.common_dtype([flow.type_of(slot) for slot in scalars])

        def scalars_at(leaves: Values) -> jax.Array:
            values = flow.recompute(scalars, leaves, point.values)
            return jnp.stack([value.astype(dtype).reshape(()) for value in values])

        s, left = _values_and_gradients(scalars_at, leaves)
        right = left
        if custom_rules.may_have_two_derivatives(flow, flow.steps_between(leaves, scalars), moving):
            _, right = _values_and_gradients(lambda x: jax.vjp(scalars_at, x)[0], leaves)
        middle = jax.jacrev(jax.grad(self._weighted_steps(scalars, point)))(s)
        diagonal = stacks.sum_products(right, stacks.combine(left, middle))

        outputs = [step.outputs[0] for step in self.steps]
        report = Report(flow, outputs, "a function of scalars", passes=len(scalars))
        return Contribution(diagonal, {}, [report])

    def _weighted_steps(self, scalars: list[int], point: Point) -> Callable[[jax.Array], jax.Array]:
        """The function of s whose Hessian is M. Each step reads s, and not an earlier step."""

        def total(s: jax.Array) -> jax.Array:
            varied = {}
            for i, slot in enumerate(scalars):
                like = self.entries.flow.type_of(slot)
                varied[slot] = s[i].astype(like.dtype).reshape(like.shape)
            values: Any = collections.ChainMap(varied, point.values)
            outputs = [x for step in self.steps for x in step.apply(read(step.inputs, values))]
            slots = [slot for step in self.steps for slot in step.outputs]
            return pairing([point.cotangents[slot] for slot in slots], outputs)

        return total


def _values_and_gradients(fn: Callable[[Values], jax.Array], at: Values) -> tuple[jax.Array, Stack]:
    values, pullback = jax.vjp(fn, at)
    units = jax.vmap(lambda row: trees.conform(row, values))(
        jnp.eye(len(values), dtype=values.dtype)
    )
    return values, trees.widen(vmap(lambda unit: pullback(unit)[0], units))
