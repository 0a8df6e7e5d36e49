"""The mean of a stream of samples and its standard error, by the shifted-data algorithm.

For any shift c, the variance is (Σ|x − c|² − |Σ(x − c)|²/m)/(m − 1). With c near the mean, taken
from the first samples, nothing cancels. Unlike Welford's update these are plain sums, so one
reduction joins any number of devices, and a gradient stores nothing.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling.loop import Loop, OfIndex, even_chunk_size
from jaxdiag._statistics import reductions
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import fusion

# Samples are scaled to about 2 to this power before they are squared. Float32 can square numbers
# from 2⁻⁶³ to 2⁶⁴. That leaves 44 bits above for outliers and long sums, and 83 below for entries
# that are much smaller than the largest.
SCALED_EXPONENT = 20
# How much further `GradedMoments` may scale a small entry. Should the entry prove as large as the
# largest after all, its scaled samples are then near 2¹⁰⁰, and their sum is still finite.
_LARGEST_LIFT = 2.0**80


class Moments(NamedTuple):
    """Running sums of the samples x, or of their reduction."""

    shift: Vector
    # What `entry_scale` gives: a number for each leaf, or for each entry.
    scale: Vector
    # The sums of (x − shift)·scale, and of its squared magnitude.
    sums: tuple[Vector, Vector]
    num_samples: jax.Array

    @staticmethod
    def entry_scale(shift: Vector, leaf_scale: Vector) -> Vector:
        """What each entry's deviations are multiplied by: here, the scale of its leaf."""
        return leaf_scale

    @classmethod
    def gather(cls, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        """The moments of the first `count` samples."""
        # The shift comes from a whole chunk, unless every device would repeat that chunk, or it
        # would otherwise never be stored.
        if loop.mesh is not None or loop.backend.one_pass:
            pilot_size = 1
        else:
            pilot_size = even_chunk_size(count, loop.backend.chunk_size)
        pilot = Vector(
            loop.local().map(lambda i: reductions.apply(reduction, sample(i)), pilot_size)
        )
        shift = lax.stop_gradient(pilot.map(loop.backend.sum_chunk) / pilot_size)
        leaf_scale = pilot.map(lambda leaf: trees.unit_scale(leaf, SCALED_EXPONENT))
        scale = cls.entry_scale(shift, leaf_scale)

        terms = jax.vmap(lambda x: _deviation_and_square(x, shift, scale))(pilot)
        sums = jax.tree.map(loop.backend.sum_chunk, terms)
        moments = cls(shift, scale, sums, jnp.int32(pilot_size))
        if count == pilot_size:
            return moments
        return moments.extend(loop, sample, count - pilot_size, reduction)

    def extend(self, loop: Loop, sample: OfIndex, count: int, reduction: Program | None) -> Self:
        """These moments with the next `count` samples."""

        def terms(index: jax.Array) -> tuple[Vector, Vector]:
            x = Vector(reductions.apply(reduction, sample(index)))
            return _deviation_and_square(x, self.shift, self.scale)

        def add_up(term: OfIndex) -> PyTree:
            return loop.sum(term, count, self.num_samples)

        if loop.backend.one_pass and reduction is None:
            new_sums = fusion.sum_pairs(add_up, terms, self.shift)
        else:
            new_sums = add_up(terms)
        sums = trees.add(self.sums, new_sums)
        return self._replace(sums=sums, num_samples=self.num_samples + count)

    def mean_and_stderr(self, reduction: Program | None) -> tuple[PyTree, PyTree]:
        """`reduction` has been applied to each sample already."""
        deviations, squares = self.sums
        offset = deviations / self.num_samples
        mean_square = squares / self.num_samples
        variance = (mean_square - offset.abs_squared()) / (self.num_samples - 1)

        def root(variance: jax.Array, mean_square: jax.Array, offset: jax.Array) -> jax.Array:
            # The pilot may have been far off, as when its terms cancel to 0. Where the squares
            # then left the range, the distance from the shift stands in for the spread.
            is_in_range = (mean_square > 0) & (mean_square < jnp.inf)
            return jnp.where(is_in_range, trees.sqrt(variance), jnp.abs(offset))

        mean = self.shift + offset / self.scale
        stderr = variance.map(root, mean_square, offset) / self.scale
        return mean.tree, stderr.tree


class GradedMoments(Moments):
    """For samples that are squares already, and so span twice the orders of magnitude.

    Rows of a factor that differ by 10¹³ would be too far apart for one scale. So an entry that is
    small in the pilot gets a scale of its own.
    """

    @staticmethod
    def entry_scale(shift: Vector, leaf_scale: Vector) -> Vector:
        def of_leaf(shift: jax.Array, scale: jax.Array) -> jax.Array:
            return trees.reciprocal(jnp.abs(shift)).clip(scale, scale * _LARGEST_LIFT)

        return shift.map(of_leaf, leaf_scale)


def _deviation_and_square(x: Vector, shift: Vector, scale: Vector) -> tuple[Vector, Vector]:
    deviation = (x - shift) * scale
    return deviation, deviation.abs_squared()
