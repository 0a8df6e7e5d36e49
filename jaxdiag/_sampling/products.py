"""What a method is given: an operator ready for the loop, and the probes of a key."""

import dataclasses
from collections.abc import Callable

import jax

from jaxdiag._arrays import sharding, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import backends, staging
from jaxdiag._programs.program import Program
from jaxdiag._sampling import probes
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.probes import Probes
from jaxdiag.operators._adjoint import adjoint_product
from jaxdiag.operators._operator import Operator


class Products:
    """An operator made ready for one backend, with the loop that applies it."""

    def __init__(
        self,
        operator: Operator,
        backend: backends.Backend,
        chunk_size: int | None,
        mesh: jax.sharding.Mesh | None,
    ) -> None:
        product = operator.product
        self.operator = operator
        self.like = operator.like
        traffic = staging.traffic(product.code)
        one_pass = traffic.fuses and backend is backends.CPU
        self.loop = Loop(backend, chunk_size or backend.chunk_size(traffic), mesh, one_pass)
        # The product with the operator, in at least float32.
        self.apply = self._stage(product)

    def adjoint(self, symmetric: bool = False) -> Callable[[PyTree], PyTree]:
        """The product with the conjugate transpose. Call this outside any loop."""
        promised = dataclasses.replace(
            self.operator, symmetric=self.operator.symmetric or symmetric
        )
        product = adjoint_product(promised)
        return self.apply if product is self.operator.product else self._stage(product)

    def _stage(self, product: Program) -> Callable[[PyTree], PyTree]:
        staged = staging.stage(product, self.loop.backend.binder)
        (like,) = product.argument_specs
        return lambda v: trees.widen(
            staged(jax.tree.map(trees.conform, trees.cast_like(v, like), like))
        )


def with_products(
    fn: Callable[..., PyTree],
    operator: Operator,
    chunk_size: int | None,
    mesh: jax.sharding.Mesh | None,
    *args: PyTree,
) -> PyTree:
    """`fn(products, *args)` for the backend at hand, alike on every device of `mesh`."""

    def run(operator: Operator, *args: PyTree) -> PyTree:
        return backends.dispatch(
            lambda backend: fn(Products(operator, backend, chunk_size, mesh), *args)
        )

    if mesh is not None:
        run = jax.shard_map(run, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)
    return run(operator, *args)


# A probe from its index.
Draw = Callable[[jax.Array], PyTree]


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

    def drawer(self, products: Products) -> Draw:
        root, like = probes.root_key(self.key), products.like
        results = products.operator.product.result_specs
        shards = 1 if products.loop.mesh else sharding.most_shards((like, results))

        def draw(index: jax.Array) -> PyTree:
            key = jax.random.fold_in(root, index)
            return self.sampler(key) if self.sampler else probes.draw(self.name, key, like, shards)

        return draw
