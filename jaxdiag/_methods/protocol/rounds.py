"""Methods whose every round gives a whole estimate, with error bars of its own."""

import abc
import dataclasses
import math
from typing import Any

import jax

from jaxdiag._methods.protocol.method import Method, Refinement, Request
from jaxdiag._sampling.pooling import Pool
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sampling.summary import Summary

# Beyond these, further products go to further rounds. On the way to a tolerance, a round is also
# the least that is spent.
_LARGEST_ROUND = 256
_LARGEST_OPEN_ROUND = 64


def round_size(request: Request) -> int:
    largest = _LARGEST_OPEN_ROUND if request.has_tolerance else _LARGEST_ROUND
    return request.budget // math.ceil(request.budget / largest)


@dataclasses.dataclass(frozen=True)
class Rounds(Method):
    size: int = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        """From at most `size` products, with the probes from index `first` on."""

    def summary(self, sampler: Sampler, m: int) -> Summary:
        if m < 2 * self.size:
            return self.one_round(sampler, 0)
        pool, _ = jax.lax.scan(
            lambda pool, _: (self._add_round(pool, sampler), None),
            Pool.empty(sampler.reported_specs),
            length=m // self.size,
        )
        return pool.summary()

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        def advance(pool: Pool) -> tuple[Pool, Summary]:
            pool = self._add_round(pool, sampler)
            return pool, pool.summary()

        empty = Pool.empty(sampler.reported_specs)
        return Refinement(empty, empty.mean, advance, budget - self.size, is_blank=True)

    def _add_round(self, pool: Pool, sampler: Sampler) -> Pool:
        return pool.add(self.one_round(sampler, pool.done * self.size))
