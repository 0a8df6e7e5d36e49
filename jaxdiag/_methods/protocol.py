"""What a method must provide.

A `Method` is what the user passes. Before anything is compiled, it looks at the operator and
chooses an `Algorithm`, which spends the products. Most methods are an algorithm, and choose
themselves. Nearly every algorithm follows one of three protocols:

    Averaging        independent samples, in memory that does not grow with their number
    Rounds           whole estimates with error bars of their own, which are pooled
    GrowingSketch    stored products that deflate each other (`sketching/growing.py`)
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import Moments
from jaxdiag._statistics.pooling import Pool
from jaxdiag._statistics.summary import Summary, summarize_samples, unknown
from jaxdiag.operators._operator import Operator

# Samples are checked for convergence after whole blocks of about this many products, whatever the
# chunk size. With fewer, Student's quantile is too large for most checks to pass.
_PRODUCTS_IN_A_BLOCK = 16
# The most products in one round. A round may store its products and factorize their Gram matrix,
# so this bounds its memory, and its work for each product.
_LARGEST_ROUND = 256
# The same on the way to a tolerance, where a round is also the least that is spent.
_LARGEST_ROUND_TO_TOLERANCE = 64


class Request(NamedTuple):
    """What an entry point asks of a method."""

    budget: int
    with_error: bool = False
    # Whether it will stop at a tolerance, and whether that is one for every entry.
    has_tolerance: bool = False
    per_entry: bool = False
    chunk_size: int | None = None
    # Whether only the trace is wanted.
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

    # Whether it gains from a stored matrix's pattern, which takes a pass over the matrix to read.
    reads_pattern: ClassVar[bool] = False
    # Whether it gains from the program of the loss that an operator is the Hessian of.
    reads_loss: ClassVar[bool] = False
    # Whether it can do without a factor that turns out not to exist.
    falls_back: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, operator: Operator, request: Request) -> tuple["Algorithm", Operator]:
        """The algorithm to run, and the operator whose products it takes."""

    def check(self, operator: Operator) -> None:  # noqa: B027
        """Raises if the method cannot work on `operator`."""

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        """The fewest products that give a diagonal, or one with error bars."""
        return 0

    def on_columns(self, columns: slice) -> "Method":
        """The method for a block off the diagonal, which holds these of the columns."""
        return self


class Algorithm(Method):
    """A method that takes the products itself. What it returns is in at least float32."""

    probes: Probes = "rademacher"
    # Whether it has checks of its own, which may turn the result into NaN.
    has_checks: ClassVar[bool] = False

    def prepare(self, operator: Operator, request: Request) -> tuple["Algorithm", Operator]:
        return self, operator.bare()

    @abc.abstractmethod
    def summary(self, sampler: Sampler, m: int) -> Summary:
        """The estimate from `m` products, with its error bars."""

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        """The estimate alone. The compiler drops the work on the error bars."""
        return self.summary(sampler, m).diag

    def trace(self, sampler: Sampler, m: int) -> jax.Array:
        return trees.total(self.diagonal(sampler, m))

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        """A first estimate, and any way to improve it within `budget` products."""
        return Refinement(state=(), summary=self.summary(sampler, 1), advance=None, last_start=-1)


class Averaging(Algorithm):
    """An algorithm that averages independent samples, and keeps only their running moments."""

    # What accumulates the samples, and gives their mean and its standard error.
    moments: ClassVar[Any] = Moments

    @property
    def cost(self) -> int:
        """The products that one sample takes."""
        return 1

    @abc.abstractmethod
    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        """An unbiased estimate of the diagonal, independent of those with other indices."""

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        """The summary of `count` samples, from their mean and its standard error."""
        return summarize_samples(diag, stderr, count * self.cost, count, self.probes)

    def of_entries(self, summary: Summary) -> Summary:
        """Adds what holds for the diagonal itself, and not for a reduction of it."""
        return summary

    def loop(self, sampler: Sampler) -> Loop:
        """The loop over the samples."""
        return sampler

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        if with_error:
            return 2 * self.cost
        return self.cost

    def summary(self, sampler: Sampler, m: int) -> Summary:
        moments = self._accumulate(self.moments.gather, sampler, m // self.cost)
        return self._summarize(moments, sampler)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        most_samples = budget // self.cost
        block_size = max(_PRODUCTS_IN_A_BLOCK // self.cost, 1)

        def add_block(_: jax.Array, moments: Moments) -> Moments:
            return self._accumulate(moments.extend, sampler, block_size)

        def advance(moments: Moments) -> tuple[Moments, Summary]:
            blocks_done = moments.num_samples // block_size
            num_blocks = blocks_until_next_check(blocks_done, most_samples // block_size)
            moments = jax.lax.fori_loop(jnp.int32(0), num_blocks, add_block, moments)
            return moments, self._summarize(moments, sampler)

        # The first block takes the odd samples, so that the last one ends on the budget. It needs
        # two for an error bar.
        first_size = min(max(block_size, 2) + most_samples % block_size, most_samples)
        moments = self._accumulate(self.moments.gather, sampler, first_size)
        last_start = (most_samples - block_size) * self.cost
        return Refinement(moments, self._summarize(moments, sampler), advance, last_start)

    def _accumulate(self, update: Callable[..., Moments], sampler: Sampler, count: int) -> Moments:
        """Runs `update`, which is `gather` or `extend` of the moments, on `count` samples."""

        def on_backend(loop: Loop) -> Moments:
            return update(loop, lambda i: self.sample(sampler, i), count, sampler.reduction)

        return self.loop(sampler).per_backend(on_backend, count)

    def _summarize(self, moments: Moments, sampler: Sampler) -> Summary:
        mean, stderr = moments.mean_and_stderr(sampler.reduction)
        summary = self.report(mean, stderr, moments.num_samples)
        if sampler.reduction is None:
            return self.of_entries(summary)
        most_dof = reductions.fewer_dof(moments.num_samples.astype(jnp.float32) - 1)
        variance_dof = jnp.minimum(summary.variance_dof, most_dof)
        return reductions.marked(summary._replace(variance_dof=variance_dof))


def blocks_until_next_check(blocks_done: Any, most_blocks: int) -> Any:
    """An eighth more each time: few convergence checks, and little spent beyond the need."""
    return jnp.minimum(jnp.maximum(blocks_done // 8, 1), most_blocks - blocks_done)


def round_size(request: Request) -> int:
    """The products in each of the fewest equal rounds that the budget can be divided into."""
    if request.has_tolerance:
        num_rounds = math.ceil(request.budget / _LARGEST_ROUND_TO_TOLERANCE)
    else:
        num_rounds = math.ceil(request.budget / _LARGEST_ROUND)
    return request.budget // num_rounds


def products_at_once(request: Request) -> int:
    """What is spent in any case: the budget, or one round on the way to a tolerance."""
    if request.has_tolerance:
        return round_size(request)
    return request.budget


@dataclasses.dataclass(frozen=True)
class Rounds(Algorithm):
    """An algorithm whose every round gives a whole estimate, with error bars of its own.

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
