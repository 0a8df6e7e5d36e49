"""Checks of plain arguments, with errors that name the argument, the cause and the fix."""

import inspect
import math
import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import sharding

_LARGEST_COUNT = 2**31 - 1


def is_key(value: Any) -> bool:
    if not isinstance(value, jax.Array | np.ndarray):
        return False
    # A legacy key is the raw words of a key of the default generator: one, two or four of them.
    is_legacy = value.dtype == jnp.uint32 and value.shape[-1:] in ((1,), (2,), (4,))
    return is_legacy or jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key(value: Any) -> jax.Array:
    """`value` as one typed key."""
    if not is_key(value):
        raise TypeError(
            f"`key` must be a random key, but is {describe(value)}. "
            "Make one with jax.random.key(seed). A function made with `m`, as by "
            "hessian_diag(loss, m), takes it as its first argument."
        )
    try:
        typed = jax.random.wrap_key_data(value) if value.dtype == jnp.uint32 else value
    except TypeError as error:
        raise TypeError(
            f"`key` is {describe(value)}, which is no key of JAX's default generator. "
            "Make one with jax.random.key(seed)."
        ) from error
    if typed.shape != ():
        raise ValueError(
            f"`key` must be one key, but is an array of {typed.shape} keys. "
            "Pass one of them, or jax.vmap over them."
        )
    return typed


def count(value: Any, name: str) -> int:
    """`value` as a positive Python int."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` is traced, but it sets the size of the program. Pass a Python int: "
            "close over it, or list it in jax.jit's static_argnames."
        )
    try:
        whole = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        whole = None
    if whole is None:
        raise TypeError(f"`{name}` must be a whole number, but is {describe(value)}. Pass an int.")
    if not 1 <= whole <= _LARGEST_COUNT:
        raise ValueError(
            f"`{name}` is {whole}, which is out of range. Pass at least 1 and less than 2**31."
        )
    return whole


def offset(value: Any) -> int:
    if isinstance(value, jax.core.Tracer | bool) or not hasattr(value, "__index__"):
        raise TypeError(
            f"`offset` is {describe(value)}, but it sets the result's length. Pass a Python int."
        )
    return operator.index(value)


def key_and_budget(key_value: Any, m: Any) -> tuple[jax.Array, int]:
    if is_key(m) and not is_key(key_value):
        raise TypeError("`key` and `m` are swapped. The order is (matvec_fn, key, m).")
    return key(key_value), count(m, "m")


def number(
    value: Any, name: str, low: float, high: float = math.inf, *, open_low: bool = False
) -> None:
    """Checks that `value` is a scalar in [low, high), or in (low, high). Tracers pass."""
    is_scalar = getattr(value, "shape", ()) == ()
    if not (is_scalar and isinstance(value, numbers.Real | jax.Array | np.ndarray)):
        raise TypeError(f"`{name}` must be a number, but is {describe(value)}. Pass a scalar.")
    entries(value, name, low, high, open_low=open_low)


def entries(
    value: Any, name: str, low: float, high: float = math.inf, *, open_low: bool = False
) -> None:
    """Checks that every entry of `value` is in [low, high), or in (low, high). Tracers pass."""
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value, float)
    if not np.all((array > low if open_low else array >= low) & (array < high)):
        interval = f"{'(' if open_low else '['}{low}, {high})"
        raise ValueError(f"`{name}` is {value}, which is out of range. Pass a value in {interval}.")


def function(value: Any, name: str, wanted: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, but is {describe(value)}. Pass {wanted}.")


def function_of_two(value: Any, name: str, wanted: str) -> None:
    function(value, name, wanted)
    try:
        signature = inspect.signature(value, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise TypeError(f"`{name}` cannot take two arguments. Pass {wanted}.") from None


def probability(value: Any, name: str) -> None:
    number(value, name, 0, 1, open_low=True)


def chunk_size(value: Any) -> int | None:
    return None if value is None else count(value, "chunk_size")


def mesh(value: Any, matrix: Any) -> jax.sharding.Mesh | None:
    """The mesh to spread probes over: `value`, unless the operator `matrix` is split over it."""
    if value is None:
        return None
    if not isinstance(value, jax.sharding.Mesh) or value.empty:
        raise TypeError(
            f"`mesh` must be a jax.sharding.Mesh with devices, but is {describe(value)}. "
            "Make one with jax.make_mesh((jax.device_count(),), ('probes',))."
        )
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes:
        raise ValueError(
            "`mesh` was given inside shard_map or pmap, which have the devices already. "
            "Leave `mesh` out, or call this outside."
        )
    leaves = jax.tree.leaves((matrix, matrix.like))
    for other in (context, *(jax.typeof(leaf).sharding.mesh for leaf in leaves)):
        if not other.empty and other != value.abstract_mesh:
            raise ValueError(
                f"`mesh` is {value}, but the operator's arrays or jax.set_mesh use another mesh, "
                f"{other}. Pass that one, or leave `mesh` out."
            )
    # Its products are spread over the devices already, and no device may have room for all of it.
    return None if any(map(sharding.is_explicit, leaves)) else value


def loss(value: Any, name: str) -> None:
    is_number = isinstance(value, jax.Array | np.ndarray | np.floating | float)
    if not (is_number and jnp.shape(value) == () and jnp.isrealobj(value)):
        escape = " unless a transform has has_aux=True" if name == "fun" else ""
        raise TypeError(
            f"`{name}` must return a real scalar, but returned {describe(value)}. "
            f"Reduce it with a sum or a mean, and return nothing beside it{escape}."
        )


def split_aux(result: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return result, None
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"`has_aux` is True, but `{name}` returned {describe(result)}. "
            "Return a pair (value, aux)."
        )
    return result[0], result[1]


def describe(value: Any) -> str:
    """A short phrase for a value in an error message."""
    if value is None or isinstance(value, numbers.Number | str):
        return repr(value)
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return f"an array of type {value.dtype}{list(value.shape)}"
    return f"a {type(value).__name__}"
