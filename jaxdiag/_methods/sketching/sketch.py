"""The products that a sketching method stores: the sketch Y = AΩ, its basis Q, and Z = AᴴQ.

Ω holds Rademacher probes. With a fixed budget, the counts are Python ints. On the way to a
tolerance they are traced, so the arrays are allocated at full capacity and filled block by block.
Y and Z share one buffer:

    column 0                     column `split`          column `width`
    │ Y = AΩ                     │ Z = AᴴQ, or more of Y │
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._tracing import batching
from jaxdiag._tracing.program import Program

# A number of columns: a Python int, or a traced one.
Count = Any

# The largest relative difference between the two computations of QᴴAΩ. A wrong adjoint adds no
# bias, but it no longer reduces the variance. A tenth lies far above the rounding of bfloat16, and
# far below the difference of about 1 that a wrong adjoint gives.
_LARGEST_MISMATCH = 0.1


class Capacity(NamedTuple):
    # The most products, and the most with the adjoint among them.
    width: int
    rank: int


class Sketch(NamedTuple):
    # The index of Ω's first column, among the key's probes.
    first_probe: Count
    # The buffer of Y and Z.
    products: Stack
    basis: Basis
    # As in `Columns`.
    scale: jax.Array
    # How many columns of Y, Q and Z are filled.
    num_probes: Count
    num_basis: Count
    num_adjoint: Count

    @property
    def num_matvecs(self) -> Count:
        return self.num_probes + self.num_adjoint

    def traced(self) -> "Sketch":
        """The sketch with its counts as arrays, so that it can be the carry of a loop."""
        return self._replace(
            first_probe=jnp.int32(self.first_probe),
            num_probes=jnp.int32(self.num_probes),
            num_basis=jnp.int32(self.num_basis),
            num_adjoint=jnp.int32(self.num_adjoint),
        )


class Columns(NamedTuple):
    """Probes Ω and their products Y = AΩ.

    `scale` is a power of two that brings the largest entries of Y near 1, so that Gram matrices
    neither overflow nor underflow. Y itself is stored unscaled.
    """

    omega: Stack
    y: Stack
    scale: jax.Array
    # The columns from `first` up to `stop` are in use.
    first: Count
    stop: Count
    # The linear reduction of the diagonal for which standard errors are wanted, if any.
    reduction: Program | None = None

    @classmethod
    def of(cls, omega: Stack, y: Stack) -> "Columns":
        """With all columns in use."""
        scale = trees.unit_scale(y)
        y = stacks.in_dtype(y, trees.common_dtype(y))
        return cls(omega, y, scale, first=0, stop=stacks.width(omega))

    def with_plain_samples(self, plain: Stack, scale: jax.Array) -> "Columns":
        """Columns whose undeflated samples ω ⊙ y are `plain`, for `leave_one_out.average`."""
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf, jnp.int8), plain)
        return Columns(ones, plain, scale, self.first, self.stop)

    @property
    def num_used(self) -> jax.Array:
        return jnp.asarray(self.stop - self.first, self.scale.dtype)

    @property
    def used(self) -> jax.Array:
        """1 for each column in use, and 0 for the others."""
        numbers = np.arange(stacks.width(self.omega), dtype=np.int32)
        return jnp.asarray((numbers >= self.first) & (numbers < self.stop), self.scale.dtype)

    @property
    def reduce(self) -> reductions.Reduce | None:
        return reductions.as_function(self.reduction)

    def scaled(self, matrix: jax.Array) -> jax.Array:
        """A small matrix times `scale`. Scaling it instead of Y saves a pass over Y."""
        return matrix * self.scale.astype(matrix.dtype)

    def in_use(self, matrix: jax.Array) -> jax.Array:
        """A small matrix times `scale`, with zeros in the columns that are not in use."""
        return matrix * (self.scale * self.used)[None].astype(matrix.dtype)

    def overlaps(self, stack: Stack) -> jax.Array:
        """Sᴴ Ω, for a stack S such as Y, Q or Z."""
        return stacks.inner(stack, trees.cast_like(self.omega, stack))

    def with_probes(self, stack: Stack) -> jax.Array:
        """Sᴴ Ω, as `in_use` leaves it."""
        return self.in_use(self.overlaps(stack))

    def coordinates(self, basis: Stack) -> jax.Array:
        """Qᴴ Y, as `in_use` leaves it."""
        return self.in_use(stacks.inner(basis, self.y))


class Overlaps(NamedTuple):
    """QᴴAΩ computed in two ways, to test the adjoint: as QᴴY, and as ZᴴΩ with Z = AᴴQ."""

    forward: jax.Array
    backward: jax.Array

    @property
    def agree(self) -> jax.Array:
        """Whether the two roughly agree. A non-finite QᴴY is not blamed on the adjoint."""
        size = factorizations.frobenius(self.forward)
        gap = factorizations.frobenius(self.forward - self.backward)
        return (gap <= _LARGEST_MISMATCH * size) | ~jnp.isfinite(size)


class Sketcher:
    """Fills sketches of one capacity with a sampler's products. None is computed twice."""

    def __init__(self, sampler: Sampler, capacity: Capacity, block: int | None = None) -> None:
        """Pass `block` if the counts are traced. They must then be multiples of it."""
        self.sampler = sampler
        self.width, self.rank = capacity
        self.split = self.width - self.rank
        self._block = block
        self._dtype = trees.common_dtype(sampler.result_specs)

    def empty(self) -> Sketch:
        zero = stacks.in_dtype(trees.zeros(self.sampler.result_specs), self._dtype)
        square = jnp.zeros((self.rank, self.rank), self._dtype)
        return Sketch(
            first_probe=0,
            products=stacks.repeat(zero, self.width),
            basis=Basis(stacks.repeat(zero, self.rank), square, square),
            scale=jnp.ones((), jnp.finfo(self._dtype).dtype),
            num_probes=0,
            num_basis=0,
            num_adjoint=0,
        )

    def omega(self, sketch: Sketch, width: int) -> Stack:
        """The first `width` columns of Ω."""
        return self.sampler.probes(sketch.first_probe, width)

    def columns(self, sketch: Sketch, omega: Stack, count: Count, width: int) -> Columns:
        """The first `width` columns of Ω and Y, of which `count` are in use."""
        omega, y = trees.take((omega, sketch.products), slice(width))
        return Columns(omega, y, sketch.scale, 0, count, self.sampler.reduction)

    def z(self, sketch: Sketch) -> Stack:
        return trees.take(sketch.products, slice(self.split, None))

    def multiply(self, sketch: Sketch, omega: Stack, count: Count) -> Sketch:
        """Extends Y = AΩ to `count` columns."""

        def y_block(start: Count, width: int) -> Stack:
            return self.sampler.matmat(stacks.window(omega, start, width))

        products = self._fill(sketch.products, y_block, sketch.num_probes, count)
        # The scale comes from the first block alone, so that it stays fixed as the sketch grows.
        scale = trees.unit_scale(trees.take(products, slice(self._block or self.split)))
        return sketch._replace(products=products, scale=scale, num_probes=count)

    def orthonormalize(self, sketch: Sketch, columns: Columns, count: Count) -> Sketch:
        """Extends the basis Q to span the first `count` columns of Y."""
        y = trees.take(columns.y, slice(self.rank))
        if self._block is None:
            basis = factorizations.orthonormalize((columns.scale * Vector(y)).tree)
        else:
            numbers = np.arange(self.rank, dtype=np.int32)
            is_new = (numbers >= sketch.num_basis) & (numbers < count)
            new_columns = stacks.weigh(y, jnp.where(is_new, columns.scale, 0))
            basis = factorizations.extend(sketch.basis, new_columns, is_new)
        return sketch._replace(basis=basis, num_basis=count)

    def multiply_adjoint(self, sketch: Sketch) -> Sketch:
        """Extends Z = AᴴQ to all columns of the basis."""

        def z_block(start: Count, width: int) -> Stack:
            q = stacks.window(sketch.basis.q, start - self.split, width)
            return self.sampler.matmat(q, self.sampler.rmatvec)

        start, stop = self.split + sketch.num_adjoint, self.split + sketch.num_basis
        products = self._fill(sketch.products, z_block, start, stop)
        return sketch._replace(products=products, num_adjoint=sketch.num_basis)

    def multiply_either(
        self, sketch: Sketch, omega: Stack, count: Count, uses_adjoint: jax.Array
    ) -> Sketch:
        """`multiply_adjoint` if the traced flag `uses_adjoint` is true, and otherwise `multiply`.

        The two cases share one loop, so a symmetric operator is compiled once rather than once for
        each. With a fixed budget, either case adds exactly `rank` columns.
        """

        def either_block(start: Count, width: int) -> Stack:
            q = stacks.window(sketch.basis.q, start - self.split, width)
            return self._either_products(q, stacks.window(omega, start, width), uses_adjoint)

        start = jnp.where(uses_adjoint, self.split + sketch.num_adjoint, sketch.num_probes)
        stop = jnp.where(uses_adjoint, self.split + sketch.num_basis, count)
        if self._block is None:
            products = self._write(sketch.products, either_block(start, self.rank), start)
        else:
            products = self._fill(sketch.products, either_block, start, stop)
        return sketch._replace(
            products=products,
            num_probes=jnp.where(uses_adjoint, sketch.num_probes, count),
            num_adjoint=jnp.where(uses_adjoint, sketch.num_basis, sketch.num_adjoint),
        )

    def _either_products(self, q: Stack, omega: Stack, uses_adjoint: jax.Array) -> Stack:
        """AᴴQ if `uses_adjoint`, and otherwise AΩ."""
        sampler = self.sampler

        def product(pair: tuple[PyTree, PyTree]) -> PyTree:
            vector, probe = pair
            probe = trees.cast_like(probe, vector)
            if sampler.is_symmetric:
                return sampler.matvec(trees.select(uses_adjoint, vector, probe))
            return batching.cond(
                uses_adjoint,
                lambda: stacks.in_dtype(sampler.rmatvec(vector), self._dtype),
                lambda: stacks.in_dtype(sampler.matvec(probe), self._dtype),
            )

        products = sampler.matmat((q, omega), product)
        if sampler.is_symmetric:
            return products
        # Y and Z share a buffer, so a NaN from a faulty adjoint would spread to the results from Y.
        # A zero does not, and still fails the adjoint test.
        return jax.tree.map(lambda z: jnp.where(uses_adjoint & ~jnp.isfinite(z), 0, z), products)

    def _fill(
        self, buffer: Stack, compute: Callable[[Count, int], Stack], start: Count, stop: Count
    ) -> Stack:
        """`buffer` with new columns from `start` up to `stop`, made by `compute(start, width)`."""
        block = self._block
        if block is None:
            return self._write(buffer, compute(start, stop - start), start)

        def add_block(state: tuple[Stack, jax.Array]) -> tuple[Stack, jax.Array]:
            buffer, position = state
            return self._write(buffer, compute(position, block), position), position + block

        buffer, _ = lax.while_loop(
            lambda state: state[1] < stop, add_block, (buffer, jnp.int32(start))
        )
        return buffer

    def _write(self, buffer: Stack, new_columns: Stack, start: Count) -> Stack:
        def write(old: jax.Array, new: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(old, new.astype(self._dtype), start, 0)

        return jax.tree.map(write, buffer, new_columns)
