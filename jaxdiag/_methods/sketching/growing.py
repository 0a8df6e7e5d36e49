"""Methods that keep their products, and take what those reveal out of the noise."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.exact import exact_summary
from jaxdiag._methods.protocol import Method, Refinement, Request
from jaxdiag._methods.sketching.leave_one_out import Deflated
from jaxdiag._methods.sketching.sketch import Count, Sketch, Sketcher
from jaxdiag._sampling.exact import exact_diagonal
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.pooling import empty_mean, weighted_mean
from jaxdiag._statistics.summary import Summary, unknown
from jaxdiag.operators._adjoint import adjoint_product
from jaxdiag.operators._operator import Operator

# On the way to a tolerance, a sketch doubles up to this many products. Then whole new ones are
# averaged in, so that memory stays bounded.
_LARGEST_SKETCH = 512
_LEAST_BLOCK = 8


class Deflating(Method):
    """A method that holds O(nm) numbers. With m ≥ n it returns the exact diagonal."""

    # The equal parts into which the method divides its budget.
    parts: ClassVar[int] = 2

    @abc.abstractmethod
    def capacity(self, m: int) -> tuple[int, int]:
        """The most products, and the most with the adjoint among them, that `m` leads to."""

    @abc.abstractmethod
    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        """Grows `sketch` to `m` products, from none or from half as many."""

    def prepare(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        is_exact = self._sketching_budget(operator.like, request.budget, request.has_tolerance) == 0
        if operator.symmetric or is_exact or not self.capacity(request.budget)[1]:
            return self, operator.bare()
        return self, operator.bare(adjoint=adjoint_product(operator.parts))

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 * self.parts, trees.size(operator.like))

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        if m >= trees.size(sampler.like):
            return exact_diagonal(sampler)
        return self._spend_at_once(sampler, m)[1].diag

    def summary(self, sampler: Sampler, m: int) -> Summary:
        if m >= trees.size(sampler.like):
            return exact_summary(sampler)
        sketch, deflated = self._spend_at_once(sampler, m)
        return deflated.summary(sketch.num_matvecs, sampler.reduction)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        ends_exactly = budget >= trees.size(sampler.like)
        if (budget := self._sketching_budget(sampler.like, budget, True)) == 0:
            return Refinement((), exact_summary(sampler), None, -1)
        rounds = -(-budget // _LARGEST_SKETCH)
        largest_part = budget // rounds // self.parts
        doublings = max((largest_part // _LEAST_BLOCK).bit_length() - 1, 0)
        block = largest_part >> doublings
        full = self.parts * block << doublings
        sketcher = Sketcher(sampler, *self.capacity(full), block)

        def advance(state: tuple[Sketch, Summary, Summary]) -> tuple[Any, Summary]:
            sketch, banked, latest = state
            target = jnp.clip(2 * sketch.num_matvecs, self.parts * block, full)
            if rounds > 1:
                fresh = empty._replace(first_probe=latest.num_matvecs)
                is_full = sketch.num_matvecs == full
                sketch, banked = trees.select(is_full, (fresh, latest), (sketch, banked))
            sketch, deflated = self.spend(sketcher, sketch, target)
            latest = deflated.summary(sketch.num_matvecs, sampler.reduction)
            if rounds > 1:
                spent, earlier = (s.num_matvecs.astype(s.error.dtype) for s in (latest, banked))
                latest = weighted_mean(banked, latest, spent / (spent + earlier))
            return (sketch, banked, latest), latest

        empty = sketcher.empty().traced()
        nothing = unknown(reductions.apply(sampler.reduction, trees.take(empty.columns, 0)))
        return Refinement(
            (empty, empty_mean(nothing.diag), nothing),
            nothing,
            advance,
            rounds * full - 1,
            ends_exactly,
            is_blank=True,
        )

    def _sketching_budget(self, like: PyTree, budget: int, has_tolerance: bool) -> int:
        """What sketches may spend, so that the exact diagonal can follow if the budget holds it."""
        if budget < (size := trees.size(like)):
            return budget
        spare = min(budget - size, size // 2)
        return spare if has_tolerance and spare >= 2 * self.parts * _LEAST_BLOCK else 0

    def _spend_at_once(self, sampler: Sampler, m: int) -> tuple[Sketch, Deflated]:
        sketcher = Sketcher(sampler, *self.capacity(m))
        return self.spend(sketcher, sketcher.empty(), m)
