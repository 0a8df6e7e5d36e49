"""The diagonal of B Bᴴ, as the mean square of products with B alone."""

import dataclasses

import jax

from jaxdiag._core import trees
from jaxdiag._core.probes import Probes
from jaxdiag._core.trees import PyTree
from jaxdiag._methods.method import Draw, Method, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeanSquare(Method):
    """The mean of |Bg|². B need not be square.

    It is never negative, and every entry's relative standard deviation is at most √(2/m).
    """

    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})

    def _diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        def term(index: jax.Array) -> PyTree:
            return jax.tree.map(trees.abs_squared, products.apply(draw(index)))

        return trees.divide(products.loop.sum(term, m), m)
