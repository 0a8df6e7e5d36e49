"""What differs between a CPU and an accelerator.

The choice is made when a program is lowered, not when it is traced, so a function exported for
a TPU from a CPU host gets the TPU's program. It is kept to the few operations where it matters,
since both sides of a choice are traced.

A CPU needs chunks that fit its cache: with an accelerator's, the stencil of `benchmarks/speed.py`
takes 1.6 times as long. Remove this when XLA tiles a batched loop for the cache by itself.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import evaluation, jaxprs, primitives
from jaxdiag._tracing.evaluation import Binder, Step
from jaxdiag._tracing.xla import convolutions, sparse, sums

_CPU_CACHE_BYTES = 2**20
_CPU_EXAMPLES_BYTES = 2**25, 2**27
_GRADIENTS_IN_A_CHUNK = 48
_CPU_MEMORY_BYTES = 2**28
_CPU_LARGEST_CHUNK = 256
_CPU_MOST_EXAMPLES = 1024
_CPU_LONGEST_UNROLLED_SUM = 8
_CPU_FUSED_CHUNK = 4
# Twice a v5e's vector memory, since `Traffic` also counts arrays that are fused away.
_ACCELERATOR_CACHE_BYTES = 2**28
_ACCELERATOR_MEMORY_BYTES = 2**30
# What a fused product keeps for each probe, in vectors.
_FUSED_VECTORS = 4
_ACCELERATOR_LARGEST_CHUNK = 1024
_REWRITABLE = {
    *primitives.CALLS,
    *primitives.CUSTOM_DERIVATIVES,
    *("scan", "while", "cond", "custom_linear_solve"),
}


class Traffic(NamedTuple):
    """The bytes that one product touches."""

    vector: int
    per_probe: int
    shared: int
    # Whether the product is made of shifts and entrywise arithmetic alone.
    fuses: bool


class Backend(NamedTuple):
    """How to run a batch of products."""

    chunk_size: int
    sum_chunk: Callable[[jax.Array], jax.Array]
    # Whether XLA computes a whole term in one pass over memory, and anew for each of its outputs.
    one_pass: bool = False


def for_probes(traffic: Traffic) -> tuple[Backend, Backend]:
    """The CPU's way to run a batch of products, and an accelerator's."""
    return (
        Backend(_cpu_chunk_size(traffic), _cpu_sum_chunk, traffic.fuses),
        plain(_accelerator_chunk_size(traffic)),
    )


def for_examples(traffic: Traffic, summed: int, like: PyTree) -> Backend:
    """`summed` is the bytes of a gradient, and `like` the model's arguments.

    A whole network takes too long to trace twice, and either choice is right on any backend. So it
    is made now.
    """
    if not is_for_cpu(like):
        size = _ACCELERATOR_MEMORY_BYTES // traffic.per_probe
        return plain(_power_of_two(size, _ACCELERATOR_LARGEST_CHUNK))
    # Fresh memory is slow beyond the least. But each chunk's sum is a pass of its own.
    least, most = _CPU_EXAMPLES_BYTES
    worthwhile = max(traffic.shared, min(max(_GRADIENTS_IN_A_CHUNK * summed, least), most))
    size = min(worthwhile, _CPU_MEMORY_BYTES) // traffic.per_probe
    return Backend(_power_of_two(size, _CPU_MOST_EXAMPLES), _cpu_sum_chunk)


def is_for_cpu(like: PyTree) -> bool:
    """A guess while tracing: by the devices in the types of `like`, or by the default backend."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(like)]
    devices = (mesh.abstract_device for mesh in (*meshes, jax.sharding.get_abstract_mesh()))
    kind = next((device.device_kind for device in devices if device), jax.default_backend())
    return kind == "cpu"


def passes_together(has_shared_matrix: bool) -> int:
    """An example's gradient of a shared matrix is a small product, which more passes widen."""
    return 16 if has_shared_matrix or not sums.IS_OLD_JAXLIB else 4


def under_vmap(backend: Backend, chunk_size: int) -> Backend:
    """There, the CPU's way to sum a long chunk would transpose it first."""
    unrolls = backend.sum_chunk is _cpu_sum_chunk and chunk_size <= 2 * _CPU_LONGEST_UNROLLED_SUM
    # A newer jaxlib's own sum is as fast, and compiles in half the time.
    add = _unrolled_sum if unrolls and sums.IS_OLD_JAXLIB else _plain_sum
    return Backend(chunk_size, add)


def plain(chunk_size: int) -> Backend:
    return Backend(chunk_size, _plain_sum)


def on_backend(fn: Callable[[Backend], PyTree], cpu: Backend, accelerator: Backend) -> PyTree:
    """`fn` of whichever backend the program is lowered for. It is traced once if that can do."""
    if cpu == accelerator or cpu._replace(sum_chunk=accelerator.sum_chunk) != accelerator:
        return choose(fn, cpu, accelerator)

    def sum_chunk(chunk: jax.Array) -> jax.Array:
        return choose(lambda add: add(chunk), cpu.sum_chunk, accelerator.sum_chunk)

    return fn(cpu._replace(sum_chunk=sum_chunk))


def choose(fn: Callable[[Any], PyTree], cpu: Any, accelerator: Any) -> PyTree:
    """`fn` of one of two settings."""
    if cpu == accelerator:
        return fn(cpu)
    return jax.lax.platform_dependent(cpu=lambda: fn(cpu), default=lambda: fn(accelerator))


def with_binder(steps: Sequence[Step], run: Callable[[Binder], PyTree]) -> PyTree:
    """`run(binder)`, for a binder that applies `steps` in the way that suits the backend."""
    return choose(run, _cpu_binder(steps), evaluation.bind)


def _plain_sum(chunk: jax.Array) -> jax.Array:
    return chunk.sum(0)


def _cpu_binder(steps: Sequence[Step]) -> Binder:
    is_needed = any(
        sparse.is_large_matvec(step.eqn) or _holds_a_rewrite(step.eqn) for step in steps
    )
    return _cpu_bind if is_needed else evaluation.bind


def _cpu_chunk_size(traffic: Traffic) -> int:
    # Add probes until they outweigh the matrix that they share, or at least fill the cache.
    worthwhile = min(max(traffic.shared, _CPU_CACHE_BYTES), _CPU_MEMORY_BYTES)
    size = worthwhile // traffic.per_probe
    if traffic.fuses:
        # A few stencil products fuse into one pass over the coefficients and the sum.
        size = max(size, min(_CPU_FUSED_CHUNK, _CPU_MEMORY_BYTES // traffic.vector))
    return _power_of_two(size, _CPU_LARGEST_CHUNK)


def _accelerator_chunk_size(traffic: Traffic) -> int:
    # As on a CPU, with a TPU's on-chip memory for the cache. By the v5e compiler's estimate, the
    # MLP of `benchmarks/accelerators.py` takes 1.8 times the cycles in a chunk four times as large.
    worthwhile = min(max(traffic.shared, _ACCELERATOR_CACHE_BYTES), _ACCELERATOR_MEMORY_BYTES)
    per_probe = _FUSED_VECTORS * traffic.vector if traffic.fuses else traffic.per_probe
    return _power_of_two(worthwhile // per_probe, _ACCELERATOR_LARGEST_CHUNK)


def _power_of_two(wanted: int, largest: int) -> int:
    return 1 << (min(max(wanted, 1), largest).bit_length() - 1)


def _unrolled_sum(chunk: jax.Array) -> jax.Array:
    return sum((chunk[i] for i in range(1, len(chunk))), chunk[0])


def _cpu_sum_chunk(chunk: jax.Array) -> jax.Array:
    # On jax 0.10, `chunk.sum(0)` can take longer than the products that it sums.
    if len(chunk) <= _CPU_LONGEST_UNROLLED_SUM:
        return _unrolled_sum(chunk)
    return jnp.tensordot(jnp.ones(len(chunk), chunk.dtype), chunk, 1, precision="highest")


def _cpu_bind(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    if sparse.is_large_matvec(eqn):
        return sparse.bind_blocked(eqn, inputs)
    return _bind_nested(eqn, inputs)


def _bind_nested(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    if convolutions.is_plain(eqn):
        return convolutions.bind_channels_last(eqn, inputs)
    if sums.is_at_risk(eqn):
        return sums.bind_apart(eqn, inputs)
    if _holds_a_rewrite(eqn):
        eqn = evaluation.rewrite_bodies(eqn, _bind_nested)
    return evaluation.bind(eqn, inputs)


def _holds_a_rewrite(eqn: jaxprs.Equation) -> bool:
    inside = jaxprs.walk(eqn) if jaxprs.name_of(eqn) in _REWRITABLE else [eqn]
    return any(convolutions.is_plain(x) or sums.is_at_risk(x) for x in inside)
