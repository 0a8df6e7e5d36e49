"""The products that the deflating methods store: the sketch Y = AΩ, its basis Q, and Z = AᴴQ.

Ω holds Rademacher probes. With a fixed budget, the counts are Python ints. When iterating to a
tolerance they are traced, so the arrays are allocated at full capacity and filled block by block.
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
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._tracing import batching
from jaxdiag._tracing.program import Program

Count = Any

# The largest relative difference between the two computations of QᴴAΩ. A wrong adjoint adds no
# bias, but beyond this it no longer reduces the variance.
_LARGEST_MISMATCH = 0.1


class Sketch(NamedTuple):
    first_probe: Count
    # One buffer for both kinds of product: Y from column 0, and Z from column `Sketcher.split`.
    columns: Stack
    basis: Basis
    scale: jax.Array
    num_probes: Count
    num_basis: Count
    num_adjoint: Count

    @property
    def num_matvecs(self) -> Count:
        return self.num_probes + self.num_adjoint

    def traced(self) -> "Sketch":
        """The sketch with its counts as arrays, so that it can be the carry of a loop."""
        return jax.tree.map(lambda x: jnp.int32(x) if isinstance(x, int) else x, self)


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
        scale = trees.unit_scale(y)
        return cls(omega, stacks.in_dtype(y, trees.common_dtype(y)), scale, 0, stacks.width(omega))

    def of_samples(self, plain: Stack, scale: jax.Array) -> "Columns":
        """Wraps undeflated samples for `leave_one_out.pool`, which forms them as ω ⊙ y."""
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
        return trees.multiply(matrix, self.scale)

    def with_probes(self, stack: Stack) -> jax.Array:
        """Sᴴ Ω times `scale`, for a stack S such as Y or Z. Columns not in use are 0."""
        return self.in_use(self.overlaps(stack))

    def overlaps(self, stack: Stack) -> jax.Array:
        """Sᴴ Ω, neither scaled nor masked."""
        return stacks.inner(stack, trees.cast_like(self.omega, stack))

    def coordinates(self, basis: Stack) -> jax.Array:
        """Qᴴ Y times `scale`. Columns not in use are 0."""
        return self.in_use(stacks.inner(basis, self.y))

    def in_use(self, matrix: jax.Array) -> jax.Array:
        return matrix * (self.scale * self.used)[None].astype(matrix.dtype)


class Overlaps(NamedTuple):
    """QᴴAΩ computed in two ways, to test the adjoint: as QᴴY, and as ZᴴΩ with Z = AᴴQ."""

    forward: jax.Array
    backward: jax.Array

    @property
    def agree(self) -> jax.Array:
        """Whether the two roughly agree. A non-finite QᴴY is not blamed on the adjoint."""
        size, gap = map(factorizations.frobenius, (self.forward, self.forward - self.backward))
        return (gap <= _LARGEST_MISMATCH * size) | ~jnp.isfinite(size)


class Sketcher:
    """Fills sketches with a capacity of `width` products, at most `rank` of them with Aᴴ."""

    def __init__(self, sampler: Sampler, width: int, rank: int, block: int | None = None) -> None:
        """Pass `block` if the counts are traced. They must then be multiples of it."""
        self.sampler, self.width, self.rank, self.split = sampler, width, rank, width - rank
        self._block = block
        self._dtype = trees.common_dtype(sampler.result_specs)

    def empty(self) -> Sketch:
        zero = stacks.in_dtype(trees.zeros(self.sampler.result_specs), self._dtype)
        square = jnp.zeros((self.rank,) * 2, self._dtype)
        basis = Basis(stacks.repeat(zero, self.rank), square, square)
        scale = jnp.ones((), jnp.finfo(self._dtype).dtype)
        return Sketch(0, stacks.repeat(zero, self.width), basis, scale, 0, 0, 0)

    def omega(self, sketch: Sketch, width: int) -> Stack:
        """The first `width` Rademacher probes of the sketch, Ω."""
        return self.sampler.probes(sketch.first_probe, width)

    def multiply(self, sketch: Sketch, omega: Stack, count: Count) -> Sketch:
        """Extends Y = AΩ to `count` columns, computing only the missing ones."""
        filled = self._fill(
            sketch,
            lambda *span: self.sampler.matmat(stacks.window(omega, *span)),
            sketch.num_probes,
            count,
        )
        return self.measure(sketch._replace(columns=filled, num_probes=count))

    def multiply_adjoint(self, sketch: Sketch) -> Sketch:
        """Extends Z = AᴴQ to all columns of the basis."""

        def z_block(start: Count, width: int) -> Stack:
            vectors = stacks.window(sketch.basis.q, start - self.split, width)
            return self.sampler.matmat(vectors, self.sampler.rmatvec)

        filled = self._fill(
            sketch, z_block, self.split + sketch.num_adjoint, self.split + sketch.num_basis
        )
        return sketch._replace(columns=filled, num_adjoint=sketch.num_basis)

    def multiply_either(
        self, sketch: Sketch, omega: Stack, count: Count, adjoint: jax.Array
    ) -> Sketch:
        """`multiply_adjoint` if the traced flag `adjoint` is true, and otherwise `multiply`.

        The two cases share one loop, so a symmetric operator is compiled once rather than once for
        each. Without `block`, exactly `rank` columns are added.
        """
        start = jnp.where(adjoint, self.split + sketch.num_adjoint, sketch.num_probes)
        stop = jnp.where(adjoint, self.split + sketch.num_basis, count)

        def column(pair: tuple[PyTree, PyTree]) -> PyTree:
            q, probe = pair[0], trees.cast_like(pair[1], pair[0])
            if self.sampler.is_symmetric:
                return self.sampler.matvec(trees.select(adjoint, q, probe))
            return batching.cond(
                adjoint,
                lambda: stacks.in_dtype(self.sampler.rmatvec(q), self._dtype),
                lambda: stacks.in_dtype(self.sampler.matvec(probe), self._dtype),
            )

        def either(start: Count, width: int) -> Stack:
            q = stacks.window(sketch.basis.q, start - self.split, width)
            new = self.sampler.matmat((q, stacks.window(omega, start, width)), column)
            if self.sampler.is_symmetric:
                return new
            # Y and Z share a buffer, so a NaN from a faulty adjoint would spread to the results
            # from Y. A zero does not, and still fails the adjoint test.
            return jax.tree.map(lambda z: jnp.where(adjoint & ~jnp.isfinite(z), 0, z), new)

        filled = self._fill(sketch, either, start, stop, self.rank)
        return sketch._replace(
            columns=filled,
            num_probes=jnp.where(adjoint, sketch.num_probes, count),
            num_adjoint=jnp.where(adjoint, sketch.num_basis, sketch.num_adjoint),
        )

    def orthonormalize(self, sketch: Sketch, columns: Columns, count: Count) -> Sketch:
        """Extends the basis Q to span the first `count` columns of Y."""
        y = trees.take(columns.y, slice(self.rank))
        if self._block is None:
            basis = factorizations.orthonormalize(trees.multiply(y, columns.scale))
        else:
            is_new = (np.arange(self.rank) >= sketch.num_basis) & (np.arange(self.rank) < count)
            y = stacks.weigh(y, jnp.where(is_new, columns.scale, 0))
            basis = factorizations.extend(sketch.basis, y, is_new)
        return sketch._replace(basis=basis, num_basis=count)

    def columns(self, sketch: Sketch, omega: Stack, count: Count, width: int) -> Columns:
        """The first `width` columns, of which `count` are in use."""
        omega, y = trees.take((omega, sketch.columns), slice(width))
        return Columns(omega, y, sketch.scale, 0, count, self.sampler.reduction)

    def measure(self, sketch: Sketch) -> Sketch:
        """Sets `scale` from the first columns of Y, so that it stays fixed as the sketch grows."""
        first = trees.take(sketch.columns, slice(self._block or self.split))
        return sketch._replace(scale=trees.unit_scale(first))

    def z(self, sketch: Sketch) -> Stack:
        """Z = AᴴQ."""
        return trees.take(sketch.columns, slice(self.split, None))

    def _fill(
        self,
        sketch: Sketch,
        products: Callable[[Count, int], Stack],
        start: Count,
        stop: Count,
        count: int | None = None,
    ) -> Stack:
        count = self._block or count or stop - start

        def write(stack: Stack, start: Count) -> Stack:
            new = stacks.in_dtype(products(start, count), self._dtype)
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), stack, new
            )

        if self._block is None:
            return write(sketch.columns, start)
        return lax.while_loop(
            lambda state: state[1] < stop,
            lambda state: (write(*state), state[1] + count),
            (sketch.columns, jnp.int32(start)),
        )[0]
