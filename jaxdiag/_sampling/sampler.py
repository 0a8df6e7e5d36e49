"""What a method is handed: a matrix's product, the probes of a key, and sums over them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sampling import probes
from jaxdiag._sampling.loop import Loop
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import backends
from jaxdiag._tracing.xla.memory import materialize


class Sampler(Loop):
    """`matvec` and `probe`, with the `sum`, `mean` and `map` of a `Loop` that suits the product.

    Make it outside any loop: it runs now whatever part of the product ignores the vector.

    Args:
        product: The matrix. `matvec` applies it, and returns at least float32.
        adjoint: Its conjugate transpose, for `rmatvec`. It is `product` for a symmetric matrix.
            If it is `None`, `rmatvec` applies the matrix itself: test `has_adjoint` first.
        key: Probe k is a function of this and k alone, whatever the chunks and devices.
        distribution: The name of the probes' distribution, or the user's own sampler.
        reduction: The linear function of the diagonal that is wanted, if it is not all of it.
        first: The index of probe 0, among the key's probes.
    """

    def __init__(
        self,
        product: Program,
        adjoint: Program | None,
        key: jax.Array | None,
        distribution: str | Program,
        reduction: Program | None,
        chunk_size: int | None,
        mesh: jax.sharding.Mesh | None,
        first: Any = 0,
    ) -> None:
        cpu, accelerator = backends.for_probes(staging.traffic(product.code))
        if chunk_size is not None:
            cpu = cpu._replace(chunk_size=chunk_size)
            accelerator = accelerator._replace(chunk_size=chunk_size)
        super().__init__(cpu, accelerator, mesh)

        (self.like,) = product.argument_specs
        self.result_specs = product.result_specs
        self.reduction = reduction
        self.key: Any = None
        if key is not None:
            self.key = probes.root_key(key)

        self.has_adjoint = adjoint is not None
        self.is_symmetric = adjoint is product
        self.matvec = _staged(product)
        if adjoint is None or self.is_symmetric:
            self.rmatvec = self.matvec
        else:
            self.rmatvec = _staged(adjoint)

        self._distribution = distribution
        self._chunk_size = chunk_size
        self._first = first

    @classmethod
    def without_probes(cls, product: Program, chunk_size: int | None) -> "Sampler":
        """For products with basis vectors, on the devices that the product itself uses."""
        return cls(product, None, None, "", None, chunk_size, None)

    def probe(self, index: Any) -> PyTree:
        key = probes.stream(self.key, self._first + index)
        if isinstance(self._distribution, Program):
            return self._distribution(key)
        if self.mesh is not None:
            # The devices take turns with the probes, so each holds whole ones.
            return probes.draw(self._distribution, key, self.like)
        shards = sharding.most_shards((self.like, self.result_specs))
        return probes.draw(self._distribution, key, self.like, shards)

    def probes(self, first: Any, count: int) -> Stack:
        """Rademacher probes as the columns of Ω, at one byte for each entry."""
        omega = jax.vmap(self.probe)(first + jnp.arange(count, dtype=jnp.int32))
        return materialize(jax.tree.map(lambda leaf: leaf.real.astype(jnp.int8), omega))

    def spare_key(self, index: Any) -> jax.Array:
        """A key that is independent of every probe, since none has a negative index."""
        return probes.stream(self.key, -2 - self._first - index)

    def matmat(self, vectors: Stack, product: Matvec | None = None) -> Stack:
        """`matvec`, or another `product` of the same cost, of each column."""
        multiply = product or self.matvec
        return self.map_over(lambda vector: materialize(multiply(vector)), vectors)

    def of(self, product: Program, first: Any = 0, *, symmetric: bool = False) -> "Sampler":
        """The sampler for another matrix, such as a factor, with its probes from `first` on."""
        return Sampler(
            product,
            adjoint=product if symmetric else None,
            key=self.key,
            distribution=self._distribution,
            reduction=self.reduction,
            chunk_size=self._chunk_size,
            mesh=self.mesh,
            first=self._first + first,
        )

    @property
    def reported_specs(self) -> PyTree:
        """The types of what the user gets: the diagonal, or its reduction."""
        if self.reduction is None:
            return self.result_specs
        return self.reduction.result_specs


def _staged(program: Program) -> Matvec:
    """The product, for a vector of any dtype and sharding, with a result in at least float32."""
    product = staging.stage(program)
    (like,) = program.argument_specs

    def matvec(vector: PyTree) -> PyTree:
        vector = jax.tree.map(trees.conform, trees.cast_like(vector, like), like)
        return trees.widen(product(vector))

    return matvec
