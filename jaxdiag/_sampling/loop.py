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
        self.backend, self._accelerator, self.mesh = cpu, accelerator or cpu, mesh

    def mean(self, term: OfIndex, count: int) -> PyTree:
        return trees.divide(self.sum(term, count), count)

    def sum(self, term: OfIndex, count: int, start: Any = 0, *, disjoint: bool = False) -> PyTree:
        """The sum of `term(i)` for `count` indices from `start`.

        `disjoint` promises that no entry is nonzero in two terms, so that nothing is rounded.
        """
        total = self.per_backend(lambda loop: loop._own_sum(term, count, start, disjoint), count)
        return total if self.mesh is None else lax.psum(total, self.mesh.axis_names)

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
        both = (
            backend._replace(chunk_size=max(min(backend.chunk_size, count), 1))
            for backend in (self.backend, self._accelerator)
        )
        return backends.on_backend(lambda backend: fn(Loop(backend, mesh=self.mesh)), *both)

    def local(self, resize: Callable[[int], int] = lambda size: size) -> "Loop":
        """The same loop on one device, with `resize` applied to its chunk size."""
        both = self.backend, self._accelerator
        return Loop(*(b._replace(chunk_size=resize(b.chunk_size)) for b in both))  # type: ignore[arg-type]

    def _own_sum(self, term: OfIndex, count: int, start: Any, disjoint: bool) -> PyTree:
        """This device's part of the sum."""
        if self.mesh is None:
            return _chunked_sum(self.backend, term, count, start, disjoint)
        device = lax.axis_index(self.mesh.axis_names)
        share, leftover = divmod(count, self.mesh.size)
        total = _chunked_sum(self.backend, term, share, start + device * share, disjoint)
        if not leftover:
            return total
        index = start + count - leftover + device
        return lax.cond(device < leftover, lambda: trees.add(total, term(index)), lambda: total)

    def _map(self, fn: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
        if self.mesh is None:
            return _chunked_map(self.backend, fn, items)
        # The items are dealt to the devices in turn.
        device, stride = lax.axis_index(self.mesh.axis_names), self.mesh.size
        share, leftover = divmod(count := stacks.width(items), stride)

        def turns(first: int, stop: int) -> PyTree:
            own = trees.take(items, device + stride * jnp.arange(first, stop, dtype=jnp.int32))
            return _chunked_map(self.backend, fn, own)

        parts = [turns(0, share)] if share else []
        if leftover:
            last = jax.jit(lambda: turns(share, share + 1))
            parts.append(lax.cond(device < leftover, last, lambda: trees.zeros(last.eval_shape())))
        own = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        dealt = lax.all_gather(own, self.mesh.axis_names, axis=1)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], dealt)


def _chunked_sum(backend: Backend, term: OfIndex, count: int, start: Any, disjoint: bool) -> PyTree:
    size = even_chunk_size(count, backend.chunk_size)
    steps, leftover = divmod(count, size)
    start = jnp.asarray(start, jnp.int32)

    def sum_of(size: int, first: jax.Array) -> PyTree:
        if size == 1:
            return term(first)
        terms = vmap(term, first + jnp.arange(size, dtype=jnp.int32))
        return jax.tree.map(backend.sum_chunk, terms)

    # A gradient draws each full chunk's probes again from the key. It stores only the leftover's.
    chunk = jax.jit(jax.checkpoint(lambda first: sum_of(size, first), prevent_cse=False))
    if steps == 1 and not leftover:
        return chunk(start)
    zero = trees.zeros(chunk.eval_shape(start))
    is_compensated = steps > _LONGEST_PLAIN_SUM and not disjoint

    def add_chunk(carry: PyTree, _: None) -> tuple[PyTree, None]:
        first, total, excess = carry
        increment = trees.subtract(chunk(first), excess) if is_compensated else chunk(first)
        updated = trees.add(total, increment)
        if is_compensated:
            excess = lax.stop_gradient(trees.subtract(trees.subtract(updated, total), increment))
        return (first + size, updated, excess), None

    total = sum_of(leftover, start + steps * size) if leftover else zero
    return lax.scan(add_chunk, (start, total, zero if is_compensated else None), length=steps)[0][1]


def _chunked_map(backend: Backend, fn: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    if (count := stacks.width(items)) == 1:
        return stacks.repeat(fn(trees.take(items, 0)), 1)
    size = even_chunk_size(count, backend.chunk_size)
    return lax.map(fn, items) if size == 1 else vmap(fn, items, size)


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
    return next((s for s in range(largest, largest // 2, -1) if count % s == 0), largest)
