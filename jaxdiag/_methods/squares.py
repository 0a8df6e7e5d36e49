"""The diagonal of B Bᴴ, as the mean square of products with B alone."""

import dataclasses
from typing import Any

import jax

from jaxdiag._core import trees
from jaxdiag._core.probes import Probes
from jaxdiag._core.trees import PyTree
from jaxdiag._methods.averaging import Averaging
from jaxdiag._methods.method import Draw, Products
from jaxdiag._methods.moments import Samples
from jaxdiag._methods.summary import Kind, Summary, summarize_samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeanSquare(Averaging):
    """The mean of |Bg|². B need not be square.

    It is never negative, and every entry's relative standard deviation is at most √(2/m).
    """

    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})

    def _samples(self, products: Products, draw: Draw) -> Samples:
        def sample(index: jax.Array) -> tuple[PyTree, None]:
            return jax.tree.map(trees.abs_squared, products.apply(draw(index))), None

        return Samples(products.loop, sample)

    def _summarize(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        return summarize_samples(diag, stderr, count, count, Kind.MEAN, "gaussian")
