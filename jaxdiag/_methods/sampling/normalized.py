"""The normalized diagonal estimator of Bekas, Kokiopoulou and Saad (2007): Σ g ⊙ Ag / Σ g ⊙ g.

Entry i is the least-squares slope of (Ag)ᵢ on gᵢ, and its standard error is that of a regression
through the origin. As in `_sampling/moments.py`, the sums are centered on a pilot estimate, to
avoid cancellation in the variance.

https://doi.org/10.1016/j.apnum.2007.01.003
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling.loop import Loop, OfIndex
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import SCALED_EXPONENT
from jaxdiag._statistics.summary import Summary, summarize_samples
from jaxdiag._tracing.program import Program

# The number of samples in the pilot estimate. A slope from very few can be far off. With a
# reduction that error inflates the standard error, so more are used.
_HEAD, _REDUCED_HEAD = 4, 16


class Regression(NamedTuple):
    """Running sums for regressing Ag on g, with the same interface as `Moments`."""

    shift: PyTree
    scale: PyTree
    # For the residual r = (Ag − shift ⊙ g)·scale: Σ conj(g) ⊙ r, Σ|g|² and Σ|r|².
    sums: tuple[PyTree, PyTree, PyTree]
    num_samples: jax.Array

    @classmethod
    def gather(cls, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        size = min(_REDUCED_HEAD if reduction else _HEAD, count)
        head = loop.local().map(sample, size)
        shift = jax.lax.stop_gradient(_ratio(*_total(_normal_terms(*head))))
        scale = jax.tree.map(lambda leaf: trees.unit_scale(leaf, SCALED_EXPONENT), head[1])
        if reduction:
            # A reduction mixes the leaves, so they need one scale.
            scale = jax.tree.map(lambda _: trees.unit_scale(head[1]), scale)
        sums = _total(jax.vmap(lambda pair: _terms(pair, shift, scale, reduction))(head))
        fit = cls(shift, scale, sums, jnp.int32(size))
        return fit.extend(loop, sample, count - size, reduction) if count > size else fit

    def extend(self, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        more = loop.sum(
            lambda i: _terms(sample(i), self.shift, self.scale, reduction), count, self.num_samples
        )
        return self._replace(sums=trees.add(self.sums, more), num_samples=self.num_samples + count)

    def mean_and_stderr(self, reduction: Program | None) -> tuple[PyTree, PyTree]:
        (products, weights, squares), scale = self.sums, self.scale
        slope = _ratio(products, weights)
        diag = trees.add(self.shift, jax.tree.map(trees.divide, slope, scale))
        if reduction:
            # To first order a sample moves each slope by conj(g) r / m, since E|g|² = 1.
            diag, products = (reductions.apply(reduction, x) for x in (diag, products))
            weights = jax.tree.map(lambda x: self.num_samples.astype(x.dtype), squares)
            scale = jax.tree.map(lambda _: jax.tree.leaves(self.scale)[0], squares)
        explained = _ratio(jax.tree.map(trees.abs_squared, products), weights)
        variance = trees.divide(
            _ratio(trees.subtract(squares, explained), weights), self.num_samples - 1
        )
        return diag, jax.tree.map(lambda v, s: trees.sqrt(v) / s, variance, scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Normalized(Averaging):
    """The method that `Hutchinson(normalize=True)` runs, unless its probes are Rademacher."""

    # The original `Hutchinson`, whose `product` applies its `scale`.
    plain: Any
    probes: Probes = dataclasses.field(default="gaussian", metadata={"static": True})

    moments: ClassVar[Any] = Regression

    def sample(self, sampler: Sampler, index: jax.Array) -> tuple[PyTree, PyTree]:
        g = sampler.probe(index)
        return g, self.plain.product(sampler, g)

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return _ratio(*sampler.sum(lambda k: _normal_terms(*self.sample(sampler, k)), m))

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        return summarize_samples(diag, stderr, count, count, self.probes)


def _normal_terms(g: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
    return trees.conj_multiply(g, y), jax.tree.map(trees.abs_squared, trees.widen(g))


def _terms(pair: PyTree, shift: PyTree, scale: PyTree, reduction: Program | None) -> Any:
    g, y = pair
    residual = trees.subtract(y, trees.map_promoted(jnp.multiply, shift, g))
    residual = jax.tree.map(trees.multiply, residual, scale)
    products, weights = _normal_terms(g, residual)
    spread = reductions.apply(reduction, products) if reduction else residual
    return products, weights, jax.tree.map(trees.abs_squared, spread)


def _total(stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(0), stacks)


def _ratio(top: PyTree, bottom: PyTree) -> PyTree:
    return trees.map_promoted(jnp.divide, top, bottom)
