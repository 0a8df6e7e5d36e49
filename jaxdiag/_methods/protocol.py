"""What a method must provide, and two kinds of method that provide most of it."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import Moments
from jaxdiag._statistics.pooling import Pool
from jaxdiag._statistics.summary import Summary, unknown
from jaxdiag.operators._operator import Operator

# Convergence is checked after whole blocks of about this many products, whatever the chunk size.
_BLOCK = 16
# Beyond these, further products go to further rounds. On the way to a tolerance, a round is also
# the least that is spent.
_LARGEST_ROUND = 256
_LARGEST_OPEN_ROUND = 64


class Request(NamedTuple):
    """What an entry point asks of a method."""

    budget: int
    with_error: bool = False
    # Whether it will stop at a tolerance, and whether that is one for every entry.
    has_tolerance: bool = False
    per_entry: bool = False
    chunk_size: int | None = None
    # Whether the result need only sum to the trace.
    only_trace: bool = False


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


class Averaging(Method):
    """A method that needs memory for a few vectors alone, however many products it spends."""

    # What accumulates the samples, and gives their mean and its standard error.
    moments: ClassVar[Any] = Moments

    @property
    def cost(self) -> int:
        """The products that one sample takes."""
        return 1

    @abc.abstractmethod
    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        """An unbiased estimate of the diagonal, independent of those with other indices."""

    @abc.abstractmethod
    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary: ...

    def loop(self, sampler: Sampler) -> Loop:
        """The loop over the samples."""
        return sampler

    def of_entries(self, summary: Summary) -> Summary:
        """Adds what holds for the diagonal itself, and not for a reduction of it."""
        return summary

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return self.cost * (2 if with_error else 1)

    def summary(self, sampler: Sampler, m: int) -> Summary:
        return self._summarize(
            self._accumulate(self.moments.gather, sampler, m // self.cost), sampler
        )

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        most, block = budget // self.cost, max(_BLOCK // self.cost, 1)

        def advance(moments: Moments) -> tuple[Moments, Summary]:
            blocks = blocks_until_next_check(moments.num_samples // block, most // block)
            moments = jax.lax.fori_loop(
                jnp.int32(0),
                blocks,
                lambda _, x: self._accumulate(x.extend, sampler, block),
                moments,
            )
            return moments, self._summarize(moments, sampler)

        # The first block takes the odd samples, so that the last one ends on the budget.
        first = self._accumulate(
            self.moments.gather, sampler, min(most, max(block, 2) + most % block)
        )
        return Refinement(
            first, self._summarize(first, sampler), advance, (most - block) * self.cost
        )

    def _accumulate(self, update: Any, sampler: Sampler, count: int) -> Moments:
        def on_backend(loop: Loop) -> Moments:
            return update(loop, lambda i: self.sample(sampler, i), count, sampler.reduction)

        return self.loop(sampler).per_backend(on_backend, count)

    def _summarize(self, moments: Moments, sampler: Sampler) -> Summary:
        summary = self.report(*moments.mean_and_stderr(sampler.reduction), moments.num_samples)
        if sampler.reduction is None:
            return self.of_entries(summary)
        most = reductions.fewer_dof(moments.num_samples.astype(jnp.float32) - 1)
        return reductions.marked(
            summary._replace(variance_dof=jnp.minimum(summary.variance_dof, most))
        )


def blocks_until_next_check(done: Any, most: int) -> Any:
    """An eighth more each time: few convergence checks, and little spent beyond the need."""
    return jnp.minimum(jnp.maximum(done // 8, 1), most - done)


def round_size(request: Request) -> int:
    largest = _LARGEST_OPEN_ROUND if request.has_tolerance else _LARGEST_ROUND
    return request.budget // math.ceil(request.budget / largest)


@dataclasses.dataclass(frozen=True)
class Rounds(Method):
    """A method whose every round gives a whole estimate, with error bars of its own.

    A budget of several rounds pools them. To pool something other than one estimate for each
    round, override `empty_pool` and `add_round`. The pool is any pytree with a `summary()`.
    """

    size: int = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        """The estimate from at most `size` products, with the probes from index `first` on."""

    def empty_pool(self, sampler: Sampler) -> Any:
        return Pool.empty(sampler.reported_specs)

    def add_round(self, pool: Any, sampler: Sampler) -> Any:
        """`pool` with one more round, whose probes no earlier round has used."""
        return pool.add(self.one_round(sampler, pool.num_rounds * self.size))

    def summary(self, sampler: Sampler, m: int) -> Summary:
        num_rounds = m // self.size
        if num_rounds < 2:
            return self.one_round(sampler, 0)

        def step(pool: Any, _: None) -> tuple[Any, None]:
            return self.add_round(pool, sampler), None

        pool, _ = jax.lax.scan(step, self.empty_pool(sampler), length=num_rounds)
        return pool.summary()

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        def advance(pool: Any) -> tuple[Any, Summary]:
            pool = self.add_round(pool, sampler)
            return pool, pool.summary()

        blank = unknown(sampler.reported_specs)
        last_start = budget - self.size
        return Refinement(self.empty_pool(sampler), blank, advance, last_start, is_blank=True)
