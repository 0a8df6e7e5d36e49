"""The exact diagonal, as a method."""

import dataclasses

import jax

from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol.method import Method
from jaxdiag._sampling.exact import exact_diagonal, exact_summary
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sampling.summary import Summary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """One product with each basis vector. With `squares`, diag(F Fᴴ) from products with F."""

    squares: bool = dataclasses.field(default=False, metadata={"static": True})

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return exact_diagonal(sampler, self.squares)

    def summary(self, sampler: Sampler, m: int) -> Summary:
        return exact_summary(sampler, squares=self.squares)
