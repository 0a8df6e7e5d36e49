"""What every route is given, and what it returns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.entries import PerEntry, num_entries
from jaxdiag._tracing.evaluation import Step, Values
from jaxdiag._tracing.reading.dataflow import Dataflow


class Point(NamedTuple):
    # Every value of the loss's program.
    values: Values
    # The loss's gradient in each term.
    cotangents: Values
    chunk_size: int | None


class Report(NamedTuple):
    """How some terms were treated."""

    flow: Dataflow
    terms: Sequence[int]
    route: str
    # A pass is about the work of one Hessian product.
    passes: int
    is_exact: bool = True


class Contribution(NamedTuple):
    """A part of the diagonal, for those leaves that it has anything for."""

    exact: Values
    # Stacks of independent, unbiased estimates of the rest.
    replicates: Values
    reports: list[Report]


class TermRoute(Protocol):
    def curvature(self, point: Point, budget: Budget) -> Contribution: ...


class Unread(NamedTuple):
    """Terms with no known structure in some entries. Only Hessian products can find those."""

    flow: Dataflow
    terms: Sequence[int]
    masks: PerEntry
    # The step that blocked a better route.
    obstacle: Step

    @property
    def num_entries(self) -> int:
        return num_entries(self.flow, self.masks)


def sum_by_slot(parts: Iterable[Values]) -> Values:
    total: Values = {}
    for part in parts:
        for slot, array in part.items():
            total[slot] = total[slot] + array if slot in total else array
    return total
