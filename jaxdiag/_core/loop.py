"""The chunked loop: `vmap` inside `scan`, over the indices of probes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._core import trees
from jaxdiag._core.backends import Backend
from jaxdiag._core.trees import PyTree

Term = Callable[[jax.Array], PyTree]

# Longer sums are compensated: float32 would otherwise drift by more than the sampling error.
_LONGEST_PLAIN_SUM = 256
# Up to here a chunk is one vector register wide, and an odd width costs more than it saves.
_VECTOR_WIDTH = 16


@dataclasses.dataclass(frozen=True)
class Loop:
    """Runs a function of a probe's index, `chunk_size` indices at a time."""

    backend: Backend
    chunk_size: int
    mesh: jax.sharding.Mesh | None = None

    def sum(self, term: Term, count: int, start: Any = 0, *, disjoint: bool = False) -> PyTree:
        """The sum of `term(i)` for `count` indices from `start`, in memory free of `count`.

        `disjoint` promises that no entry is nonzero in two terms, so that nothing is rounded.
        """
        if self.mesh is None:
            return self._local_sum(term, count, start, disjoint)
        axes = self.mesh.axis_names
        share, leftover = divmod(count, self.mesh.size)

        def on_device() -> PyTree:
            device = lax.axis_index(axes)
            total = self._local_sum(term, share, start + device * share, disjoint)
            if leftover:
                index = start + count - leftover + device
                total = lax.cond(
                    device < leftover, lambda: trees.add(total, term(index)), lambda: total
                )
            return lax.psum(total, axes)

        return jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(), out_specs=jax.P(), check_vma=False
        )()

    def _local_sum(self, term: Term, count: int, start: Any, disjoint: bool) -> PyTree:
        size = _even_chunk_size(count, self.chunk_size)
        steps, leftover = divmod(count, size)
        start = jnp.asarray(start, jnp.int32)
        # Recomputed from the key on the way back, so that a gradient stores no probe.
        chunk = jax.jit(
            jax.checkpoint(functools.partial(self._chunk_sum, term, size), prevent_cse=False)
        )
        if steps == 1:
            total = chunk(start)
        else:
            total = trees.zeros(chunk.eval_shape(start))
            add = _sum_plainly if disjoint or steps <= _LONGEST_PLAIN_SUM else _sum_compensated
            total = add(chunk, total, start, size, steps) if steps else total
        if leftover:
            total = trees.add(total, self._chunk_sum(term, leftover, start + steps * size))
        return total

    def _chunk_sum(self, term: Term, size: int, start: jax.Array) -> PyTree:
        if size == 1:
            return term(start)
        terms = jax.vmap(term)(start + jnp.arange(size, dtype=jnp.int32))
        return jax.tree.map(self.backend.sum_chunk, terms)


def _even_chunk_size(count: int, largest: int) -> int:
    """A size that divides `count`, if one is near: a last, shorter chunk is compiled apart."""
    largest = max(min(largest, count), 1)
    if largest <= _VECTOR_WIDTH:
        return largest
    return next((s for s in range(largest, largest // 2, -1) if count % s == 0), largest)


def _sum_plainly(chunk: Term, total: PyTree, start: jax.Array, size: int, steps: int) -> PyTree:
    def step(carry: PyTree, _: None) -> tuple[PyTree, None]:
        index, total = carry
        return (index + size, trees.add(total, chunk(index))), None

    return lax.scan(step, (start, total), length=steps)[0][1]


def _sum_compensated(chunk: Term, total: PyTree, start: jax.Array, size: int, steps: int) -> PyTree:
    def step(carry: PyTree, _: None) -> tuple[PyTree, None]:
        index, total, excess = carry
        increment = trees.subtract(chunk(index), excess)
        updated = trees.add(total, increment)
        excess = trees.subtract(trees.subtract(updated, total), increment)
        return (index + size, updated, lax.stop_gradient(excess)), None

    return lax.scan(step, (start, total, total), length=steps)[0][1]
