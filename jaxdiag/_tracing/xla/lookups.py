"""Keeps a batch of lookups fast, as in the Hessian of a model with random effects.

`vmap` puts the probes along a table's first axis, so one index reads numbers that lie far apart.
Here they lie side by side, along the last axis. That halves the time of such a product on CPU.
Remove this when XLA chooses that layout by itself.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._tracing import evaluation, jaxprs
from jaxdiag._tracing.xla.memory import materialize

# Fewer entries take too little time to repay the tracing.
_LEAST_ENTRIES = 2**14


def bind(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn`. Only a batch of large gathers or scatters, with shared indices, differs."""
    if not _is_large_lookup(eqn):
        return evaluation.bind(eqn, inputs)

    def plain(*inputs: Any) -> jax.Array:
        return evaluation.bind(eqn, inputs)[0]

    batchable = jax.custom_batching.custom_vmap(plain)

    @batchable.def_vmap
    def over_probes(count: int, batched: Sequence[bool], *inputs: Any) -> tuple[jax.Array, bool]:
        if batched[1]:
            return jax.vmap(plain, [0 if flag else None for flag in batched])(*inputs), True

        def side_by_side(number: int) -> jax.Array:
            if batched[number]:
                return jnp.moveaxis(inputs[number], 0, -1)
            return jnp.repeat(inputs[number][..., None], count, -1)

        if eqn.primitive is lax.gather_p:
            # Or XLA would fuse the transposition into the lookups, and so undo it.
            result = _gather(eqn, materialize(side_by_side(0)), inputs[1])
        else:
            result = _scatter_add(eqn, side_by_side(0), inputs[1], side_by_side(2))
        return jnp.moveaxis(result, -1, 0), True

    @jax.custom_jvp
    def lookup(*inputs: Any) -> jax.Array:
        return batchable(*inputs)

    lookup.defjvp(functools.partial(jax.jvp, plain))
    return [lookup(*inputs)]


def _is_large_lookup(eqn: jaxprs.Equation) -> bool:
    if eqn.primitive not in (lax.gather_p, lax.scatter_add_p):
        return False
    types: list[Any] = jaxprs.types_of([*eqn.invars, *eqn.outvars])
    if any(aval.manual_axis_type.varying or any(aval.sharding.spec) for aval in types):
        return False
    table, indices = types[:2]
    return jnp.issubdtype(table.dtype, jnp.floating) and indices.size >= _LEAST_ENTRIES


def _gather(eqn: jaxprs.Equation, table: jax.Array, indices: jax.Array) -> jax.Array:
    """`eqn`, for a table with one more axis, of which every lookup takes all."""
    axes = eqn.params["dimension_numbers"]
    (result,) = jaxprs.types_of(eqn.outvars)
    return lax.gather(
        table,
        indices,
        axes._replace(offset_dims=(*axes.offset_dims, result.ndim)),
        (*eqn.params["slice_sizes"], table.shape[-1]),
        fill_value=eqn.params["fill_value"],
        **_promises(eqn),
    )


def _scatter_add(
    eqn: jaxprs.Equation, table: jax.Array, indices: jax.Array, updates: jax.Array
) -> jax.Array:
    """`eqn`, for a table and updates with one more axis each."""
    axes = eqn.params["dimension_numbers"]
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, updates.ndim - 1))
    return lax.scatter_add(table, indices, updates, axes, **_promises(eqn))


def _promises(eqn: jaxprs.Equation) -> dict[str, Any]:
    return {name: eqn.params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
