"""What a method is given: an operator ready for the loop, and the probes of a key."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import sharding, stacks, threefry, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import backends, staging
from jaxdiag._programs.program import Program
from jaxdiag._sampling import probes
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.probes import Probes
from jaxdiag.operators._operator import Operator

_MOST_BRIEF_EQUATIONS = 8


class Kernel(NamedTuple):
    """An operator's products on one backend, and the loop that suits them."""

    loop: Loop
    like: PyTree
    apply: Matvec
    # It means something only where `Products.has_adjoint`.
    adjoint: Matvec


class Products:
    """An operator made ready for a loop: its products come in at least float32."""

    def __init__(
        self,
        operator: Operator,
        chunk_size: int | None,
        mesh: jax.sharding.Mesh | None,
        reduction: Program | None = None,
    ) -> None:
        """`reduction` is the linear function of the diagonal that is wanted, if it is not all."""
        self.reduction = reduction
        self.operator, self.like, self.mesh = operator, operator.like, mesh
        self.result_specs = operator.product.result_specs
        programs = [operator.product, *filter(None, [operator.parts.adjoint])]
        steps = [step for program in programs for step in program.code.steps]
        self._backends = backends.for_probes(staging.traffic(operator.product.code), steps)
        self._chunk_size = chunk_size
        self._staged = [(staging.stage(p), p.argument_specs[0]) for p in programs]

    @property
    def has_adjoint(self) -> bool:
        return self.operator.symmetric or self.operator.parts.adjoint is not None

    @property
    def is_brief(self) -> bool:
        """Whether a second copy of the product compiles sooner than a loop that avoids it."""
        return len(self.operator.product.code.equations) <= _MOST_BRIEF_EQUATIONS

    @property
    def reported_specs(self) -> PyTree:
        """The types of a summary's `diag`."""
        specs = self.reduction.result_specs if self.reduction else self.result_specs
        return jax.tree.map(lambda x: trees.spec(x, trees.wide_dtype(x.dtype)), specs)

    def of(self, program: Program) -> "Products":
        """The products with one of the operator's other parts. Call this outside any loop."""
        return Products(Operator.of(program), self._chunk_size, self.mesh, self.reduction)

    def run(self, fn: Callable[[Kernel], PyTree], count: int) -> PyTree:
        """`fn`, which makes at most `count` products at a time, for the backend at hand."""
        tuned = [
            backend._replace(chunk_size=min(self._chunk_size or backend.chunk_size, count) or 1)
            for backend in self._backends
        ]
        return backends.on_backend(lambda backend: fn(self._kernel(backend)), *tuned)

    def stack(self, vectors: Stack, *, adjoint: bool = False) -> Stack:
        """The product with each column."""
        return self.each(lambda k, v: (k.adjoint if adjoint else k.apply)(v), vectors)

    def each(self, fn: Callable[[Kernel, PyTree], PyTree], stack: Stack) -> Stack:
        """`fn`, which makes one product, of each column."""

        def multiply(kernel: Kernel) -> Stack:
            # XLA would fold the stacking into a dense product, and repack the matrix for it.
            return kernel.loop.columns(lambda v: jax.lax.optimization_barrier(fn(kernel, v)), stack)

        return self.run(multiply, stacks.width(stack))

    def _kernel(self, backend: backends.Backend) -> Kernel:
        def apply(staged: Any, like: PyTree, vector: PyTree) -> PyTree:
            vector = jax.tree.map(trees.conform, trees.cast_like(vector, like), like)
            return trees.widen(staged(vector, backend.binder))

        products = [functools.partial(apply, *pair) for pair in self._staged]
        return Kernel(Loop(backend, self.mesh), self.like, products[0], products[-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProbeSource:
    """The probes that a key stands for."""

    key: jax.Array
    sampler: Program | None
    name: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def create(cls, key: jax.Array, kind: Probes, like: PyTree) -> "ProbeSource":
        return cls(key, probes.trace_sampler(kind, like), kind if isinstance(kind, str) else "")


class Draw:
    """Gives a probe for `products` from its index."""

    def __init__(self, source: ProbeSource, products: Products, first: Any = 0) -> None:
        self._first = first
        self._source, self._root, self._like = source, probes.root_key(source.key), products.like
        specs = products.like, products.result_specs
        self._shards = 1 if products.mesh else sharding.most_shards(specs)

    def __call__(self, index: Any) -> PyTree:
        index = self._first + index
        if self._source.sampler:
            return self._source.sampler(jax.random.fold_in(self._root, index))
        return probes.draw(self._source.name, self._root, self._like, index, self._shards)

    def word(self, index: Any) -> jax.Array:
        """32 random bits that no probe uses."""
        # No probe has this index, and the next one names the run.
        spare = threefry.fold_in(threefry.unwrap(self._root), np.uint32(2**32 - 2))
        return jax.lax.optimization_barrier(threefry.words(spare, jnp.asarray(self._first + index)))

    def of(self, products: Products, first: Any = 0) -> "Draw":
        """The probes for other products, counted from `first`."""
        return Draw(self._source, products, first)
