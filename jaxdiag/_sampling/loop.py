"""The chunked loop: `vmap` inside `scan`, over the indices of probes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import batching
from jaxdiag._programs.backends import Backend

Term = Callable[[jax.Array], PyTree]

# Longer sums are compensated: float32 would otherwise drift by more than the sampling error.
_LONGEST_PLAIN_SUM = 256
# Up to here a chunk is one vector register wide, and an odd width costs more than it saves.
_VECTOR_WIDTH = 16


@dataclasses.dataclass(frozen=True)
class Loop:
    """Runs a function of a probe's index, `chunk_size` indices at a time."""

    backend: Backend
    # The devices that share the indices. The loop must then run inside `shard_map` over them.
    mesh: jax.sharding.Mesh | None = None

    @property
    def chunk_size(self) -> int:
        return self.backend.chunk_size

    def local(self, chunk_size: int | None = None) -> "Loop":
        """The same loop on one device."""
        return Loop(self.backend._replace(chunk_size=chunk_size or self.chunk_size))

    def sum(
        self, term: Term, count: int, start: Any = 0, *, repeats: Any = None, disjoint: bool = False
    ) -> PyTree:
        """The sum of `term(i)` for `count` indices from `start`, in memory free of `count`.

        With `repeats`, which may be traced, it covers that many times as many indices.
        `disjoint` promises that no entry is nonzero in two terms, so that nothing is rounded.
        """

        def block(start: Any) -> PyTree:
            if self.mesh is None:
                return self._local_sum(term, count, start, disjoint)
            device, (share, leftover) = self._device(), divmod(count, self.mesh.size)
            total = self._local_sum(term, share, start + device * share, disjoint)
            if not leftover:
                return total
            index = start + count - leftover + device
            return lax.cond(device < leftover, lambda: trees.add(total, term(index)), lambda: total)

        if repeats is None:
            total = block(start)
        else:
            compiled, first = jax.jit(block), jnp.asarray(start, jnp.int32)
            total = lax.fori_loop(
                jnp.int32(0),
                jnp.asarray(repeats, jnp.int32),
                lambda i, total: trees.add(total, compiled(first + i * count)),
                trees.zeros(compiled.eval_shape(first)),
            )
        return total if self.mesh is None else lax.psum(total, self.mesh.axis_names)

    def map(self, term: Term, count: int, start: Any = 0) -> PyTree:
        """`term(i)` for `count` indices from `start`, stacked along a new first axis."""
        if self.mesh is None:
            return self._local_map(term, count, start, 1)
        stride = self.mesh.size
        share, leftover = divmod(count, stride)
        first = start + self._device()
        parts = [self._local_map(term, share, first, stride)] if share else []
        if leftover:
            last = jax.jit(lambda: self._local_map(term, 1, first + share * stride, 1))
            nothing = trees.zeros(last.eval_shape())
            parts.append(lax.cond(self._device() < leftover, last, lambda: nothing))
        own = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        dealt = lax.all_gather(own, self.mesh.axis_names, axis=1)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], dealt)

    def columns(self, fn: Callable[[PyTree], PyTree], stack: Stack) -> Stack:
        """`fn` of each column."""
        width = stacks.width(stack)
        if self.mesh is None and 1 < width <= self.chunk_size:
            return batching.vmap(fn)(stack)
        return self.map(lambda i: fn(stacks.column(stack, i)), width)

    def _device(self) -> jax.Array:
        assert self.mesh is not None
        return lax.axis_index(self.mesh.axis_names)

    def _local_map(self, term: Term, count: int, start: Any, stride: int) -> PyTree:
        size = even_chunk_size(count, self.chunk_size)
        indices = jnp.asarray(start, jnp.int32) + stride * jnp.arange(count, dtype=jnp.int32)
        if count == 1:
            return jax.tree.map(lambda leaf: leaf[None], term(indices[0]))
        if size == 1:
            return lax.map(term, indices)
        mapped, whole = batching.vmap(term), count - count % size
        if size == count:
            return mapped(indices)
        chunks = lax.map(mapped, indices[:whole].reshape(-1, size))
        parts = [jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), chunks)]
        parts += [mapped(indices[whole:])] if whole < count else []
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    def _local_sum(self, term: Term, count: int, start: Any, disjoint: bool) -> PyTree:
        size = even_chunk_size(count, self.chunk_size)
        steps, leftover = divmod(count, size)
        start = jnp.asarray(start, jnp.int32)
        # Recomputed from the key on the way back, so that a gradient stores no probe.
        chunk = jax.jit(
            jax.checkpoint(functools.partial(self._chunk_sum, term, size), prevent_cse=False)
        )
        if leftover:
            # First, or XLA would compute it again inside everything that uses the sum.
            total = self._chunk_sum(term, leftover, start + steps * size)
        elif steps == 1:
            return chunk(start)
        else:
            total = trees.zeros(chunk.eval_shape(start))
        add = _sum_plainly if disjoint or steps <= _LONGEST_PLAIN_SUM else _sum_compensated
        return add(chunk, total, start, size, steps) if steps else total

    def _chunk_sum(self, term: Term, size: int, start: jax.Array) -> PyTree:
        if size == 1:
            return term(start)
        terms = batching.vmap(term)(start + jnp.arange(size, dtype=jnp.int32))
        return jax.tree.map(self.backend.sum_chunk, terms)


def even_chunk_size(count: int, largest: int) -> int:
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

    return lax.scan(step, (start, total, trees.zeros(total)), length=steps)[0][1]
