"""A scan that adds up a loss over chunks of the data, or stacks the chunks' losses.

Its curvature is the sum of its iterations'. So the body is read as a loss of its own, and the scan
is run again with the body's curvature in place of its value. Memory stays that of one chunk.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.chain_rule import ChainRule
from jaxdiag._curvature.hessian.entries import Entries, PerEntry, num_not_isolated
from jaxdiag._curvature.hessian.routes.route import Contribution, Point, Report
from jaxdiag._curvature.hessian.terms import weighted_terms
from jaxdiag._tracing.evaluation import Step, Values, read, slots_of
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.reading.dataflow import Dataflow, moving_flags, moving_inputs
from jaxdiag._tracing.reading.scans import ByPosition, Iteration, Scan

if TYPE_CHECKING:
    from jaxdiag._curvature.hessian.routing import Routing


class ChunkSum(NamedTuple):
    flow: Dataflow
    terms: Sequence[int]
    step: Step
    scan: Scan
    # The positions of the scan's moving inputs, and the colors of the entries that reach them.
    weights: list[int]
    colors: PerEntry
    of_body: "Routing"

    @classmethod
    def of(
        cls, entries: Entries, terms: Sequence[int], read_body: Callable[..., "Routing"]
    ) -> "ChunkSum | None":
        """None unless the terms are such a scan's outputs, and its body's terms all have routes."""
        flow, step = entries.flow, entries.flow.producers[terms[0]]
        scan = Scan.of(step)
        if scan is None or scan.length == 0 or not set(step.outputs).issuperset(terms):
            return None
        body, flags = flow.body(step), moving_flags(step, entries.moving)
        outputs = [step.outputs.index(term) for term in terms]
        if any(flags[position] for position in scan.carries):
            return None
        if not _iterations_only_add(body, scan, scan.moving_arguments(body, flags), outputs):
            return None
        results = slots_of(body.results[output] for output in outputs)
        if len(set(results)) < len(terms):
            return None

        of_body = read_body(body, body.arguments_where(flags), results)
        # A `lax.map` over single examples is better read as a batch, which is then vectorized.
        if of_body.unread or (scan.num_carries == 0 and not of_body.has_batch):
            return None
        colors = entries.colors(moving_inputs(step, entries.moving))
        if num_not_isolated(flow, colors):
            return None
        weights = [position for position, flag in enumerate(flags) if flag]
        return cls(flow, terms, step, scan, weights, colors, of_body)

    def curvature(self, point: Point, budget: Budget) -> Contribution:
        reports: list[Report] = []
        exact, replicates = self._run_scan(point, budget, reports)
        slots = slots_of(self.step.inputs[position] for position in self.weights)
        chain_rule = ChainRule(self.flow, slots, self.colors, point.values)
        total = weighted_terms(self.flow, self.terms, point.values, point.cotangents)
        if replicates:
            replicates = jax.vmap(chain_rule.first_term)(replicates)
        where = f", in each of {self.scan.length:,} chunks"
        reports = [report._replace(route=report.route + where) for report in reports]
        return Contribution(chain_rule.whole(exact, total), replicates, reports)

    def _run_scan(
        self, point: Point, budget: Budget, reports: list[Report]
    ) -> tuple[Values, Values]:
        """The exact part and the replicates, by the slots of the scan's moving inputs."""
        step, scan, body = self.step, self.scan, self.flow.body(self.step)
        cotangents = {step.outputs.index(term): point.cotangents[term] for term in self.terms}
        of_totals = {i: x for i, x in cotangents.items() if i < scan.num_carries}
        of_stacks = {i: x for i, x in cotangents.items() if i >= scan.num_carries}
        carried = body.results[: scan.num_carries]

        def one_chunk(arguments: ByPosition, item: tuple[jax.Array, ByPosition]) -> tuple:
            number, own_cotangents = item
            given = {body.arguments[position]: x for position, x in arguments.items()}
            values = body.values_for(body.results, given)
            seeds: Any = {body.results[i]: x for i, x in (of_totals | own_cotangents).items()}
            chunk = self.of_body.curvature(
                values, seeds, budget.independent(number), point.chunk_size
            )
            reports[:] = chunk.reports
            by_position = {}
            for position in self.weights:
                slot = body.arguments[position]
                by_position[position] = self.of_body.for_leaf(chunk, slot, values[slot], budget)
            return dict(enumerate(map(jnp.asarray, read(carried, values)))), by_position

        inputs = dict(enumerate(read(step.inputs, point.values)))
        items = jnp.arange(scan.length, dtype=jnp.int32), of_stacks
        argument_specs = dict(enumerate(body.code.specs(body.arguments)))
        program = trace(one_chunk, argument_specs, trees.row_specs(items))
        shared = [position for position in self.weights if position < scan.num_consts]

        def iterate(arguments: ByPosition, item: tuple, sums: ByPosition) -> Iteration:
            following, parts = program(arguments, item)
            sums = trees.add(sums, {position: parts.pop(position) for position in shared})
            return Iteration(following, stacked=parts, state=sums)

        zeros = trees.zeros({position: program.result_specs[1][position] for position in shared})
        whole = scan.run(iterate, inputs, items, zeros)
        exact, replicates = {}, {}
        for position, (own_exact, own_replicates) in (whole.state | whole.stacked).items():
            exact[step.inputs[position]] = own_exact
            if own_replicates is not None and position in shared:
                replicates[step.inputs[position]] = own_replicates
            elif own_replicates is not None:
                replicates[step.inputs[position]] = own_replicates.swapaxes(0, 1)
        return exact, replicates


def _iterations_only_add(
    body: Dataflow, scan: Scan, moving_arguments: Sequence[bool], outputs: Sequence[int]
) -> bool:
    """Whether each of these outputs is a running total, or is stacked and reads no such total."""
    totals = [body.arguments[i] for i in scan.carries if moving_arguments[i]]
    from_totals = body.moving(totals)
    for output in outputs:
        slot = body.results[output]
        if output >= scan.num_carries:
            if isinstance(slot, int) and slot in from_totals:
                return False
            continue
        while slot != body.arguments[scan.num_consts + output]:
            step = body.producers.get(slot) if isinstance(slot, int) else None
            if step is None or not _passes_total_on(step, from_totals):
                return False
            (slot,) = moving_inputs(step, from_totals)
    return True


def _passes_total_on(step: Step, from_totals: set[int]) -> bool:
    flags = moving_flags(step, from_totals)
    if sum(flags) != 1:
        return False
    if step.name == "sub":
        return flags[0]
    return step.name in ("add", "add_any", "convert_element_type", "copy", "pvary")
