"""What the methods that keep their products have in common."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._core import trees
from jaxdiag._core.trees import PyTree
from jaxdiag._methods.exact import exact_summary
from jaxdiag._methods.method import Draw, Method, Products, Refinement
from jaxdiag._methods.sketch import Count, Sketch, Sketcher
from jaxdiag._methods.summary import Kind, Summary, summarize, weighted_mean
from jaxdiag.operators._operator import Operator

# On the way to a tolerance, a sketch doubles up to this many products. Then whole new ones are
# averaged in, so that memory stays bounded.
_LARGEST_SKETCH = 512
_LEAST_BLOCK = 8


class Sketching(Method):
    """A method that holds O(nm) numbers. With m ≥ n it returns the exact diagonal."""

    # The equal parts into which the method divides its budget.
    _parts: ClassVar[int] = 2

    @abc.abstractmethod
    def _room(self, m: int) -> tuple[int, int]:
        """The most images, and the most coimages, that `m` products lead to."""

    @abc.abstractmethod
    def _spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Summary]:
        """Grows `sketch` to `m` products, from none or from half as many."""

    def _adjoint(self, products: Products) -> Callable[[PyTree], PyTree] | None:
        return products.adjoint()

    def _least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 * self._parts, trees.size(operator.like))

    def _summary(self, products: Products, draw: Draw, m: int) -> Summary:
        if m >= trees.size(products.like):
            return exact_summary(products)
        sketcher = Sketcher(products, draw, self._adjoint(products), *self._room(m), 1)
        return self._spend(sketcher, sketcher.empty(), m)[1]

    def _refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        size = trees.size(products.like)
        ends_exactly = budget >= size
        if ends_exactly:
            budget = min(budget - size, size // 2)
            if budget < 2 * self._parts * _LEAST_BLOCK:
                return Refinement((), exact_summary(products), None, -1)
        rounds = -(-budget // _LARGEST_SKETCH)
        largest_part = budget // rounds // self._parts
        doublings = max((largest_part // _LEAST_BLOCK).bit_length() - 1, 0)
        block = largest_part >> doublings
        full = self._parts * block << doublings
        sketcher = Sketcher(products, draw, self._adjoint(products), *self._room(full), block)

        def advance(state: tuple[Sketch, Summary, Summary]) -> tuple[Any, Summary]:
            sketch, banked, latest = state
            is_full = sketch.num_matvecs == full
            target = jnp.clip(2 * sketch.num_matvecs, self._parts * block, full)
            fresh = empty._replace(first_probe=latest.num_matvecs)
            sketch, banked = trees.select(is_full, (fresh, latest), (sketch, banked))
            sketch, own = self._spend(sketcher, sketch, target)
            spent, earlier = (s.num_matvecs.astype(own.error.dtype) for s in (own, banked))
            latest = weighted_mean(banked, own, spent / (spent + earlier))
            return (sketch, banked, latest), latest

        empty = jax.tree.map(lambda x: jnp.int32(x) if isinstance(x, int) else x, sketcher.empty())
        zero = trees.take(empty.images, 0)
        stderr = jax.tree.map(jnp.real, zero)
        nothing = summarize(zero, stderr, 0, Kind.UNBIASED, variance_dof=1, blind_chance=1)
        state = empty, nothing, nothing
        return Refinement(state, nothing, advance, rounds * full - 1, ends_exactly)
