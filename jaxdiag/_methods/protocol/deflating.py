"""Methods that keep their products, and take what those reveal out of the noise."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol.method import Method, Refinement, Request
from jaxdiag._sampling import reductions
from jaxdiag._sampling.exact import exact_diagonal, exact_summary
from jaxdiag._sampling.leave_one_out import Deflated
from jaxdiag._sampling.products import Draw, Products
from jaxdiag._sampling.sketch import Count, Sketch, Sketcher
from jaxdiag._sampling.summary import Summary, unknown, weighted_mean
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
    def room(self, m: int) -> tuple[int, int]:
        """The most products, and the most with the adjoint among them, that `m` leads to."""

    @abc.abstractmethod
    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        """Grows `sketch` to `m` products, from none or from half as many."""

    def prepare(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        is_exact = self._sketching_budget(operator.like, request.budget, request.is_open) == 0
        if operator.symmetric or is_exact or not self.room(request.budget)[1]:
            return self, operator.bare()
        return self, operator.bare(adjoint=adjoint_product(operator))

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 * self.parts, trees.size(operator.like))

    def diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        if m >= trees.size(products.like):
            return exact_diagonal(products)
        return self._spend_at_once(products, draw, m)[1].diag

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        if m >= trees.size(products.like):
            return exact_summary(products)
        sketch, deflated = self._spend_at_once(products, draw, m)
        return deflated.summary(sketch.num_matvecs, products.reduction)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        ends_exactly = budget >= trees.size(products.like)
        if (budget := self._sketching_budget(products.like, budget, True)) == 0:
            return Refinement((), exact_summary(products), None, -1)
        rounds = -(-budget // _LARGEST_SKETCH)
        largest_part = budget // rounds // self.parts
        doublings = max((largest_part // _LEAST_BLOCK).bit_length() - 1, 0)
        block = largest_part >> doublings
        full = self.parts * block << doublings
        sketcher = Sketcher(products, draw, *self.room(full), block)
        if rounds == 1:
            sketcher.keep_signs()

        def advance(state: tuple[Sketch, Summary, Summary]) -> tuple[Any, Summary]:
            sketch, banked, latest = state
            target = jnp.clip(2 * sketch.num_matvecs, self.parts * block, full)
            if rounds > 1:
                fresh = empty._replace(first_probe=latest.num_matvecs)
                is_full = sketch.num_matvecs == full
                sketch, banked = trees.select(is_full, (fresh, latest), (sketch, banked))
            sketch, deflated = self.spend(sketcher, sketch, target)
            latest = deflated.summary(sketch.num_matvecs, products.reduction)
            if rounds > 1:
                spent, earlier = (s.num_matvecs.astype(s.error.dtype) for s in (latest, banked))
                latest = weighted_mean(banked, latest, spent / (spent + earlier))
            return (sketch, banked, latest), latest

        empty = sketcher.empty().traced()
        nothing = unknown(reductions.apply(products.reduction, trees.take(empty.products, 0)))
        return Refinement(
            (empty, nothing, nothing),
            nothing,
            advance,
            rounds * full - 1,
            ends_exactly,
            is_blank=True,
        )

    def _sketching_budget(self, like: PyTree, budget: int, is_open: bool) -> int:
        """What sketches may spend, so that the exact diagonal can follow if the budget holds it."""
        if budget < (size := trees.size(like)):
            return budget
        spare = min(budget - size, size // 2)
        return spare if is_open and spare >= 2 * self.parts * _LEAST_BLOCK else 0

    def _spend_at_once(self, products: Products, draw: Draw, m: int) -> tuple[Sketch, Deflated]:
        sketcher = Sketcher(products, draw, *self.room(m))
        return self.spend(sketcher, sketcher.empty(), m)
