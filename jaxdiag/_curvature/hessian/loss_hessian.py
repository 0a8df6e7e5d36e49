"""The diagonal of any loss's Hessian, from the loss's own program.

`terms.py` splits the loss into terms, and `routing.py` gives each the best route that is valid.
The terms with no route are left to the caller, as one matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.remainder import Remainder, remainder_of
from jaxdiag._curvature.hessian.routes.route import Point, Report
from jaxdiag._curvature.hessian.routing import Routing
from jaxdiag._tracing.evaluation import Values, slots_of
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.reading.dataflow import Dataflow


class LossAtPoint(NamedTuple):
    """A scalar function, and the point at which its Hessian is wanted."""

    program: Program
    point: PyTree


class LossHessian:
    def __init__(self, loss: LossAtPoint) -> None:
        self._flow = flow = Dataflow(loss.program, opens_checkpoints=True)
        leaves, self._structure = trees.flatten(loss.point)
        self._leaves = dict(zip(flow.arguments, leaves, strict=True))
        self.routing = Routing(flow, flow.arguments, slots_of(flow.results))
        # How the latest `estimate` treated each term.
        self.reports: list[Report] = []

    @property
    def has_structure(self) -> bool:
        """Whether any of the diagonal is found here, or known to be zero."""
        routing = self.routing
        if routing.routes or not routing.unread:
            return True
        return sum(piece.num_entries for piece in routing.unread) < routing.entries.size

    def estimate(self, budget: Budget, chunk_size: int | None) -> tuple[PyTree, PyTree]:
        """The exact part, and a stack of independent estimates of the sampled part or None."""
        values = self._flow.values_for(self._flow.results, self._leaves)
        curvature = self.routing.curvature(values, self._seeds(values), budget, chunk_size)
        self.reports = curvature.reports
        parts = [self.routing.for_leaf(curvature, *leaf, budget) for leaf in self._leaves.items()]
        exact = self._structure.unflatten(exact for exact, _ in parts)
        if not curvature.replicates:
            return exact, None
        return exact, self._structure.unflatten(replicates for _, replicates in parts)

    def remainder(self) -> Remainder | None:
        if not self.routing.unread:
            return None
        flow, unread = self._flow, self.routing.unread
        return remainder_of(flow, unread, self._leaves, self._evaluate, self._as_tree)

    def _evaluate(self) -> Point:
        values = self._flow.values_for(self._flow.results, self._leaves)
        return Point(values, self.routing.terms.cotangents(values, self._seeds(values)), None)

    def _seeds(self, values: Values) -> Values:
        return {
            slot: trees.ones(jnp.asarray(values[slot])) for slot in slots_of(self._flow.results)
        }

    def _as_tree(self, diagonal: Values) -> PyTree:
        whole = trees.widen(trees.zeros(self._leaves)) | diagonal
        return self._structure.unflatten(whole[slot] for slot in self._flow.arguments)
