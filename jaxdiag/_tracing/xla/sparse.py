"""Keeps a batch of sparse products fast on CPU.

JAX's own product stores one number for each entry and probe, with the probes along the first
axis. Here the probes lie side by side in one vector register, and the entries are taken in
blocks that stay in the cache. Without this, the sparse row of `benchmarks/speed.py` takes 3 times
as long. Remove it when JAX's batched product is as fast.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import sparse

from jaxdiag._arrays import trees
from jaxdiag._tracing import evaluation, jaxprs

_BLOCK = 4096
_PARAMETERS = {"dimension_numbers", "preferred_element_type", "lhs_spinfo"}


def is_large_matvec(eqn: jaxprs.Equation) -> bool:
    if not jaxprs.is_exactly(eqn, sparse.bcoo_dot_general_p, _PARAMETERS):
        return False
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    data, indices, vector, result = avals
    return (
        (data.ndim, indices.shape[1:], vector.ndim, result.ndim) == (1, (2,), 1, 1)
        and data.size > 4 * _BLOCK
        and data.dtype == vector.dtype == result.dtype
        and not any(aval.manual_axis_type.varying or any(aval.sharding.spec) for aval in avals)
    )


def bind_blocked(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn`, which derivatives and batches of matrices still go through unchanged."""

    def plain(*inputs: Any) -> jax.Array:
        return evaluation.bind(eqn, inputs)[0]

    batchable = jax.custom_batching.custom_vmap(plain)

    @batchable.def_vmap
    def over_probes(_: int, batched: Sequence[bool], *inputs: Any) -> tuple[jax.Array, bool]:
        if any(batched[:2]):
            return jax.vmap(plain, [0 if flag else None for flag in batched])(*inputs), True
        data, indices, vectors = inputs
        return _multiply(eqn, data, indices, vectors.T).T, True

    @jax.custom_jvp
    def product(data: jax.Array, indices: jax.Array, vector: jax.Array) -> jax.Array:
        return batchable(data, indices, vector)

    product.defjvp(functools.partial(jax.jvp, plain))
    return [product(*inputs)]


def _multiply(eqn: jaxprs.Equation, data: Any, indices: Any, columns: jax.Array) -> jax.Array:
    (summed,) = eqn.params["dimension_numbers"][0][0]
    height, width = eqn.params["lhs_spinfo"].shape[1 - summed], len(columns)
    indices = trees.widen_indices(indices)

    def add_block(result: jax.Array, values: Any, places: Any) -> jax.Array:
        rows, sources = places[:, 1 - summed], places[:, summed]
        # Padding has indices out of range. A negative index counts from the end.
        values = jnp.where(_is_within(rows, height) & _is_within(sources, width), values, 0)
        terms = values[:, None] * columns.at[sources].get(mode="clip")
        return result.at[rows].add(terms, mode="clip")

    def step(block: jax.Array, result: jax.Array) -> jax.Array:
        parts = (lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK) for x in (data, indices))
        return add_block(result, *parts)

    blocks = len(data) // _BLOCK
    result = lax.fori_loop(0, blocks, step, jnp.zeros((height, columns.shape[1]), columns.dtype))
    return add_block(result, data[blocks * _BLOCK :], indices[blocks * _BLOCK :])


def _is_within(indices: jax.Array, length: int) -> jax.Array:
    is_signed = jnp.issubdtype(indices.dtype, jnp.signedinteger)
    return (indices < length) & (indices >= -length) if is_signed else indices < length
