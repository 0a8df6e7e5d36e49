"""Johnson–Lindenstrauss row-norm estimation: diag(B Bᴴ) ≈ the mean of |Bg|² over probes g.

It is unbiased because E[g gᴴ] = I, and it needs no product with Bᴴ. It is the estimator that
XRowNorm improves on: see Epperly (2025), https://arxiv.org/abs/2512.15929
"""

import dataclasses
from typing import Any, ClassVar

import jax

from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.moments import GradedMoments
from jaxdiag._statistics.summary import Summary, summarize_samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MeanSquare(Averaging):
    """The mean of |Bg|². B need not be square.

    It is never negative, and every entry's relative standard deviation is at most √(2/m).
    """

    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})

    moments: ClassVar[Any] = GradedMoments

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return sampler.mean(lambda k: self.sample(sampler, k), m)

    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        g = sampler.probe(index)
        return Vector(sampler.matvec(g)).abs_squared().tree

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        # Whatever the probes, an entry of Bg is about normal, so its square has the heavy tails
        # that Gaussian probes give Hutchinson's samples.
        summary = summarize_samples(diag, stderr, count, count, "gaussian")
        return summary._replace(is_sample_mean=True)

    def of_entries(self, summary: Summary) -> Summary:
        return summary._replace(is_nonnegative=True)
