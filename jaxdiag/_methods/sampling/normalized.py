"""The normalized diagonal estimator of Bekas, Kokiopoulou and Saad (2007): Σ g ⊙ Ag / Σ g ⊙ g.

Entry i is the least-squares slope of (Ag)ᵢ on gᵢ, and its standard error is that of a regression
through the origin. As in `_statistics/moments.py`, the sums are centered on a pilot estimate, to
avoid cancellation in the variance.

https://doi.org/10.1016/j.apnum.2007.01.003
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling.loop import Loop, OfIndex
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import SCALED_EXPONENT
from jaxdiag._tracing.program import Program

# The samples in the pilot estimate. With k Gaussian probes a slope follows Student's t with k
# degrees of freedom, so its variance is 1/(k − 2) of a sample's: infinite for 2, and half for 4.
_PILOT_SIZE = 4
# With a reduction that variance is added to the samples' own, so the pilot is larger: it adds 1/14.
_PILOT_SIZE_WITH_REDUCTION = 16


class Regression(NamedTuple):
    """Running sums for regressing y = Ag on g, with the same interface as `Moments`."""

    # The pilot's slope.
    shift: Vector
    # A power of two for each leaf of the squares. The other sums are not scaled.
    scale: Vector
    # For the residual r = y − shift ⊙ g: Σ conj(g) ⊙ r, Σ|g|², and Σ|scale·r|². With a reduction,
    # the last has the reduction of conj(g) ⊙ r in place of r.
    sums: tuple[Vector, Vector, Vector]
    num_samples: jax.Array

    @classmethod
    def gather(cls, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        if reduction is None:
            pilot_size = min(_PILOT_SIZE, count)
        else:
            pilot_size = min(_PILOT_SIZE_WITH_REDUCTION, count)
        g, y = loop.local().map(sample, pilot_size)
        products, weights = _sum_columns(_normal_equation(g, y))
        shift = jax.lax.stop_gradient(products / weights)

        if reduction is None:
            typical = y
        else:
            typical = jax.vmap(lambda x: _reduced(reduction, x))(g.conj() * y)
        scale = typical.map(lambda leaf: trees.unit_scale(leaf, SCALED_EXPONENT))

        terms = jax.vmap(lambda g, y: _terms(g, y, shift, scale, reduction))(g, y)
        regression = cls(shift, scale, _sum_columns(terms), jnp.int32(pilot_size))
        if count == pilot_size:
            return regression
        return regression.extend(loop, sample, count - pilot_size, reduction)

    def extend(self, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        def terms(index: jax.Array) -> tuple[Vector, Vector, Vector]:
            g, y = sample(index)
            return _terms(g, y, self.shift, self.scale, reduction)

        sums = trees.add(self.sums, loop.sum(terms, count, self.num_samples))
        return self._replace(sums=sums, num_samples=self.num_samples + count)

    def mean_and_stderr(self, reduction: Program | None) -> tuple[PyTree, PyTree]:
        products, weights, squares = self.sums
        m = self.num_samples
        diag = self.shift + products / weights
        if reduction is None:
            explained = (self.scale * products).abs_squared() / weights
            variance = (squares - explained) / weights / (m - 1)
        else:
            # To first order a sample moves each slope by conj(g) r / m, since E|g|² = 1. So the
            # error is that of a plain mean of the reduced terms.
            diag = _reduced(reduction, diag)
            explained = (self.scale * _reduced(reduction, products)).abs_squared() / m
            variance = (squares - explained) / m / (m - 1)
        return diag.tree, (variance.map(trees.sqrt) / self.scale).tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NormalizedHutchinson(Averaging):
    """What `Hutchinson(normalize=True)` runs, unless its probes are Rademacher."""

    # The user's `Hutchinson`, whose `product` applies its `scale`.
    hutchinson: Any
    probes: Probes = dataclasses.field(default="gaussian", metadata={"static": True})

    moments: ClassVar[Any] = Regression

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        products, weights = sampler.sum(lambda k: _normal_equation(*self.sample(sampler, k)), m)
        return (products / weights).tree

    def sample(self, sampler: Sampler, index: jax.Array) -> tuple[Vector, Vector]:
        """A probe g and its product, which `Regression` turns into an estimate."""
        g = sampler.probe(index)
        return Vector(trees.widen(g)), Vector(self.hutchinson.product(sampler, g))


def _normal_equation(g: Vector, y: Vector) -> tuple[Vector, Vector]:
    """One sample's terms in the slope's numerator and denominator."""
    return g.conj() * y, g.abs_squared()


def _terms(
    g: Vector, y: Vector, shift: Vector, scale: Vector, reduction: Program | None
) -> tuple[Vector, Vector, Vector]:
    """One sample's terms in `Regression.sums`."""
    residual = y - shift * g
    product, weight = _normal_equation(g, residual)
    if reduction is None:
        return product, weight, (scale * residual).abs_squared()
    return product, weight, (scale * _reduced(reduction, product)).abs_squared()


def _reduced(reduction: Program, vector: Vector) -> Vector:
    return Vector(reductions.apply(reduction, vector.tree))


def _sum_columns(stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(0), stacks)
