"""Terms in which each value depends on few entries of some leaves. See the folder `sparse`."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jaxdiag._arrays import trees
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.routes.route import Contribution, Point, Report
from jaxdiag._curvature.hessian.sparse.forward import Allowance, SparseCurvature
from jaxdiag._curvature.hessian.terms import adjoints
from jaxdiag._tracing.reading.dataflow import Dataflow


class SparseTerms(NamedTuple):
    flow: Dataflow
    terms: Sequence[int]
    leaves: Sequence[int]
    sparse: SparseCurvature

    @classmethod
    def of(
        cls, flow: Dataflow, terms: Sequence[int], leaves: Sequence[int], allowance: Allowance
    ) -> "SparseTerms | None":
        sparse = SparseCurvature(flow, leaves, terms, allowance)
        if sparse.obstacle is not None:
            return None
        return cls(flow, terms, leaves, sparse)

    def curvature(self, point: Point, budget: Budget) -> Contribution:
        flow, sparse = self.flow, self.sparse
        seeds = {term: point.cotangents[term] for term in self.terms}
        of_steps = adjoints(sparse.steps, list(sparse.adjoint_slots), point.values, seeds)
        given = {sparse.adjoint_slots[slot]: adjoint for slot, adjoint in of_steps.items()}

        slots = sparse.diagonal.by_source()
        arrays = flow.evaluate(list(slots.values()), collections.ChainMap(given, point.values))
        diagonal = {
            leaf: array.astype(trees.wide_dtype(flow.type_of(leaf).dtype))
            for leaf, array in zip(slots, arrays, strict=True)
        }
        report = Report(flow, self.terms, "sparse in the parameters", sparse.passes)
        return Contribution(diagonal, {}, [report])
