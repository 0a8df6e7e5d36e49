"""The mean of a stream of samples and its standard error, by the shifted-data algorithm.

For any shift c, the variance is (Σ|x − c|² − |Σ(x − c)|²/m)/(m − 1). With c near the mean, taken
from the first samples, nothing cancels. Unlike Welford's update these are plain sums, so one
reduction joins any number of devices, and a gradient stores nothing.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.loop import Loop, Term, even_chunk_size
from jaxdiag._statistics import reductions
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import fusion

# Samples are scaled to about 2 to this power before they are squared. That leaves room above for
# outliers, and far more below for entries that are much smaller than the largest.
SCALED_EXPONENT = 20


class Moments(NamedTuple):
    shift: PyTree
    scale: PyTree  # a power of two for each leaf
    sums: tuple[PyTree, PyTree]  # of (x − shift)·scale, and of its squared magnitude
    num_samples: jax.Array

    @classmethod
    def gather(cls, loop: Loop, sample: Term, count: int, reduction: Program | None) -> Self:
        """The moments of `reduction` of the first `count` samples."""
        # The shift comes from a whole chunk, unless every device would repeat that chunk, or it
        # would otherwise never be stored.
        is_costly = loop.mesh is not None or loop.backend.one_pass
        size = 1 if is_costly else even_chunk_size(count, loop.backend.chunk_size)
        head = loop.local().map(lambda i: reductions.apply(reduction, sample(i)), size)
        total = jax.tree.map(loop.backend.sum_chunk, head)
        shift = lax.stop_gradient(trees.divide(total, size))
        scale = jax.tree.map(lambda leaf: trees.unit_scale(leaf, SCALED_EXPONENT), head)
        terms = jax.vmap(lambda x: _terms(x, shift, scale))(head)
        moments = cls(shift, scale, jax.tree.map(loop.backend.sum_chunk, terms), jnp.int32(size))
        return moments.extend(loop, sample, count - size, reduction) if count > size else moments

    def extend(self, loop: Loop, sample: Term, count: int, reduction: Program | None) -> Self:
        """These moments with the next `count` samples."""

        def terms(index: jax.Array) -> tuple[PyTree, PyTree]:
            return _terms(reductions.apply(reduction, sample(index)), self.shift, self.scale)

        def add_up(term: Term) -> PyTree:
            return loop.sum(term, count, self.num_samples)

        is_fused = loop.backend.one_pass and reduction is None
        more = fusion.sum_pairs(add_up, terms, self.shift) if is_fused else add_up(terms)
        return self._replace(sums=trees.add(self.sums, more), num_samples=self.num_samples + count)

    def mean_and_stderr(self, reduction: Program | None) -> tuple[PyTree, PyTree]:
        offset, mean_square = trees.divide(self.sums, self.num_samples)

        def stderr(offset: jax.Array, mean_square: jax.Array, scale: Any) -> jax.Array:
            variance = trees.divide(mean_square - trees.abs_squared(offset), self.num_samples - 1)
            # Where the squares underflowed, the distance from the shift stands in for the spread.
            return jnp.where(mean_square == 0, jnp.abs(offset), trees.sqrt(variance)) / scale

        mean = trees.add(self.shift, jax.tree.map(trees.divide, offset, self.scale))
        return mean, jax.tree.map(stderr, offset, mean_square, self.scale)


def _terms(sample: PyTree, shift: PyTree, scale: PyTree) -> tuple[PyTree, PyTree]:
    deviation = jax.tree.map(trees.multiply, trees.subtract(sample, shift), scale)
    return deviation, jax.tree.map(trees.abs_squared, deviation)
