"""The protocol of the algorithms that store their products, and deflate each with the others.

With a fixed budget, the sketch is filled at once. On the way to a tolerance it doubles, keeping the
products that it has. Once it is full, it is set aside as one estimate and a new one starts.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.protocol import Algorithm, Refinement, Request
from jaxdiag._methods.sketching.leave_one_out import Average
from jaxdiag._methods.sketching.sketch import Capacity, Count, Sketch, Sketcher
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.pooling import empty_mean, weighted_mean
from jaxdiag._statistics.summary import Summary, unknown
from jaxdiag.operators._adjoint import adjoint_product
from jaxdiag.operators._operator import Operator

# On the way to a tolerance, a sketch holds at most this many products. That bounds the memory.
_LARGEST_SKETCH = 512
# The fewest products in each part of its first step. Below 7 probes, the chance that all their
# signs agree is above the default `delta`'s half, so no check for convergence could pass.
_LEAST_BLOCK = 8


class _Growth(NamedTuple):
    """The state on the way to a tolerance."""

    sketch: Sketch
    # The mean of the sketches that were set aside.
    finished: Summary
    # The mean of those and of the current one.
    latest: Summary


class GrowingSketch(Algorithm):
    """An algorithm that holds O(nm) numbers. With m ≥ n, it leaves the work to `Exact`."""

    # The equal parts into which the algorithm divides its budget.
    num_parts: ClassVar[int] = 2

    @abc.abstractmethod
    def capacity(self, m: int) -> Capacity:
        """The room that a sketch of `m` products needs."""

    @abc.abstractmethod
    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Average]:
        """Grows `sketch` to `m` products, from none or from half as many, and estimates."""

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 * self.num_parts, trees.size(operator.like))

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        if self.is_needless(operator, request):
            return Exact(), operator.bare()
        if operator.symmetric or self.capacity(request.budget).rank == 0:
            return self, operator.bare()
        return self, operator.bare(adjoint=adjoint_product(operator.parts))

    def is_needless(self, operator: Operator, request: Request) -> bool:
        """Whether the budget is better spent on the exact diagonal at once."""
        size = trees.size(operator.like)
        if request.budget < size:
            return False
        if not request.has_tolerance:
            return True
        # A sketch may meet the tolerance sooner, but only if it has room to double.
        return _budget_for_sketches(request.budget, size) < 2 * self.num_parts * _LEAST_BLOCK

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        sketcher = Sketcher(sampler, self.capacity(m))
        _, average = self.spend(sketcher, sketcher.empty(), m)
        return average.diag

    def summary(self, sampler: Sampler, m: int) -> Summary:
        sketcher = Sketcher(sampler, self.capacity(m))
        sketch, average = self.spend(sketcher, sketcher.empty(), m)
        return average.summary(sketch.num_matvecs, sampler.reduction)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        size = trees.size(sampler.like)
        for_sketches = _budget_for_sketches(budget, size)
        num_sketches = math.ceil(for_sketches / _LARGEST_SKETCH)
        block, full_size = self._doubling_sizes(for_sketches // num_sketches)
        sketcher = Sketcher(sampler, self.capacity(full_size), block)
        empty = sketcher.empty().traced()

        def advance(state: _Growth) -> tuple[_Growth, Summary]:
            # After a full sketch the target stays full, so each later one is made in one step.
            target = jnp.clip(2 * state.sketch.num_matvecs, self.num_parts * block, full_size)
            if num_sketches > 1:
                state = _set_aside_if_full(state, empty, full_size)
            sketch, average = self.spend(sketcher, state.sketch, target)
            latest = average.summary(sketch.num_matvecs, sampler.reduction)
            if num_sketches > 1:
                latest = _mean_by_products(state.finished, latest)
            return _Growth(sketch, state.finished, latest), latest

        like = reductions.apply(sampler.reduction, trees.take(empty.products, 0))
        blank = unknown(like)
        return Refinement(
            state=_Growth(empty, empty_mean(like), blank),
            summary=blank,
            advance=advance,
            last_start=num_sketches * full_size - 1,
            ends_exactly=budget >= size,
            is_blank=True,
        )

    def _doubling_sizes(self, budget: int) -> tuple[int, int]:
        """The first size of each part, and the most products that doubling it reaches."""
        block, num_blocks = budget // self.num_parts, 1
        while block >= 2 * _LEAST_BLOCK:
            block, num_blocks = block // 2, 2 * num_blocks
        return block, self.num_parts * block * num_blocks


def _budget_for_sketches(budget: int, size: int) -> int:
    """If the budget holds the exact diagonal, sketches leave room for it, and cost at most half."""
    if budget < size:
        return budget
    return min(budget - size, size // 2)


def _set_aside_if_full(state: _Growth, empty: Sketch, full_size: int) -> _Growth:
    fresh = empty._replace(first_probe=state.latest.num_matvecs)
    is_full = state.sketch.num_matvecs == full_size
    sketch, finished = trees.select(is_full, (fresh, state.latest), (state.sketch, state.finished))
    return _Growth(sketch, finished, state.latest)


def _mean_by_products(a: Summary, b: Summary) -> Summary:
    products_a = a.num_matvecs.astype(a.error.dtype)
    products_b = b.num_matvecs.astype(b.error.dtype)
    return weighted_mean(a, b, products_b / (products_a + products_b))
