"""Methods that draw colored probes, and give a blended estimate with unbiased ones beside it."""

import abc
import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.probing.blending import blend_scalars
from jaxdiag._methods.probing.colored_probes import Schedule
from jaxdiag._methods.protocol import Algorithm, Refinement, Request, round_size
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sparsity.coloring import Colors, colors_for
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._statistics.pooling import Pool
from jaxdiag._statistics.summary import Summary, unknown
from jaxdiag._tracing import batching
from jaxdiag._tracing.program import trace

# A larger round splits each color at random, because coloring a graph costs more with each color.
# It splits into at most this many parts, and only while a stack stays under so many numbers.
_MOST_PARTS = 4
_LARGEST_STACK = 2**26
# On the way to a tolerance, so many small rounds are tried before the large ones.
_SMALL_ROUNDS = 2


# How many estimates a round gives: the blend, the plain one, and an unbiased deflated one.
_ESTIMATES = 3


class _Pools(NamedTuple):
    """A `Pool` for each estimate, stacked."""

    pools: Pool
    spent: jax.Array

    @classmethod
    def empty(cls, sampler: Sampler) -> "_Pools":
        return cls(stacks.repeat(Pool.empty(sampler.reported_specs), _ESTIMATES), jnp.int32(0))

    def add(self, estimates: list[Summary]) -> "_Pools":
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *estimates)
        return _Pools(
            jax.vmap(Pool.add)(self.pools, stacked), self.spent + estimates[0].num_matvecs
        )

    def best(self) -> Summary:
        """The blend's bias does not shrink with more rounds, so in the end an unbiased one wins.

        It must be better both in the 2-norm and in a typical entry.
        """
        summaries = jax.vmap(Pool.summary)(self.pools)
        blend = trees.take(summaries, 0)

        def cost(summary: Summary) -> jax.Array:
            ratios = jax.tree.map(
                lambda x, y: x * trees.reciprocal(y), summary.stderr, blend.stderr
            )
            whole = (summary.error + summary.systematic_error) / (
                blend.error + blend.systematic_error
            )
            return jnp.fmax(trees.norm(ratios) / trees.size(ratios) ** 0.5, whole)

        costs = jnp.nan_to_num(jax.vmap(cost)(summaries), nan=jnp.inf).at[0].set(1)
        best = trees.take(summaries, jnp.where(self.pools.num_rounds[0] > 1, costs.argmin(), 0))
        is_nonnegative = blend.is_nonnegative
        diag = jax.tree.map(lambda x: jnp.where(is_nonnegative & (x.real < 0), 0, x), best.diag)
        return best._replace(diag=diag, num_matvecs=self.spent)


@dataclasses.dataclass(frozen=True)
class Blending(Algorithm):
    """Spends the budget in one round if that fits in memory, and otherwise pools several."""

    colors: Colors
    # The round with one probe for each of `colors`, and the parts into which a large one splits it.
    schedule: Schedule = dataclasses.field(metadata={"static": True})
    parts: int = dataclasses.field(metadata={"static": True})
    # Whether `diagonal` need only sum to the trace.
    for_trace: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    @abc.abstractmethod
    def estimates(self, sampler: Sampler, first: Any, schedule: Schedule) -> list[Summary]:
        """`Blender.blend` of one round, with the probes from index `first` on."""

    @classmethod
    def of(
        cls,
        like: PyTree,
        pattern: Pattern | None,
        request: Request,
        *fields: Any,
        even: bool = False,
    ) -> "Blending":
        size, entries = round_size(request), trees.size(like)
        parts = min(_MOST_PARTS, max(_LARGEST_STACK // (entries * size), 1), request.budget // size)
        if request.has_tolerance:
            spare = _before_exact(request.budget, entries, size) // size - _SMALL_ROUNDS
            parts = max(min(parts, spare), 1)
        else:
            rounds = request.budget // size
            parts = max(count for count in range(1, parts + 1) if rounds % count == 0)
        schedule = Schedule.within(size, like, pattern, even=even)
        colors = colors_for(pattern, like, schedule.colors)
        return cls(colors, schedule, parts, *fields, for_trace=request.only_trace)

    def colored_probes(self, sampler: Sampler, first: Any, schedule: Schedule) -> Stack:
        colors = self.colors.arrays(sampler.like, self.schedule.colors)
        colors = schedule.shuffled(colors, self.schedule.colors, sampler.spare_key(first))
        omega = sampler.probes(first, schedule.size)
        return jax.vmap(schedule.mask, (0, None, 0))(omega, colors, jnp.arange(schedule.size))

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        large = self.schedule.times(self.parts)
        if not self.for_trace or m >= 2 * large.size:
            return self.summary(sampler, m).diag
        # Errors that are independent cancel in a sum, and shared ones do not. So the best estimate
        # of the entries need not give the best trace, and the traces are blended anew.
        summing = copy.copy(sampler)
        summing.reduction = trace(trees.total, jax.eval_shape(trees.widen, sampler.result_specs))
        return blend_scalars(self.estimates(summing, 0, large))

    def summary(self, sampler: Sampler, m: int) -> Summary:
        large = self.schedule.times(self.parts)
        if m < 2 * large.size:
            return self.estimates(sampler, 0, large)[0].in_types(sampler.reported_specs)

        def add_round(pools: _Pools, _: None) -> tuple[_Pools, None]:
            return pools.add(
                self._round(sampler, pools.pools.num_rounds[0] * large.size, large)
            ), None

        return lax.scan(add_round, _Pools.empty(sampler), length=m // large.size)[0].best()

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        small, large = self.schedule, self.schedule.times(self.parts)

        def advance(state: tuple[_Pools, jax.Array]) -> tuple[Any, Summary]:
            pools, done = state
            first = done * large.size
            if self.parts == 1:
                estimates = self._round(sampler, first, small)
            else:
                estimates = batching.cond(
                    done < _SMALL_ROUNDS,
                    lambda: self._round(sampler, first, small),
                    lambda: self._round(sampler, first, large),
                )
                # A large round deflates more than the small ones, which would only dilute it.
                pools = trees.select(
                    done == _SMALL_ROUNDS, empty._replace(spent=pools.spent), pools
                )
            pools = pools.add(estimates)
            return (pools, done + 1), pools.best()

        empty = _Pools.empty(sampler)
        allowed = _before_exact(budget, trees.size(sampler.like), small.size)
        start = empty, jnp.int32(0)
        return Refinement(
            start,
            unknown(sampler.reported_specs),
            advance,
            allowed - large.size,
            allowed < budget,
            is_blank=True,
        )

    def _round(self, sampler: Sampler, first: Any, schedule: Schedule) -> list[Summary]:
        return [
            x.in_types(sampler.reported_specs) for x in self.estimates(sampler, first, schedule)
        ]


def _before_exact(budget: int, entries: int, size: int) -> int:
    """What rounds of `size` may spend. If the budget holds the exact diagonal, they leave room."""
    if budget < entries + size:
        return budget
    return min(budget - entries, max(entries // 2, size))
