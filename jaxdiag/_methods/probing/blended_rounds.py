"""Rounds of blended colored probes: how large they are, and how several of them are pooled.

More colors gain more than more rounds do, so a budget is spent in one round if that fits in memory.
Coloring a graph costs more with each color, so a large round splits a smaller one's at random.
"""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing.blending import Blend
from jaxdiag._methods.probing.schedule import Grounds, Schedule
from jaxdiag._methods.protocol import Refinement, Request, Rounds, round_size
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sparsity.coloring import Colorings
from jaxdiag._statistics.pooling import Pool
from jaxdiag._statistics.summary import Summary, unknown
from jaxdiag._tracing import batching
from jaxdiag._tracing.program import trace

# A large round splits each color into at most this many parts, and only while its products stay
# under so many numbers, which are 256 MiB in float32.
_MOST_PARTS = 4
_LARGEST_STACK = 2**26
# On the way to a tolerance, so many small rounds are tried before the large ones.
_SMALL_ROUNDS = 2
# A tolerance for every entry of a guessed grid is not met until a coupled pair would have shown.
# It hides from k rounds with the chance 2¹⁻ᵏ, and seven bring that under the default delta's half.
_SMALL_ROUNDS_TO_CHECK_A_GUESS = 7

# How many summaries `Blend.all_summaries` gives: the blend, the plain and a deflated estimate.
_NUM_ESTIMATES = 3

# What is wanted of a round's `Blend`. It is passed in because a round may choose its estimates in
# a `cond`, out of which only arrays can come.
Report = Callable[[Blend], Any]


class RoundSizes(NamedTuple):
    """The sizes of the rounds."""

    # The round with one probe for each color of the coloring.
    small: Schedule
    large: Schedule
    # How many small rounds come first, on the way to a tolerance.
    num_small_rounds: int

    @classmethod
    def of(cls, small: Schedule, num_entries: int, request: Request) -> "RoundSizes":
        num_small_rounds = _SMALL_ROUNDS
        if request.per_entry and small.grounds is Grounds.GUESS:
            num_small_rounds = _SMALL_ROUNDS_TO_CHECK_A_GUESS

        size = round_size(request)
        most_parts = min(_MOST_PARTS, max(_LARGEST_STACK // (num_entries * size), 1))
        if request.has_tolerance:
            num_rounds = _budget_for_rounds(request.budget, num_entries, size) // size
            parts = max(min(most_parts, num_rounds - num_small_rounds), 1)
        else:
            # The large rounds must use up the budget.
            num_rounds = request.budget // size
            parts = max(k for k in range(1, most_parts + 1) if num_rounds % k == 0)
        return cls(small, small.split(parts), num_small_rounds)


def _budget_for_rounds(budget: int, num_entries: int, size: int) -> int:
    """What rounds of `size` may spend. If the budget holds the exact diagonal, they leave room."""
    if budget < num_entries + size:
        return budget
    return min(budget - num_entries, max(num_entries // 2, size))


class _Pools(NamedTuple):
    """A `Pool` for each of a round's estimates, stacked. The first is the blend's."""

    pools: Pool
    num_matvecs: jax.Array

    @property
    def num_rounds(self) -> jax.Array:
        return self.pools.num_rounds[0]

    def add(self, estimates: list[Summary]) -> "_Pools":
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *estimates)
        pools = jax.vmap(Pool.add)(self.pools, stacked)
        return _Pools(pools, self.num_matvecs + estimates[0].num_matvecs)

    def summary(self) -> Summary:
        """The blend's bias does not shrink with more rounds, so in the end an unbiased one wins."""
        summaries = jax.vmap(Pool.summary)(self.pools)
        blend = trees.take(summaries, 0)
        ratios = jax.vmap(lambda summary: _error_ratio(summary, blend))(summaries)
        ratios = jnp.nan_to_num(ratios, nan=jnp.inf).at[0].set(1)
        best = trees.take(summaries, jnp.where(self.num_rounds > 1, ratios.argmin(), 0))

        def keep_nonnegative(entry: jax.Array) -> jax.Array:
            return jnp.where(blend.is_nonnegative & (entry.real < 0), 0, entry)

        diag = jax.tree.map(keep_nonnegative, best.diag)
        return best._replace(diag=diag, num_matvecs=self.num_matvecs)


def _error_ratio(summary: Summary, blend: Summary) -> jax.Array:
    """Its error over the blend's: in the 2-norm or in a typical entry, whichever is worse."""
    entry_ratios = Vector(summary.stderr) * Vector(blend.stderr).map(trees.reciprocal)
    in_an_entry = trees.norm(entry_ratios) / trees.size(entry_ratios) ** 0.5
    in_norm = (summary.error + summary.systematic_error) / (blend.error + blend.systematic_error)
    return jnp.fmax(in_an_entry, in_norm)


@dataclasses.dataclass(frozen=True)
class BlendedRounds(Rounds):
    """Rounds that each give a `Blend`. `size` is that of a large one."""

    colorings: Colorings
    plan: RoundSizes = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def blend(self, sampler: Sampler, first: Any, schedule: Schedule, report: Report) -> Any:
        """`report` of one round's `Blend`, with the probes from index `first` on."""

    def colored_probes(self, sampler: Sampler, first: Any, schedule: Schedule) -> Stack:
        colors = schedule.draw_colors(self.colorings, sampler.like, sampler.spare_key(first))
        signs = sampler.probes(first, schedule.size)
        numbers = jnp.arange(schedule.size)
        return jax.vmap(schedule.probe, (0, None, 0))(signs, colors, numbers)

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        summary = self.blend(sampler, first, self.plan.large, Blend.summary)
        return summary.in_types(sampler.reported_specs)

    def empty_pool(self, sampler: Sampler) -> _Pools:
        pools = stacks.repeat(Pool.empty(sampler.reported_specs), _NUM_ESTIMATES)
        return _Pools(pools, jnp.int32(0))

    def add_round(self, pool: _Pools, sampler: Sampler) -> _Pools:
        return pool.add(self._estimates(sampler, pool.num_rounds * self.size, self.plan.large))

    def trace(self, sampler: Sampler, m: int) -> jax.Array:
        if m >= 2 * self.size:
            return super().trace(sampler, m)
        # Errors that are independent cancel in a sum, and shared ones do not. So the best estimate
        # of the entries need not give the best trace, and the traces are blended anew.
        summing = copy.copy(sampler)
        summing.reduction = trace(trees.total, jax.eval_shape(trees.widen, sampler.result_specs))
        return self.blend(summing, 0, self.plan.large, Blend.scalar)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        """A few small rounds, then large ones, and the exact diagonal if the budget holds it."""
        small, large, num_small_rounds = self.plan
        empty = self.empty_pool(sampler)

        def advance(state: tuple[_Pools, jax.Array]) -> tuple[Any, Summary]:
            pools, number = state
            first = number * large.size
            if large == small:
                estimates = self._estimates(sampler, first, small)
            else:
                estimates = batching.cond(
                    number < num_small_rounds,
                    lambda: self._estimates(sampler, first, small),
                    lambda: self._estimates(sampler, first, large),
                )
                # A large round deflates more than the small ones, which would only dilute it.
                emptied = empty._replace(num_matvecs=pools.num_matvecs)
                pools = trees.select(number == num_small_rounds, emptied, pools)
            pools = pools.add(estimates)
            return (pools, number + 1), pools.summary()

        allowed = _budget_for_rounds(budget, trees.size(sampler.like), small.size)
        return Refinement(
            state=(empty, jnp.int32(0)),
            summary=unknown(sampler.reported_specs),
            advance=advance,
            last_start=allowed - large.size,
            ends_exactly=allowed < budget,
            is_blank=True,
        )

    def _estimates(self, sampler: Sampler, first: Any, schedule: Schedule) -> list[Summary]:
        summaries = self.blend(sampler, first, schedule, Blend.all_summaries)
        return [summary.in_types(sampler.reported_specs) for summary in summaries]
