"""What a method must provide, and the two families that provide most of it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import moments
from jaxdiag._sampling.exact import exact_diagonal, exact_summary
from jaxdiag._sampling.leave_one_out import Deflated
from jaxdiag._sampling.moments import Moments, Samples
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.products import Draw, Kernel, Products
from jaxdiag._sampling.sketch import Count, Sketch, Sketcher
from jaxdiag._sampling.summary import Summary, unknown, weighted_mean
from jaxdiag.operators._adjoint import NoAdjointError, adjoint_product
from jaxdiag.operators._operator import Operator

# Looks at the error come after whole blocks of about this many products, whatever the chunk size.
_BLOCK = 16
# On the way to a tolerance, a sketch doubles up to this many products. Then whole new ones are
# averaged in, so that memory stays bounded.
_LARGEST_SKETCH = 512
_LEAST_BLOCK = 8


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

    def prepare(self, operator: Operator, m: int) -> tuple["Method", Operator]:
        """The method to run and what it runs on. This comes before anything is compiled."""
        return self, operator.bare()

    def check(self, operator: Operator) -> None:  # noqa: B027
        """Raises if the method cannot work on `operator`."""

    @abc.abstractmethod
    def least_budget(self, operator: Operator, with_error: bool) -> int:
        """The fewest products that give a diagonal, or one with error bars."""

    @abc.abstractmethod
    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        """The estimate with its error bars, in at least float32."""

    @abc.abstractmethod
    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        """A first estimate, and the way to improve it within `budget` products."""

    def diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        """The estimate alone. The compiler drops the work on the error bars."""
        return self.summary(products, draw, m).diag


class Averaging(Method):
    """A method that needs memory for a few vectors alone, however many products it spends."""

    @property
    def cost(self) -> int:
        """The products that one sample takes."""
        return 1

    @abc.abstractmethod
    def samples(self, kernel: Kernel, draw: Draw) -> Samples: ...

    @abc.abstractmethod
    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary: ...

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return self.cost * (2 if with_error else 1)

    def diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        return products.run(lambda k: moments.mean(self.samples(k, draw), m // self.cost), m)

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        return self._summarize(self._gather(products, draw, m // self.cost))

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        most, block = budget // self.cost, max(_BLOCK // self.cost, 1)

        def advance(state: Moments) -> tuple[Moments, Summary]:
            repeats = blocks_until_next_look(state.num_samples // block, most // block)
            grown = products.run(
                lambda k: moments.extend(state, self.samples(k, draw), block, repeats),
                block * self.cost,
            )
            return grown, self._summarize(grown)

        # The first look takes the odd samples, so that the last one ends on the budget.
        first = self._gather(products, draw, min(most, max(block, 2) + most % block))
        return Refinement(first, self._summarize(first), advance, (most - block) * self.cost)

    def _gather(self, products: Products, draw: Draw, count: int) -> Moments:
        return products.run(
            lambda k: moments.gather(self.samples(k, draw), count), count * self.cost
        )

    def _summarize(self, state: Moments) -> Summary:
        return self.report(*moments.mean_and_stderr(state), state.num_samples)


def blocks_until_next_look(done: Any, most: int) -> Any:
    """An eighth more each time: few looks, and little spent beyond the need."""
    return jnp.minimum(jnp.maximum(done // 8, 1), most - done)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """One product with each basis vector."""

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return trees.size(operator.like)

    def diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        return exact_diagonal(products)

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        return exact_summary(products)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        return Refinement((), exact_summary(products), None, -1)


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

    def prepare(self, operator: Operator, m: int) -> tuple[Method, Operator]:
        if operator.symmetric or not self.room(m)[1]:
            return self, operator.bare()
        try:
            return self, operator.bare(adjoint=adjoint_product(operator))
        except NoAdjointError:
            if m < trees.size(operator.like):
                raise
            return Exact(), operator.bare()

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
        return deflated.summary(sketch.num_matvecs)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        size = trees.size(products.like)
        ends_exactly = budget >= size
        if ends_exactly:
            budget = min(budget - size, size // 2)
            if budget < 2 * self.parts * _LEAST_BLOCK:
                return Refinement((), exact_summary(products), None, -1)
        rounds = -(-budget // _LARGEST_SKETCH)
        largest_part = budget // rounds // self.parts
        doublings = max((largest_part // _LEAST_BLOCK).bit_length() - 1, 0)
        block = largest_part >> doublings
        full = self.parts * block << doublings
        sketcher = Sketcher(products, draw, *self.room(full), block)

        def advance(state: tuple[Sketch, Summary, Summary]) -> tuple[Any, Summary]:
            sketch, banked, latest = state
            target = jnp.clip(2 * sketch.num_matvecs, self.parts * block, full)
            if rounds > 1:
                fresh = empty._replace(first_probe=latest.num_matvecs)
                is_full = sketch.num_matvecs == full
                sketch, banked = trees.select(is_full, (fresh, latest), (sketch, banked))
            sketch, deflated = self.spend(sketcher, sketch, target)
            latest = deflated.summary(sketch.num_matvecs)
            if rounds > 1:
                spent, earlier = (s.num_matvecs.astype(s.error.dtype) for s in (latest, banked))
                latest = weighted_mean(banked, latest, spent / (spent + earlier))
            return (sketch, banked, latest), latest

        empty = sketcher.empty().traced()
        nothing = unknown(trees.take(empty.products, 0))
        return Refinement(
            (empty, nothing, nothing),
            nothing,
            advance,
            rounds * full - 1,
            ends_exactly,
            is_blank=True,
        )

    def _spend_at_once(self, products: Products, draw: Draw, m: int) -> tuple[Sketch, Deflated]:
        sketcher = Sketcher(products, draw, *self.room(m))
        return self.spend(sketcher, sketcher.empty(), m)
