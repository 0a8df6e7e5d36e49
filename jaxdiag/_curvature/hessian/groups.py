"""Reads terms as sums over examples, in the way that isolates the most entries.

An example is any slice of a term that is independent of the other slices. It is usually a row of
the data, but may be a column of the weights if the rows interact.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdiag._curvature.hessian.entries import NOT_ISOLATED, Entries, PerEntry, num_not_isolated
from jaxdiag._curvature.hessian.sparse.designs import SparseLayer
from jaxdiag._tracing import primitives
from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.reading.dataflow import moving_inputs
from jaxdiag._tracing.reading.plans import Axis, ExamplePlan, View
from jaxdiag._tracing.reading.unbatching import Unbatcher

# A term with no batch, such as a boundary condition, is one example if it is no larger than this.
_LARGEST_LONE_TERM = 16
# A function of so few entries is not repeated, since a product for each gives their curvature.
_FEW_ENTRIES = 16
# What each example may repeat: a step's work relative to the parameters' size, and for a table of
# effects, the entries of all examples' copies.
_MOST_REPEATED_WORK = 4
_MOST_TABLE_WORK = 2**27
_REPEATABLE = primitives.ENTRYWISE.union(
    primitives.REARRANGEMENTS,
    {"dot_general", "cumsum", "reduce_sum", "reduce_max", "custom_jvp_call"},
)


class Group(NamedTuple):
    """Terms that are sums over the same examples. They are the plan's results."""

    plan: ExamplePlan
    # `Entries.colors` of the plan's weights. The group gives the curvature of the entries that have
    # a color, and not of those that are `NOT_ISOLATED`. Each color costs the chain rule one pass.
    colors: PerEntry
    # Those of the plan's weights that are a sparse matrix's product with followed values.
    designs: dict[int, SparseLayer]
    # A step at which the walk ended short of the parameters, if there is one.
    obstacle: Step | None

    @property
    def terms(self) -> list[int]:
        return [view.slot for view in self.plan.results]


class _Candidate(NamedTuple):
    """A way in which a term may hold its examples."""

    axis: Axis
    count: int  # type: ignore[assignment]


class GroupFinder:
    """For terms that share a computation."""

    def __init__(self, entries: Entries, terms: Sequence[int]) -> None:
        self._entries, self._flow, self._terms = entries, entries.flow, terms
        self._steps = self._flow.steps_for(terms)
        self._moving_steps = [step for step in self._steps if moving_inputs(step, entries.moving)]
        self._leaves = entries.leaves_of(terms)
        self._dependent = self._flow.descendants(self._leaves, self._steps)
        # A reshape may have merged the examples with their tokens, and a scan may have summed them.
        merging = [step for step in self._moving_steps if step.name in ("reshape", "scan")]
        self._lengths = {n for step in merging for x in step.inputs for n in self._flow.shape(x)}
        self._is_network = len(self._moving_steps) > 2 and any(
            map(self._is_dense_layer, self._moving_steps)
        )

    def find(self) -> tuple[list[Group], list[int]]:
        """The groups, and the terms that no way of reading as a sum helps."""
        groups, remaining = self._all_at_once()
        others = []
        for term in remaining:
            group = self._best_group(term)
            if group is None:
                others.append(term)
            else:
                groups = self._joined(groups, group)
        return groups, others

    def _best_group(self, term: int) -> Group | None:
        """None if no group isolates any entry of the term."""
        best, fewest = None, num_not_isolated(self._flow, self._entries.support([term]))
        for axis, count in self._candidates(term):
            group = self.group([View(term, axis)], count)
            if self._num_missed(group) < fewest:
                best, fewest = group, self._num_missed(group)
            if fewest == 0:
                break
        return best

    def obstacle(self, term: int) -> Step:
        """The step that keeps a term from being a sum over examples."""
        for axis, count in self._candidates(term):
            obstacle = self.group([View(term, axis)], count).obstacle
            if obstacle is not None:
                return obstacle
        return self._flow.producers[term]

    def group(
        self,
        terms: Sequence[View],
        count: int,
        *,
        without: Sequence[int] = (),
    ) -> Group:
        """The terms as sums over `count` examples, in all leaves but those `without`."""
        entries = self._entries
        leaves = set(entries.leaves_of(view.slot for view in terms)) - set(without)
        lost: PerEntry = {}
        obstacle = None
        while True:
            plan = self._plan(terms, count, leaves)
            designs = self._designs(plan, leaves)
            weights = [view.slot for view in plan.weights if view.slot not in designs]
            mixed = [slot for slot in weights if not entries.is_followed(slot)]
            if mixed and obstacle is None:
                obstacle = self._flow.producers[mixed[-1]]
            sources = [slot for design in designs.values() for slot in design.sources]
            colors = {k: x for k, x in entries.colors([*weights, *sources]).items() if k in leaves}
            newly_lost = [leaf for leaf in colors if np.all(colors[leaf] == NOT_ISOLATED)]
            if not newly_lost:
                return Group(
                    self._with_useful_weights(plan, designs), colors | lost, designs, obstacle
                )
            # A leaf with no isolated entry is held fixed, as a layer below batch statistics is.
            leaves -= set(newly_lost)
            lost |= dict.fromkeys(newly_lost, NOT_ISOLATED)

    def _all_at_once(self) -> tuple[list[Group], list[int]]:
        """Tries all terms with the same likeliest count together, as the losses of a sequence.

        It returns the groups that isolate every entry, and the terms that are in none of them.
        """
        by_count = collections.defaultdict(list)
        for term in self._terms:
            for axis, count in self._candidates(term)[:1]:
                by_count[count].append(View(term, axis))
        groups = [self.group(views, n) for n, views in by_count.items() if len(views) > 1]
        groups = [group for group in groups if self._num_missed(group) == 0]
        grouped = {term for group in groups for term in group.terms}
        return groups, [term for term in self._terms if term not in grouped]

    def _joined(self, groups: list[Group], new: Group) -> list[Group]:
        """Terms that share a computation are joined, so that curvatures cancel before sampling."""
        kept = []
        for old in groups:
            if old.plan.count == new.plan.count and _computed(old) & _computed(new):
                both = self.group(old.plan.results + new.plan.results, new.plan.count)
                if self._num_missed(both) <= max(self._num_missed(old), self._num_missed(new)):
                    new = both
                    continue
            kept.append(old)
        return [*kept, new]

    def _num_missed(self, group: Group) -> int:
        return num_not_isolated(self._flow, group.colors)

    def _candidates(self, term: int) -> list[_Candidate]:
        """The most examples first."""
        flow, producer = self._flow, self._flow.producers[term]
        candidates = [
            _Candidate(axis, count)
            for axis, length in enumerate(flow.shape(term))
            for count in self._lengths | {length}
            if 1 < count <= length and length % count == 0
        ]
        if producer.name == "scan":
            candidates += [_Candidate("sum", count) for count in self._lengths if count > 1]
        candidates.sort(key=lambda candidate: -candidate.count)
        if self._is_network and flow.size(term) <= _LARGEST_LONE_TERM:
            candidates.append(_Candidate(None, 1))
        if producer.name == "dot_general":
            candidates += [_Candidate("sum", n) for n in flow.shape(producer.inputs[0]) if n > 1]
        return candidates

    def _is_dense_layer(self, step: Step) -> bool:
        """Whether the step multiplies an activation by a matrix of weights."""
        if step.name != "dot_general":
            return False
        sources = moving_inputs(step, self._entries.moving)
        weights = [slot for slot in sources if self._entries.is_followed(slot)]
        return len(weights) < len(sources) and any(len(self._flow.shape(w)) > 1 for w in weights)

    def _plan(self, terms: Sequence[View], count: int, leaves: set[int]) -> ExamplePlan:
        moving = self._flow.moving(leaves, self._moving_steps)
        if count == 1:
            weights = set(filter(self._entries.is_sliced, moving))
            return Unbatcher(self._flow, 1, moving, self._dependent, given=weights).plan_alone(
                terms
            )
        repeatable = self._repeatable(count)
        return Unbatcher(self._flow, count, moving, self._dependent, repeatable).plan(terms)

    def _designs(self, plan: ExamplePlan, leaves: set[int]) -> dict[int, SparseLayer]:
        num_views = collections.Counter(view.slot for view in plan.weights)
        designs = {}
        for view in plan.weights:
            if view.has_rows and num_views[view.slot] == 1:
                design = SparseLayer.of(self._entries, view, plan.count, leaves)
                if design is not None:
                    designs[view.slot] = design
        return designs

    def _with_useful_weights(
        self, plan: ExamplePlan, designs: dict[int, SparseLayer]
    ) -> ExamplePlan:
        """The plan, in which a weight that no isolated entry reaches is a constant."""
        weights, constants = [], list(plan.constants)
        for view in plan.weights:
            is_followed = self._entries.is_followed(view.slot) and self._flow.is_real(view.slot)
            if is_followed or view.slot in designs:
                weights.append(view)
            else:
                constants.append(view)
        return plan._replace(weights=weights, constants=constants)

    def _repeatable(self, count: int) -> set[int]:
        """Functions that mix the parameters' entries at little cost, as weight normalization does.

        Their entries cannot be isolated, so each example computes them for itself.
        """
        flow, entries = self._flow, self._entries
        most_work = _MOST_REPEATED_WORK * entries.size
        tables = set(slots_of(step.inputs[0] for step in self._steps if step.name == "gather"))
        costly: set[int] = set()
        from_many_entries: set[int] = set()
        repeatable: set[int] = set()
        for step in self._moving_steps:
            sources = moving_inputs(step, entries.moving)
            sizes = [flow.size(atom) for atom in (*step.inputs, *step.outputs)]
            # For a matrix product, this is the number of multiplications.
            work = math.sqrt(math.prod(sizes)) if step.name == "dot_general" else max(sizes)
            # An example's gradient of a table is one row, unless the table is made inside.
            is_large_table = tables.intersection(step.outputs) and count * work > _MOST_TABLE_WORK
            is_simple = step.name in _REPEATABLE and costly.isdisjoint(sources)
            if work > most_work or is_large_table or not is_simple:
                costly.update(step.outputs)
                continue
            if max(map(flow.size, sources)) > _FEW_ENTRIES or from_many_entries.intersection(
                sources
            ):
                from_many_entries.update(step.outputs)
                repeatable.update(slot for slot in step.outputs if not entries.is_followed(slot))
            # A weight must be real.
            repeatable.update(slot for slot in step.outputs if not flow.is_real(slot))
        return repeatable


def _computed(group: Group) -> set[View]:
    """What the group computes for each example."""
    views = (view for step in group.plan.steps for view in step.outputs)
    return {view for view in views if view.axis is not None or group.plan.count == 1}
