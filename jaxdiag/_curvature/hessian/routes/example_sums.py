"""Sums over examples, from the program of one example.

1. `groups.py` has found a plan: the batch's steps, as they act on one example.
2. `_example_loss` runs it on one row of the data, and pairs it with the terms' cotangents.
3. `_split_at_head` traces that, and cuts it into a model and a head.
4. The folder `examples` sums the curvature of both, in the plan's weights.
5. `ChainRule` carries that back to the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.full_hessian import Head, ModelPart, Part, head_part
from jaxdiag._curvature.examples.per_example import Batch
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.examples.shards import Shards
from jaxdiag._curvature.hessian.chain_rule import ChainRule
from jaxdiag._curvature.hessian.groups import Group
from jaxdiag._curvature.hessian.heads import model_outputs
from jaxdiag._curvature.hessian.routes.route import Contribution, Point, Report
from jaxdiag._curvature.hessian.terms import pairing, weighted_terms
from jaxdiag._curvature.independent_rows import Rows
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.reading.dataflow import Dataflow
from jaxdiag._tracing.reading.plans import ExampleFunction, rows_of

# From the weights and one row of the data.
ExampleLoss = Callable[[Values, PyTree], jax.Array]


class ExampleSum(NamedTuple):
    flow: Dataflow
    group: Group

    def curvature(self, point: Point, budget: Budget) -> Contribution:
        group = self.group
        weights = {view.slot: jnp.asarray(point.values[view.slot]) for view in group.plan.weights}
        # Two adjoints are multiplied before the layer's input scales them. With the loss's unit in
        # it too, that product could leave float32's range.
        cotangents = Vector(trees.widen({term: point.cotangents[term] for term in group.terms}))
        scale = trees.unit_scale(cotangents)
        scaled_point = point._replace(cotangents=(cotangents * scale).tree)
        scaled_part, passes = self._in_weights(weights, scaled_point, budget)
        part = (Vector(scaled_part) / scale).tree

        sources = [slot for design in group.designs.values() for slot in design.sources]
        followed = [slot for slot in weights if slot not in group.designs] + sources
        chain_rule = ChainRule(self.flow, followed, group.colors, point.values)
        total = weighted_terms(self.flow, group.terms, point.values, point.cotangents)

        def through_designs(curvature: Values) -> Values:
            curvature = dict(curvature)
            for slot, design in group.designs.items():
                curvature |= design(curvature.pop(slot), point.values)
            return curvature

        exact = trees.zeros(trees.widen(weights)) if part.exact is None else part.exact
        exact, replicates = chain_rule.whole(through_designs(exact), total), {}
        if part.replicates is not None:
            replicates = jax.vmap(chain_rule.first_term)(jax.vmap(through_designs)(part.replicates))
        count = group.plan.count
        route = f"a sum over {count:,} examples" if count > 1 else "a network on one input"
        report = Report(self.flow, group.terms, route, passes, is_exact=part.replicates is None)
        return Contribution(exact, replicates, [report])

    def _in_weights(self, weights: Values, point: Point, budget: Budget) -> tuple[Part, int]:
        """The diagonal in the plan's weights, and the passes that it takes."""
        plan = self.group.plan
        loss, data = self._example_loss(point)
        shards = Shards.of(data, weights)
        data = shards.place(data, data)
        model, head = _split_at_head(loss, weights, trees.row_specs(data))
        batch = Batch(model, weights, data, shards, point.chunk_size).for_hessian()
        model_part = ModelPart(batch)
        num_outputs = trees.size(model.result_specs)

        # Basis vectors over one example's units are exact, and so are those over its weights.
        splits = {v.slot: ((v.axis, plan.count),) if v.has_rows else () for v in plan.weights}
        rows = Rows(tuple(splits[slot] for slot in sorted(weights)))  # type: ignore[misc]
        num_weights = rows.num_products(weights)
        by_units = num_outputs + model_part.num_units
        units_fit = max(num_outputs, model_part.num_units) <= budget.m
        if num_weights <= budget.m and (num_weights < by_units or not units_fit):
            total = weighted_terms(self.flow, self.group.terms, point.values, point.cotangents)
            product = linearizing.hessian_product(total, weights)
            return Part(exact=rows.diagonal(product, point.chunk_size)), num_weights

        def cotangents() -> PyTree:
            return batch.map(
                lambda forward: jax.grad(head)(forward.tape.outputs, forward.example), 0
            )

        of_head = head_part(batch, head, budget.independent(0))
        of_model = model_part.diagonal(cotangents, budget.independent(1))
        return of_head.plus(of_model), min(num_outputs, budget.m) + min(
            model_part.num_units, budget.m
        )

    def _example_loss(self, point: Point) -> tuple[ExampleLoss, PyTree]:
        """One example's share of Σₖ ⟨cₖ, tₖ⟩, and the data with a row for each example."""
        plan = self.group.plan
        slots = [view.slot for view in plan.constants]
        constants = dict(zip(slots, self.flow.evaluate(slots, point.values), strict=True))
        function = ExampleFunction(plan, constants)
        cotangent_rows = {
            term: rows_of(point.cotangents[term], axis, plan.count)
            for term, axis in plan.results
            if isinstance(axis, int)
        }

        def loss(weights: Values, row: PyTree) -> jax.Array:
            example, own_cotangents = row
            cotangents = [own_cotangents.get(t, point.cotangents[t]) for t in self.group.terms]
            return pairing(cotangents, function(weights, example))

        return loss, (function.rows, cotangent_rows)


def _split_at_head(loss: ExampleLoss, weights: Values, row: PyTree) -> tuple[Program, Head]:
    """The model `(weights, row) -> outputs`, and the rest of the loss. The outputs are real."""
    program = trace(loss, specs_of(weights), row)
    flow = Dataflow(program)
    slots = model_outputs(flow, list(flow.arguments[: len(weights)]))

    def model(weights: Values, row: PyTree) -> list[Any]:
        outputs = flow.evaluate(slots, program.argument_values((weights, row)))
        return [(z.real, z.imag) if trees.is_complex(z) else z for z in outputs]

    def head(outputs: list[Any], row: PyTree) -> jax.Array:
        given = program.argument_values((weights, row))
        for slot, output in zip(slots, outputs, strict=True):
            given[slot] = jax.lax.complex(*output) if isinstance(output, tuple) else output
        return flow.evaluate(flow.results, given)[0]

    return trace(model, specs_of(weights), row), head
