"""Functions of single entries. Their Hessian is diagonal, so its product with ones is all of it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.entries import Entries
from jaxdiag._curvature.hessian.routes.route import Contribution, Point, Report
from jaxdiag._curvature.hessian.terms import weighted_terms
from jaxdiag._tracing import linearizing


class EntrywiseTerms(NamedTuple):
    entries: Entries
    terms: list[int]

    def curvature(self, point: Point, budget: Budget) -> Contribution:
        flow = self.entries.flow
        leaves = {x: jnp.asarray(point.values[x]) for x in self.entries.leaves_of(self.terms)}
        total = weighted_terms(flow, self.terms, point.values, point.cotangents)
        diagonal = linearizing.hessian_product(total, leaves)(trees.ones(leaves))
        report = Report(flow, self.terms, "a function of single entries", passes=1)
        return Contribution(trees.widen(diagonal), {}, [report])
