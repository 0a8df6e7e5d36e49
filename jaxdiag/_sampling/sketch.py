"""The products that the sketching methods keep: Y = AΩ, a basis Q of Y, and Z = AᴴQ.

Counts are Python ints when the budget is fixed. In the loop to a tolerance they are traced, and
the columns beyond them are zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.products import Draw, Products

Count = Any


class Sketch(NamedTuple):
    first_probe: Count
    images: Stack
    basis: Stack
    coimages: Stack
    num_images: Count
    num_basis: Count
    num_coimages: Count

    @property
    def num_matvecs(self) -> Count:
        return self.num_images + self.num_coimages


class Columns(NamedTuple):
    """Some of a sketch's probes and images. The images are multiplied by `gain`, to be near 1."""

    probes: Stack
    images: Stack
    gain: jax.Array
    used: jax.Array  # 1 or 0 for each column


class Sketcher:
    """Fills sketches that have room for `forward` images and `backward` coimages."""

    def __init__(
        self,
        products: Products,
        draw: Draw,
        adjoint: Callable[[PyTree], PyTree] | None,
        forward: int,
        backward: int,
        block: int,
    ) -> None:
        """`block` divides every traced count."""
        self.products, self.forward, self.backward = products, forward, backward
        self.has_adjoint = adjoint is not None
        self._draw, self._adjoint, self._block = draw, adjoint, block
        self._dtype = trees.common_dtype(products.operator.product.result_specs)

    def empty(self) -> Sketch:
        zero = stacks.in_dtype(
            trees.zeros(self.products.operator.product.result_specs), self._dtype
        )

        def zeros(width: int) -> Stack:
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), zero)

        return Sketch(0, zeros(self.forward), zeros(self.backward), zeros(self.backward), 0, 0, 0)

    def multiply(self, sketch: Sketch, count: Count) -> Sketch:
        """The sketch with `count` images. Those that it has are kept."""

        def image(index: jax.Array) -> PyTree:
            return self.products.apply(self._draw(sketch.first_probe + index))

        images = self._fill(sketch.images, image, sketch.num_images, count)
        return sketch._replace(images=images, num_images=count)

    def orthonormalize(self, sketch: Sketch, count: Count) -> Sketch:
        """The sketch with a basis of its first `count` images, which extends the one it has."""
        images = self.columns(sketch, count, self.backward).images
        if isinstance(sketch.num_basis, int):
            return sketch._replace(basis=stacks.orthonormalize(images), num_basis=count)
        new = stacks.weigh(images, jnp.arange(self.backward) >= sketch.num_basis)
        basis = trees.add(sketch.basis, stacks.orthonormalize(new, sketch.basis))
        return sketch._replace(basis=basis, num_basis=count)

    def multiply_adjoint(self, sketch: Sketch) -> Sketch:
        """The sketch with a coimage for every vector of its basis."""

        def coimage(index: jax.Array) -> PyTree:
            assert self._adjoint is not None
            return self._adjoint(trees.take(sketch.basis, index))

        coimages = self._fill(sketch.coimages, coimage, sketch.num_coimages, sketch.num_basis)
        return sketch._replace(coimages=coimages, num_coimages=sketch.num_basis)

    def columns(self, sketch: Sketch, count: Count, room: int) -> Columns:
        """The first `count` columns, of which there are at most `room`."""
        indices = jnp.arange(count if isinstance(count, int) else room, dtype=jnp.int32)
        probes = stacks.in_dtype(jax.vmap(self._draw)(sketch.first_probe + indices), self._dtype)
        images = trees.take(sketch.images, slice(len(indices)))
        used = (indices < count).astype(jnp.finfo(self._dtype).dtype)
        if not isinstance(count, int):
            probes, images = stacks.weigh((probes, images), used)
        gain = trees.unit_gain(images)
        return Columns(probes, trees.multiply(images, gain), gain, used)

    def _fill(self, stack: Stack, column: Any, start: Count, stop: Count) -> Stack:
        def finished(index: jax.Array) -> PyTree:
            # XLA would fold the stacking into a dense product, and repack the whole matrix for it.
            return lax.optimization_barrier(column(index))

        def write(stack: Stack, start: Count, count: int) -> Stack:
            new = stacks.in_dtype(self.products.loop.map(finished, count, start), self._dtype)
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), stack, new
            )

        if isinstance(stop, int):
            return write(stack, start, stop - start)
        block = self._block
        return lax.fori_loop(
            start // block, stop // block, lambda i, stack: write(stack, i * block, block), stack
        )


def mean_and_deviations(samples: Stack, used: jax.Array) -> tuple[PyTree, Stack]:
    mean = stacks.combine(samples, used / used.sum())
    return mean, stacks.weigh(stacks.shift(samples, trees.multiply(mean, -1)), used)


def variance_of_mean(deviations: Stack, used: jax.Array) -> PyTree:
    count = used.sum()
    squares = stacks.total(jax.tree.map(trees.abs_squared, deviations))
    return trees.divide(squares, count * jnp.maximum(count - 1, 1))
