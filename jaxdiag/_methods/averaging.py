"""What the methods that average independent samples have in common."""

import abc
from typing import Any

import jax.numpy as jnp

from jaxdiag._core.trees import PyTree
from jaxdiag._methods import moments
from jaxdiag._methods.method import Draw, Method, Products, Refinement
from jaxdiag._methods.moments import Moments, Samples
from jaxdiag._methods.summary import Summary
from jaxdiag.operators._operator import Operator

# Looks at the error come after whole blocks of about this many products, whatever the chunk size.
_BLOCK = 16


class Averaging(Method):
    """A method that needs memory for a few vectors alone, however many products it spends."""

    @property
    def _cost(self) -> int:
        """The products that one sample takes."""
        return 1

    @abc.abstractmethod
    def _samples(self, products: Products, draw: Draw) -> Samples: ...

    @abc.abstractmethod
    def _summarize(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary: ...

    def _least_budget(self, operator: Operator, with_error: bool) -> int:
        return self._cost * (2 if with_error else 1)

    def _diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        return moments.mean(self._samples(products, draw), m // self._cost)

    def _summary(self, products: Products, draw: Draw, m: int) -> Summary:
        return self._report(moments.gather(self._samples(products, draw), m // self._cost))

    def _refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        samples, most = self._samples(products, draw), budget // self._cost
        block = max(_BLOCK // self._cost, 1)

        def advance(state: Moments) -> tuple[Moments, Summary]:
            repeats = blocks_until_next_look(state.num_samples // block, most // block)
            state = moments.extend(state, samples, block, repeats)
            return state, self._report(state)

        # The first look takes the odd samples, so that the last one ends on the budget.
        first = moments.gather(samples, min(most, max(block, 2) + most % block))
        return Refinement(first, self._report(first), advance, (most - block) * self._cost)

    def _report(self, state: Moments) -> Summary:
        return self._summarize(*moments.mean_and_stderr(state), state.num_samples)


def blocks_until_next_look(done: Any, most: int) -> Any:
    """An eighth more each time: few looks, and little spent beyond the need."""
    return jnp.minimum(jnp.maximum(done // 8, 1), most - done)
