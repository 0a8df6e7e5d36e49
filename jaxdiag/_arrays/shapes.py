"""What a user's pytrees stand for, and how two of them differ."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, frames, trees
from jaxdiag._arrays.trees import PyTree


def specs_of(tree: PyTree, dtype: Any = None) -> PyTree:
    return jax.tree.map(lambda leaf: trees.spec(leaf, dtype), tree)


def wide_specs(tree: PyTree) -> PyTree:
    """The types of `tree`, in at least float32."""
    return jax.tree.map(lambda leaf: trees.spec(leaf, trees.wide_dtype(leaf.dtype)), tree)


def on_device(array: Any, dtype: Any) -> jax.Array:
    """A NumPy array is copied: JAX would share its memory, which the owner may change later."""
    return jnp.asarray(np.array(array) if isinstance(array, np.ndarray) else array, dtype)


def differentiable(point: PyTree) -> PyTree:
    def convert(path: Any, leaf: Any) -> jax.Array:
        is_number = isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)
        if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` is {checks.describe(leaf)}, but what is "
                "differentiated must be real floating-point arrays. Cast integers to a float "
                "dtype, split complex numbers in two, and pass anything else as another argument."
            )
        return on_device(leaf, trees.inexact_dtype(jnp.result_type(leaf)))

    return jax.tree.map_with_path(convert, point)


def input_specs(like: Any) -> PyTree:
    """`like` as a pytree of floating-point specs."""
    shape = as_shape(like)
    if shape is not None:
        if any(length < 0 for length in shape):
            raise ValueError(f"`like` is {like}, a negative size. Pass the input's shape.")
        return jax.ShapeDtypeStruct(tuple(map(int, shape)), trees.inexact_dtype(float))

    def spec(path: Any, leaf: Any) -> jax.ShapeDtypeStruct:
        # A Python int in a pytree is more likely a length than a value: refuse to guess.
        if not isinstance(
            leaf, jax.Array | jax.ShapeDtypeStruct | np.ndarray | np.inexact | float | complex
        ):
            raise TypeError(
                f"`like{jax.tree_util.keystr(path)}` is {checks.describe(leaf)}, not an array. "
                "Pass an int, a shape tuple, or a pytree of arrays or jax.ShapeDtypeStructs."
            )
        return trees.spec(leaf, trees.inexact_dtype(jnp.result_type(leaf)))

    return jax.tree.map_with_path(spec, like)


def mismatch(expected: PyTree, actual: PyTree) -> str | None:
    """Says how `actual` first differs from `expected` in structure or shape, if it does."""
    _, wanted_structure = trees.flatten(expected)
    _, structure = trees.flatten(actual)
    if structure != wanted_structure:
        return f"structure {structure} where {wanted_structure} is expected"
    pairs = zip(jax.tree.leaves_with_path(expected), jax.tree.leaves(actual), strict=True)
    for (path, spec), leaf in pairs:
        shape, wanted_shape = getattr(leaf, "shape", ()), getattr(spec, "shape", ())
        if shape != wanted_shape:
            place = f" at {jax.tree_util.keystr(path)}" if path else ""
            return f"shape {shape}{place} where {wanted_shape} is expected"
    return None


def as_shape(like: Any) -> tuple[int, ...] | None:
    """`like` as a shape, if it is a length or a tuple of them. A named tuple is a pytree."""
    if _is_int(like):
        return (like,)
    is_plain_tuple = isinstance(like, tuple) and not hasattr(like, "_fields")
    if is_plain_tuple and all(map(_is_int, like)):
        return like
    return None


def _is_int(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def nonnegative_like(value: Any, like: PyTree, name: str, what: str) -> PyTree:
    """A scalar or a pytree like `like`, as real arrays of its shapes. Its entries are `what`."""
    if isinstance(value, list) and hasattr(like, "shape"):
        value = np.asarray(value)
    else:
        value = frames.to_array(value, name)
    leaves = jax.tree.leaves(value)
    is_number = [isinstance(x, numbers.Real | jax.Array | np.ndarray) for x in leaves]
    if not (leaves and all(is_number)) or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(f"`{name}` is {checks.describe(value)}. Pass real numbers.")
    if leaves[0] is value and np.ndim(value) == 0:
        value = jax.tree.map(lambda _: value, like)
    elif (difference := mismatch(like, value)) is not None:
        raise ValueError(
            f"`{name}` does not fit the {what}: it has {difference}. "
            "Pass a scalar, or a number for each of them."
        )
    for leaf in leaves:
        if not trees.is_traced(leaf) and not np.all(np.isfinite(leaf) & (np.asarray(leaf) >= 0)):
            raise ValueError(
                f"`{name}` has an entry that is negative or not finite. Pass numbers from 0 up."
            )

    def spread(leaf: Any, spec: Any) -> jax.Array:
        return jnp.broadcast_to(on_device(leaf, trees.real_dtype(spec)), spec.shape)

    return jax.tree.map(spread, value, like)
