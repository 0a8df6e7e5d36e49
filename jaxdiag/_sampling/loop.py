"""The loop over probes: `jax.vmap` over a chunk of their indices, inside `lax.scan` over chunks.

Memory depends on the size of a chunk, and not on the number of probes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.xla import backends
from jaxdiag._tracing.xla.backends import Backend

# A function of a probe's index.
OfIndex = Callable[[jax.Array], PyTree]

# Longer sums use Kahan's compensation, or float32 would drift by more than the sampling error.
_LONGEST_PLAIN_SUM = 256
# A chunk this small fits one vector register. Shrinking it to divide the count would cost more
# than compiling a shorter last chunk.
_VECTOR_WIDTH = 16


class Loop:
    """Runs a function of a probe's index over many indices, in chunks that suit the backend."""

    def __init__(
        self,
        cpu: Backend,
        accelerator: Backend | None = None,
        mesh: jax.sharding.Mesh | None = None,
    ) -> None:
        """With a `mesh`, its devices share the indices. The loop must run inside `shard_map`."""
        self.backend = cpu
        self._accelerator = accelerator or cpu
        self.mesh = mesh

    def mean(self, term: OfIndex, count: int) -> PyTree:
        return trees.divide(self.sum(term, count), count)

    def sum(self, term: OfIndex, count: int, start: Any = 0, *, disjoint: bool = False) -> PyTree:
        """The sum of `term(i)` for `count` indices from `start`.

        `disjoint` promises that no entry is nonzero in two terms, so that nothing is rounded.
        """
        total = self.per_backend(lambda loop: loop._local_sum(term, count, start, disjoint), count)
        if self.mesh is None:
            return total
        return lax.psum(total, self.mesh.axis_names)

    def map(self, term: OfIndex, count: int, start: Any = 0) -> PyTree:
        """`term(i)` for `count` indices from `start`, stacked along a new first axis."""
        return self.map_over(term, start + jnp.arange(count, dtype=jnp.int32))

    def map_over(self, fn: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """`fn` of each item along the first axis."""
        return self.per_backend(lambda loop: loop._map(fn, items), stacks.width(items))

    def per_backend(self, fn: Callable[["Loop"], PyTree], count: int) -> PyTree:
        """Calls `fn` on a loop with the CPU's or the accelerator's chunk size, at most `count`.

        The choice is made when the program is lowered.
        """
        cpu, accelerator = self._resized(lambda size: max(min(size, count), 1))

        def on_backend(backend: Backend) -> PyTree:
            return fn(Loop(backend, mesh=self.mesh))

        return backends.on_backend(on_backend, cpu, accelerator)

    def local(self, resize: Callable[[int], int] = lambda size: size) -> "Loop":
        """The same loop on one device, with `resize` applied to its chunk size."""
        cpu, accelerator = self._resized(resize)
        return Loop(cpu, accelerator)

    def settled(self, like: PyTree) -> "Loop":
        """The same loop with its backend chosen now, for a body too long to trace twice."""
        if backends.is_for_cpu(like):
            return Loop(self.backend, mesh=self.mesh)
        return Loop(self._accelerator, mesh=self.mesh)

    def _resized(self, resize: Callable[[int], int]) -> tuple[Backend, Backend]:
        cpu, accelerator = self.backend, self._accelerator
        return (
            cpu._replace(chunk_size=resize(cpu.chunk_size)),
            accelerator._replace(chunk_size=resize(accelerator.chunk_size)),
        )

    def _local_sum(self, term: OfIndex, count: int, start: Any, disjoint: bool) -> PyTree:
        """This device's part of the sum: an equal share, and perhaps one of the last indices."""
        if self.mesh is None:
            return _chunked_sum(self.backend, term, count, start, disjoint)
        device = lax.axis_index(self.mesh.axis_names)
        share, leftover = divmod(count, self.mesh.size)
        total = _chunked_sum(self.backend, term, share, start + device * share, disjoint)
        if leftover == 0:
            return total
        index = start + count - leftover + device
        return lax.cond(device < leftover, lambda: trees.add(total, term(index)), lambda: total)

    def _map(self, fn: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        """The items are dealt to the devices in turn, and every device gets all results."""
        if self.mesh is None:
            return _chunked_map(self.backend, fn, items)
        device, num_devices = lax.axis_index(self.mesh.axis_names), self.mesh.size
        count = stacks.width(items)
        full_turns, leftover = divmod(count, num_devices)

        def results_of_turns(first: int, stop: int) -> PyTree:
            indices = device + num_devices * jnp.arange(first, stop, dtype=jnp.int32)
            return _chunked_map(self.backend, fn, trees.take(items, indices))

        parts = []
        if full_turns > 0:
            parts.append(results_of_turns(0, full_turns))
        if leftover > 0:
            # A device with no item in the last turn takes no product, and gives zeros.
            last_turn = jax.jit(lambda: results_of_turns(full_turns, full_turns + 1))
            specs = last_turn.eval_shape()
            parts.append(lax.cond(device < leftover, last_turn, lambda: trees.zeros(specs)))
        by_turn_and_device = lax.all_gather(stacks.join(*parts), self.mesh.axis_names, axis=1)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], by_turn_and_device)


def _chunked_sum(backend: Backend, term: OfIndex, count: int, start: Any, disjoint: bool) -> PyTree:
    chunk_size = even_chunk_size(count, backend.chunk_size)
    num_chunks, leftover = divmod(count, chunk_size)
    start = jnp.asarray(start, jnp.int32)

    def sum_of(size: int, first: jax.Array) -> PyTree:
        if size == 1:
            return term(first)
        terms = vmap(term, first + jnp.arange(size, dtype=jnp.int32))
        return jax.tree.map(backend.sum_chunk, terms)

    # A gradient draws each full chunk's probes again from the key. It stores only the leftover's.
    chunk = jax.jit(jax.checkpoint(lambda first: sum_of(chunk_size, first), prevent_cse=False))
    if num_chunks == 1 and leftover == 0:
        return chunk(start)

    zero = Vector(trees.zeros(chunk.eval_shape(start)))
    total = zero
    if leftover > 0:
        total = Vector(sum_of(leftover, start + num_chunks * chunk_size))

    def add(carry: tuple[jax.Array, Vector], _: None) -> tuple[Any, None]:
        first, total = carry
        return (first + chunk_size, total + Vector(chunk(first))), None

    def add_compensated(carry: tuple[jax.Array, Vector, Vector], _: None) -> tuple[Any, None]:
        # `excess` is what the last addition added beyond its increment, by rounding.
        first, total, excess = carry
        increment = Vector(chunk(first)) - excess
        new_total = total + increment
        excess = lax.stop_gradient((new_total - total) - increment)
        return (first + chunk_size, new_total, excess), None

    if disjoint or num_chunks <= _LONGEST_PLAIN_SUM:
        (_, total), _ = lax.scan(add, (start, total), length=num_chunks)
    else:
        (_, total, _), _ = lax.scan(add_compensated, (start, total, zero), length=num_chunks)
    return total.tree


def _chunked_map(backend: Backend, fn: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    count = stacks.width(items)
    if count == 1:
        return stacks.repeat(fn(trees.take(items, 0)), 1)
    chunk_size = even_chunk_size(count, backend.chunk_size)
    if chunk_size == 1:
        return lax.map(fn, items)
    return vmap(fn, items, chunk_size)


def vmap(fn: Callable[[PyTree], PyTree], items: PyTree, chunk_size: int | None = None) -> PyTree:
    """`jax.vmap(fn)(items)`, or in chunks. Where JAX has no batching rule, one item at a time."""

    def batched(items: PyTree) -> PyTree:
        if chunk_size in (None, stacks.width(items)):
            return jax.vmap(fn)(items)
        return lax.map(fn, items, batch_size=chunk_size)

    try:
        # Under `jit`, an attempt that fails halfway leaves nothing in the caller's program.
        return jax.jit(batched, inline=True)(items)
    except NotImplementedError:
        pass
    except Exception:
        # For references and ordered callbacks, JAX reports a missing rule by other errors.
        if not trace(fn, trees.row_specs(items)).code.touches_state:
            raise
    return lax.map(fn, items)


def even_chunk_size(count: int, largest: int) -> int:
    """A size that divides `count`, if one is near: a last, shorter chunk is compiled apart."""
    largest = max(min(largest, count), 1)
    if largest <= _VECTOR_WIDTH:
        return largest
    for size in range(largest, largest // 2, -1):
        if count % size == 0:
            return size
    return largest
