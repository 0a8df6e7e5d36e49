"""What a method must provide."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._operator import Operator


class Request(NamedTuple):
    """What an entry point asks of a method."""

    budget: int
    with_error: bool = False
    # Whether it will stop at a tolerance, and whether that is one for every entry.
    has_tolerance: bool = False
    per_entry: bool = False
    chunk_size: int | None = None


class Refinement(NamedTuple):
    """An estimate that can be improved in a loop, keeping the products already made."""

    state: Any
    summary: Summary
    # Spends more products. It is called only while at most `last_start` are spent.
    advance: Callable[[Any], tuple[Any, Summary]] | None
    last_start: int
    # Whether the budget also leaves room for the exact diagonal, as a last resort.
    ends_exactly: bool = False
    # Whether no product has been made yet, so that `summary` says nothing.
    is_blank: bool = False


class Method(abc.ABC):
    """A way to spend `m` products on a diagonal. Subclasses are frozen dataclass pytrees."""

    probes: Probes = "rademacher"
    # Whether it has checks of its own, which may turn the result into NaN.
    has_checks: ClassVar[bool] = False
    # Whether it gains from a stored matrix's pattern, which takes a pass over the matrix to read.
    reads_pattern: ClassVar[bool] = False
    # Whether it gains from the program of the loss that an operator is the Hessian of.
    reads_loss: ClassVar[bool] = False
    # Whether it can do without a factor that turns out not to exist.
    falls_back: ClassVar[bool] = False

    def prepare(self, operator: Operator, request: Request) -> tuple["Method", Operator]:
        """The method to run and what it runs on. This comes before anything is compiled."""
        return self, operator.bare()

    def on_columns(self, columns: slice) -> "Method":
        """The method for a block off the diagonal, which holds these of the columns."""
        return self

    def check(self, operator: Operator) -> None:  # noqa: B027
        """Raises if the method cannot work on `operator`."""

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        """The fewest products that give a diagonal, or one with error bars."""
        return 0

    @abc.abstractmethod
    def summary(self, sampler: Sampler, m: int) -> Summary:
        """The estimate with its error bars, in at least float32."""

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        """A first estimate, and any way to improve it within `budget` products."""
        return Refinement((), self.summary(sampler, 1), None, -1)

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        """The estimate alone. The compiler drops the work on the error bars."""
        return self.summary(sampler, m).diag
