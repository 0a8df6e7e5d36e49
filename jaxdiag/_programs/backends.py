"""What differs between a CPU and an accelerator.

The choice is made when a program is lowered, not when it is traced, so a function exported for
a TPU from a CPU host gets the TPU's program.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import convolutions, jaxprs, program, sparse
from jaxdiag._programs.staging import Traffic

_CPU_CACHE_BYTES = 2**20
_CPU_EXAMPLES_BYTES = 2**27
_CPU_MEMORY_BYTES = 2**28
_CPU_LARGEST_CHUNK = 256
_CPU_MOST_EXAMPLES = 1024
_CPU_LONGEST_UNROLLED_SUM = 8
_CPU_FUSED_CHUNK = 4
_ACCELERATOR_MEMORY_BYTES = 2**30
_ACCELERATOR_LARGEST_CHUNK = 1024


class Backend(NamedTuple):
    binder: jaxprs.Binder
    chunk_size: Callable[[Traffic], int]
    sum_chunk: Callable[[jax.Array], jax.Array]
    example_chunk_size: Callable[[Traffic], int]
    # How far a float32 network's outputs may move when its products are ordered differently.
    matmul_tolerance: float


def _cpu_chunk_size(traffic: Traffic) -> int:
    # Add probes until they outweigh the matrix that they share, or at least fill the cache.
    worthwhile = min(max(traffic.shared, _CPU_CACHE_BYTES), _CPU_MEMORY_BYTES)
    size = worthwhile // traffic.per_probe
    if traffic.fuses:
        # A few stencil products fuse into one pass over the coefficients and the sum.
        size = max(size, min(_CPU_FUSED_CHUNK, _CPU_MEMORY_BYTES // traffic.vector))
    return _power_of_two(size, _CPU_LARGEST_CHUNK)


def _cpu_example_chunk_size(traffic: Traffic) -> int:
    worthwhile = min(max(traffic.shared, _CPU_EXAMPLES_BYTES), _CPU_MEMORY_BYTES)
    return _power_of_two(worthwhile // traffic.per_probe, _CPU_MOST_EXAMPLES)


def _accelerator_chunk_size(traffic: Traffic) -> int:
    return _power_of_two(_ACCELERATOR_MEMORY_BYTES // traffic.per_probe, _ACCELERATOR_LARGEST_CHUNK)


def _power_of_two(wanted: int, largest: int) -> int:
    return 1 << (min(max(wanted, 1), largest).bit_length() - 1)


def _cpu_sum_chunk(chunk: jax.Array) -> jax.Array:
    # On jax 0.10, `chunk.sum(0)` can take longer than the products that it sums.
    if len(chunk) <= _CPU_LONGEST_UNROLLED_SUM:
        return sum((chunk[i] for i in range(1, len(chunk))), chunk[0])
    return jnp.tensordot(jnp.ones(len(chunk), chunk.dtype), chunk, 1, precision="highest")


def _cpu_bind(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    if sparse.is_large_matvec(eqn):
        return sparse.bind_blocked(eqn, inputs)
    return convolutions.bind_channels_last(eqn, inputs)


CPU = Backend(_cpu_bind, _cpu_chunk_size, _cpu_sum_chunk, _cpu_example_chunk_size, 1e-4)
ACCELERATOR = Backend(
    jaxprs.bind, _accelerator_chunk_size, lambda chunk: chunk.sum(0), _accelerator_chunk_size, 2e-2
)


def dispatch(fn: Callable[[Backend], PyTree]) -> PyTree:
    """`fn` of whichever backend the surrounding program is lowered for."""
    return jax.lax.platform_dependent(cpu=lambda: fn(CPU), default=lambda: fn(ACCELERATOR))


def call_compiled(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, compiled once for each computation, and safe to run inside a loop on CPU."""
    structure = []

    def flat() -> list[jax.Array]:
        # The structure stays out of the cache's key: that of a linearisation is new every time.
        leaves, treedef = trees.flatten(fn())
        structure.append(treedef)
        return leaves

    try:
        traced = program.trace(flat)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        # Outside `jit`, `jax.grad` allows Python control flow on values, so we do too.
        return fn()
    return structure[0].unflatten(_run(program.share_compilation(traced)))


@jax.jit
def _run(traced: program.Program) -> list[jax.Array]:
    if convolutions.CONVOLUTION not in traced.code.primitive_names():
        return traced()
    return dispatch(lambda backend: traced(binder=backend.binder))
