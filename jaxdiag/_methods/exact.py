"""The exact diagonal, as a method."""

import dataclasses
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method
from jaxdiag._sampling.exact import exact_diagonal
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize_exact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """One product with each basis vector. With `squares`, diag(F Fᴴ) from products with F."""

    squares: bool = dataclasses.field(default=False, metadata={"static": True})

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return exact_diagonal(sampler, self.squares)

    def summary(self, sampler: Sampler, m: int) -> Summary:
        return exact_summary(sampler, squares=self.squares)


def exact_summary(sampler: Sampler, already_spent: Any = 0, squares: bool = False) -> Summary:
    diag, spent = exact_diagonal(sampler, squares), already_spent + trees.size(sampler.like)
    summary = summarize_exact(diag, spent, 8 if squares else 1)
    if sampler.reduction:
        return reductions.of_entries(sampler.reduction, summary)
    return summary._replace(is_nonnegative=squares)
