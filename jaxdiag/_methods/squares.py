"""The diagonal of B Bᴴ, as the mean square of products with B alone."""

import dataclasses
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling.moments import Samples
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.products import Draw, Kernel
from jaxdiag._sampling.summary import Kind, Summary, Trait, summarize_samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeanSquare(Averaging):
    """The mean of |Bg|². B need not be square.

    It is never negative, and every entry's relative standard deviation is at most √(2/m).
    """

    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})

    def samples(self, kernel: Kernel, draw: Draw) -> Samples:
        def sample(index: jax.Array) -> tuple[PyTree, None]:
            return jax.tree.map(trees.abs_squared, kernel.apply(draw(index))), None

        return Samples(kernel.loop, sample)

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        return summarize_samples(diag, stderr, count, count, Kind.MEAN, "gaussian")

    def of_entries(self, summary: Summary) -> Summary:
        return summary.with_trait(Trait.NONNEGATIVE)
