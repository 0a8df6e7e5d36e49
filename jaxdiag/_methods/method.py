"""What a method must provide, and what it is given."""

import abc
import dataclasses
from collections.abc import Callable

import jax

from jaxdiag._core import backends, probes, staging, trees
from jaxdiag._core.loop import Loop
from jaxdiag._core.program import Program
from jaxdiag._core.trees import PyTree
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
        product = operator._product
        self.like = operator.like
        self.loop = Loop(
            backend, chunk_size or backend.chunk_size(staging.traffic(product.code)), mesh
        )
        self._product = staging.stage(product, backend.binder)

    def apply(self, vector: PyTree) -> PyTree:
        """A `vector`, in at least float32."""
        vector = jax.tree.map(trees.conform, trees.cast_like(vector, self.like), self.like)
        return trees.widen(self._product(vector))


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
    def create(cls, key: jax.Array, kind: probes.Probes, like: PyTree) -> "ProbeSource":
        return cls(key, probes.trace_sampler(kind, like), kind if isinstance(kind, str) else "")

    def drawer(self, like: PyTree) -> Draw:
        root = probes.root_key(self.key)

        def draw(index: jax.Array) -> PyTree:
            key = jax.random.fold_in(root, index)
            return self.sampler(key) if self.sampler else probes.draw(self.name, key, like)

        return draw


class Method(abc.ABC):
    """A way to spend `m` products on a diagonal. Subclasses are frozen dataclass pytrees."""

    probes: probes.Probes

    def _check(self, operator: Operator, m: int) -> None:  # noqa: B027
        """Raises if the method cannot work on `operator` with `m` products."""

    @abc.abstractmethod
    def _diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        """The estimate, in at least float32."""
