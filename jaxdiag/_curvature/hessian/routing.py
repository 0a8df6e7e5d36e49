"""Chooses the route of each of a loss's terms. The first row that applies is taken.

| The term is | Route | Error |
|---|---|---|
| a function of single entries | `routes/entrywise.py` | none |
| a function of a few scalars | `routes/scalars.py` | none |
| a scan that adds up chunks | `routes/chunk_sums.py`, and this table for its body | its body's |
| made of lookups, differences and sparse products | `routes/sparse_terms.py` | none |
| a sum over examples | `routes/example_sums.py` | none, or unbiased |
| anything else | `remainder.py` | that of the caller's method |

A diagonal has no terms between leaves. So where a sum over examples serves some leaves badly or not
at all, those try the sparse route on their own.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.entries import Entries, not_isolated, num_entries
from jaxdiag._curvature.hessian.groups import Group, GroupFinder
from jaxdiag._curvature.hessian.routes.chunk_sums import ChunkSum
from jaxdiag._curvature.hessian.routes.entrywise import EntrywiseTerms
from jaxdiag._curvature.hessian.routes.example_sums import ExampleSum
from jaxdiag._curvature.hessian.routes.route import (
    Contribution,
    Point,
    TermRoute,
    Unread,
    sum_by_slot,
)
from jaxdiag._curvature.hessian.routes.scalars import ScalarFunctions
from jaxdiag._curvature.hessian.routes.sparse_terms import SparseTerms
from jaxdiag._curvature.hessian.sparse.forward import Allowance
from jaxdiag._curvature.hessian.terms import find_terms, is_entrywise, related_terms
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.reading.dataflow import Dataflow

# Listing a dense product's terms one by one is slower than so many products with the whole matrix,
# unless the terms are too few for that to matter.
_FEW_PRODUCTS = 16
_LITTLE_WORK = 2**22


class Routing:
    """The routes for the Hessian in `leaves` of Σ ⟨seed, result⟩, and the terms that have none."""

    def __init__(self, flow: Dataflow, leaves: Sequence[int], results: Sequence[int]) -> None:
        self.flow, self.entries = flow, Entries(flow, leaves)
        self.terms = find_terms(self.entries, results)
        self.routes: list[TermRoute] = []
        self.unread: list[Unread] = []

        entrywise, others = [], []
        for term in self.terms.slots:
            if is_entrywise(self.entries, term):
                entrywise.append(term)
            else:
                others.append(term)
        if entrywise:
            self.routes.append(EntrywiseTerms(self.entries, entrywise))
        if self.terms.scalar_steps:
            self.routes.append(ScalarFunctions(self.entries, self.terms.scalar_steps))
        for terms in related_terms(self.entries, others):
            self._route_related(terms)

    @property
    def has_batch(self) -> bool:
        """Whether any term holds many examples or entries, which its route treats together."""
        for route in self.routes:
            if isinstance(route, ExampleSum) and route.group.plan.count > 1:
                return True
            if isinstance(route, SparseTerms) and max(map(self.flow.size, route.terms)) > 1:
                return True
        return any(isinstance(route, ChunkSum) for route in self.routes)

    def curvature(
        self, values: Values, seeds: Values, budget: Budget, chunk_size: int | None
    ) -> Contribution:
        """The sum over all routes. `values` holds every value of the program."""
        if not self.routes:
            return Contribution({}, {}, [])
        point = Point(values, self.terms.cotangents(values, seeds), chunk_size)
        parts = [
            route.curvature(point, budget.independent(i)) for i, route in enumerate(self.routes)
        ]
        return Contribution(
            sum_by_slot(part.exact for part in parts),
            sum_by_slot(part.replicates for part in parts),
            [report for part in parts for report in part.reports],
        )

    def for_leaf(
        self, curvature: Contribution, leaf: int, like: jax.Array, budget: Budget
    ) -> tuple[Any, Any]:
        """A leaf's exact part and replicates, with zeros where `curvature` has nothing for it."""
        zeros = trees.zeros(trees.widen(jnp.asarray(like)))
        exact = curvature.exact.get(leaf, zeros)
        if not curvature.replicates:
            return exact, None
        return exact, curvature.replicates.get(leaf, stacks.repeat(zeros, budget.replicates))

    def _route_related(self, terms: list[int]) -> None:
        route: TermRoute | None = ChunkSum.of(self.entries, terms, Routing)
        if route is None:
            fast = Allowance(sorting=False, dense_products=False)
            route = SparseTerms.of(self.flow, terms, self.entries.leaves_of(terms), fast)
        if route is not None:
            self.routes.append(route)
            return
        finder = GroupFinder(self.entries, terms)
        groups, others = finder.find()
        for group in groups:
            self._route_group(finder, group)
        for term in others:
            self._route_other(finder, term)

    def _route_group(self, finder: GroupFinder, group: Group) -> None:
        sparse = self._sparse_beside(group)
        if sparse is not None:
            self.routes.append(sparse)
            group = finder.group(group.plan.results, group.plan.count, without=sparse.leaves)
        if group.plan.weights:
            self.routes.append(ExampleSum(self.flow, group))
        masks = not_isolated(group.colors)
        if masks:
            obstacle = group.obstacle or self.flow.producers[group.terms[0]]
            self.unread.append(Unread(self.flow, group.terms, masks, obstacle))

    def _route_other(self, finder: GroupFinder, term: int) -> None:
        masks = not_isolated(self.entries.support([term]))
        sparse = self._sparse_with_dense_products([term], masks, num_entries(self.flow, masks))
        if sparse is None:
            self.unread.append(Unread(self.flow, [term], masks, finder.obstacle(term)))
        else:
            self.routes.append(sparse)

    def _sparse_beside(self, group: Group) -> SparseTerms | None:
        """The sparse route for the leaves that the group misses or serves slowly, if it applies.

        Where each example has a part of a weight to itself, the group takes a pass for each entry
        of that part. For a table that is read twice, each example forms the whole table's gradient.
        """
        flow, leaves_of = self.flow, self.entries.leaves_of
        missed = not_isolated(group.colors)
        # A lone example has all of every weight to itself.
        is_alone = group.plan.count == 1
        with_rows = [view.slot for view in group.plan.weights if view.has_rows or is_alone]
        slow = {*missed, *leaves_of([*with_rows, *_tables_read_twice(flow, group)])}
        if not slow:
            return None
        allowance = Allowance(sorting=True, dense_products=False)
        sparse = SparseTerms.of(flow, group.terms, sorted(slow), allowance)

        num_missed = num_entries(flow, missed)
        own_rows = [slot for slot in with_rows if slot not in group.designs]
        if sparse is None and own_rows:
            row_size = sum(map(flow.size, own_rows)) // group.plan.count
            leaves = {*missed, *leaves_of(own_rows)}
            sparse = self._sparse_with_dense_products(group.terms, leaves, num_missed + row_size)
        if sparse is None and missed:
            sparse = self._sparse_with_dense_products(group.terms, missed, num_missed)
        return sparse

    def _sparse_with_dense_products(
        self, terms: list[int], leaves: Iterable[int], products_saved: int
    ) -> SparseTerms | None:
        allowance = Allowance(sorting=True, dense_products=True)
        route = SparseTerms.of(self.flow, terms, sorted(leaves), allowance)
        if route is None or (products_saved <= _FEW_PRODUCTS and route.sparse.work > _LITTLE_WORK):
            return None
        return route


def _tables_read_twice(flow: Dataflow, group: Group) -> list[int]:
    lookups = [
        step for step in group.plan.steps if flow.producers[step.outputs[0].slot].name == "gather"
    ]
    num_lookups = collections.Counter(step.inputs[0] for step in lookups)
    return [view.slot for view in group.plan.weights if num_lookups[view] > 1]
