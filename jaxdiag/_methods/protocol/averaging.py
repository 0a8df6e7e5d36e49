"""Methods that average independent samples."""

import abc
from typing import Any

import jax.numpy as jnp

from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol.method import Method, Refinement
from jaxdiag._sampling import moments, reductions
from jaxdiag._sampling.moments import Moments, Samples
from jaxdiag._sampling.products import Draw, Kernel, Products
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._operator import Operator

# Looks at the error come after whole blocks of about this many products, whatever the chunk size.
_BLOCK = 16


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

    def of_entries(self, summary: Summary) -> Summary:
        """Adds what holds for the diagonal itself, and not for a reduction of it."""
        return summary

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return self.cost * (2 if with_error else 1)

    def diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        return products.run(lambda k: moments.mean(self.samples(k, draw), m // self.cost), m)

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        return self._summarize(self._gather(products, draw, m // self.cost), products)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        most, block = budget // self.cost, max(_BLOCK // self.cost, 1)

        def advance(state: Moments) -> tuple[Moments, Summary]:
            repeats = blocks_until_next_look(state.num_samples // block, most // block)
            grown = products.run(
                lambda k: moments.extend(state, self._samples(products, k, draw), block, repeats),
                block * self.cost,
            )
            return grown, self._summarize(grown, products)

        # The first look takes the odd samples, so that the last one ends on the budget.
        first = self._gather(products, draw, min(most, max(block, 2) + most % block))
        return Refinement(
            first, self._summarize(first, products), advance, (most - block) * self.cost
        )

    def _gather(self, products: Products, draw: Draw, count: int) -> Moments:
        return products.run(
            lambda k: moments.gather(self._samples(products, k, draw), count), count * self.cost
        )

    def _samples(self, products: Products, kernel: Kernel, draw: Draw) -> Samples:
        return self.samples(kernel, draw).reduced(products.reduction)

    def _summarize(self, state: Moments, products: Products) -> Summary:
        summary = self.report(
            *moments.mean_and_stderr(state, products.reduction), state.num_samples
        )
        if products.reduction is None:
            return self.of_entries(summary)
        most = reductions.fewer_dof(state.num_samples.astype(jnp.float32) - 1)
        return reductions.marked(
            summary._replace(variance_dof=jnp.minimum(summary.variance_dof, most))
        )


def blocks_until_next_look(done: Any, most: int) -> Any:
    """An eighth more each time: few looks, and little spent beyond the need."""
    return jnp.minimum(jnp.maximum(done // 8, 1), most - done)
