"""Types of pytrees, and single operations on them leaf by leaf. Formulas use `vectors.py`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

PyTree = Any
Matvec = Callable[[PyTree], PyTree]


def spec_of_type(aval: Any, dtype: Any = None) -> jax.ShapeDtypeStruct:
    """An abstract value as a spec, with the explicit and manual mesh axes in its type."""
    return jax.ShapeDtypeStruct(
        aval.shape,
        aval.dtype if dtype is None else dtype,
        weak_type=aval.weak_type and dtype is None,
        sharding=None if aval.sharding.mesh.empty else aval.sharding,
        manual_axis_type=aval.manual_axis_type,
    )


def spec(leaf: Any, dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The type of an array or a spec, never weak, optionally with another dtype."""
    aval = jax.typeof(leaf)
    return spec_of_type(aval, aval.dtype if dtype is None else dtype)


def row_specs(tree: PyTree) -> PyTree:
    """The types of one row of each leaf, however the rows are split over devices."""

    def row(leaf: Any) -> jax.ShapeDtypeStruct:
        whole = spec(leaf)
        if whole.sharding is None:
            return whole.update(shape=whole.shape[1:])
        sharding = whole.sharding.update(spec=jax.P(*whole.sharding.spec[1:]))
        return whole.update(shape=whole.shape[1:], sharding=sharding)

    return jax.tree.map(row, tree)


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose type of structure a type checker cannot resolve."""
    return jax.tree.flatten(tree)


def size(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_complex(tree: PyTree) -> bool:
    """Whether any leaf is."""
    return any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(tree))


def inexact_dtype(dtype: Any) -> Any:
    """`dtype` as JAX would hold it; the default float for integers and booleans."""
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.inexact) else float)


def wide_dtype(dtype: Any) -> Any:
    """The dtype that sums of `dtype` are carried in."""
    dtype = inexact_dtype(dtype)
    return dtype if dtype.itemsize >= 4 else jnp.dtype(jnp.float32)


def widen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(jnp.result_type(leaf))), tree)


def widen_indices(indices: jax.Array) -> jax.Array:
    """In at least 32 bits. A narrower type may not hold the length that they are compared to."""
    if indices.dtype.itemsize < 4:
        return indices.astype(jnp.int32)
    return indices


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, target: jnp.asarray(leaf, jnp.result_type(target)), tree, like)


def map_promoted(fn: Callable[..., Any], *trees: PyTree) -> PyTree:
    """`jax.tree.map` with matching leaves in one wide dtype, even under strict promotion."""

    def apply(*leaves: jax.Array) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(*(wide_dtype(jnp.result_type(leaf)) for leaf in leaves))
        return fn(*(jnp.asarray(leaf, dtype) for leaf in leaves))

    return jax.tree.map(apply, *trees)


def all_true(flags: PyTree) -> jax.Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, jax.tree.leaves(flags)), jnp.array(True))


def any_true(flags: PyTree) -> jax.Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)), jnp.array(False))


def all_finite(tree: PyTree) -> jax.Array:
    return all_true(jax.tree.map(jnp.isfinite, tree))


def abs_squared(leaf: jax.Array) -> jax.Array:
    return leaf.real**2 + leaf.imag**2 if is_complex(leaf) else leaf**2


def sqrt(x: jax.Array) -> jax.Array:
    """The root of a variance: 0 for what rounding made negative, with a finite derivative there."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def common_dtype(tree: PyTree) -> Any:
    """The dtype, of at least float32, that holds every leaf."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(jnp.float32, *(wide_dtype(x.dtype) for x in jax.tree.leaves(tree)))


def real_dtype(tree: PyTree) -> Any:
    return jnp.finfo(common_dtype(tree)).dtype


def eps(tree: PyTree) -> float:
    """The machine epsilon of `common_dtype(tree)`."""
    return float(jnp.finfo(common_dtype(tree)).eps)


def largest(tree: PyTree) -> jax.Array:
    """The size of the largest entry."""
    dtype = real_dtype(tree)
    sizes = [jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, sizes) if sizes else jnp.zeros((), dtype)


def unit_scale(tree: PyTree, exponent: int = 0) -> jax.Array:
    """The power of two that brings the largest entry near 2**exponent. It has no derivative.

    Multiplying by it rounds nothing, and keeps squares from overflowing or underflowing.
    """
    size = largest(lax.stop_gradient(tree))
    info = jnp.finfo(size.dtype)
    clipped = size.clip(float(info.tiny) * 2.0**exponent, float(info.max) / 4)
    mantissa, _ = jnp.frexp(clipped)
    factor = mantissa / clipped
    return jnp.where((size > 0) & (size < jnp.inf), factor, 1) * 2.0**exponent


def total(tree: PyTree) -> jax.Array:
    dtype = common_dtype(tree)
    return sum((x.sum(dtype=dtype) for x in jax.tree.leaves(tree)), jnp.zeros((), dtype))


def norm(tree: PyTree) -> jax.Array:
    """The 2-norm of all entries, without overflow or underflow in their squares."""
    scale = unit_scale(tree)
    return sqrt(total(jax.tree.map(abs_squared, multiply(widen(tree), scale)))) / scale


def select(condition: jax.Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def nan_unless(condition: jax.Array, tree: PyTree) -> PyTree:
    """`tree`, or NaN throughout. As a product, so that derivatives are NaN too."""
    return multiply(tree, jnp.where(condition, 1.0, jnp.nan))


def multiply(tree: PyTree, factor: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf * jnp.asarray(factor, leaf.dtype), tree)


def take(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def conj(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, tree)


def add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def divide(tree: PyTree, divisor: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf / jnp.asarray(divisor, leaf.dtype), tree)


def conj_multiply(a: PyTree, b: PyTree) -> PyTree:
    """conj(a) ⊙ b, in at least float32."""
    return map_promoted(lambda x, y: x.conj() * y, a, b)


def zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: conform(jnp.zeros(leaf.shape, leaf.dtype), leaf), like)


def ones(like: PyTree) -> PyTree:
    return jax.tree.map(lambda zero: zero + 1, zeros(like))


def positions(shape: tuple[int, ...], dtype: Any = jnp.uint32) -> jax.Array:
    """0, 1, 2, … in `shape`. Unlike a reshaped range, it can be made in any sharding."""
    result = jnp.zeros(shape, dtype)
    for axis, length in enumerate(shape):
        result = result * length + lax.broadcasted_iota(dtype, shape, axis)
    return result


def indices(like: PyTree) -> PyTree:
    """Each entry's number, when the entries of all leaves are counted in order."""
    leaves, treedef = flatten(like)
    return treedef.unflatten(
        conform(positions(leaf.shape, jnp.int32) + first, leaf)
        for leaf, first in zip(leaves, starts(leaves), strict=True)
    )


def split_like(vector: Any, like: PyTree) -> PyTree:
    """A vector with a number for each entry, in the structure of `like`."""
    specs, treedef = flatten(like)
    parts = [
        vector[first : first + spec.size] for first, spec in zip(starts(specs), specs, strict=True)
    ]
    return treedef.unflatten(x.reshape(spec.shape) for x, spec in zip(parts, specs, strict=True))


def unzip(fn: Callable[..., tuple[Any, ...]], *trees: PyTree) -> tuple[PyTree, PyTree]:
    """`jax.tree.map` for a function with two results."""
    pairs = jax.tree.map(fn, *trees)
    first = jax.tree.map(lambda _, pair: pair[0], trees[0], pairs)
    second = jax.tree.map(lambda _, pair: pair[1], trees[0], pairs)
    return first, second


def times(a: PyTree, b: PyTree) -> PyTree:
    """a ⊙ b, in the dtypes of `b`."""
    return jax.tree.map(multiply, b, a)


def dot(a: PyTree, b: PyTree) -> jax.Array:
    """The real part of ⟨a, b⟩."""
    return total(conj_multiply(a, b)).real


def reciprocal(leaf: jax.Array) -> jax.Array:
    """1/x, or 0 at 0."""
    return jnp.where(leaf == 0, 0, 1 / jnp.where(leaf == 0, 1, leaf))


def quotient(top: Any, bottom: jax.Array) -> jax.Array:
    """`top / bottom`, for a `top` that vanishes with `bottom`. It avoids 0/0."""
    return top / jnp.where(bottom == 0, 1, bottom)


def starts(tree: PyTree) -> list[int]:
    """The number of each leaf's first entry, when the entries of all are counted in order."""
    sizes = [math.prod(leaf.shape) for leaf in jax.tree.leaves(tree)]
    return list(itertools.accumulate(sizes, initial=0))[:-1]


def conform(array: jax.Array, like: Any) -> jax.Array:
    """Gives `array` the explicit sharding of `like`, and the manual axes that it varies over."""
    target, actual = jax.typeof(like), jax.typeof(array)
    if any(target.sharding.spec) and actual.sharding != target.sharding:
        array = jax.reshard(array, target.sharding)
    missing = target.manual_axis_type.varying - actual.manual_axis_type.varying
    if missing:
        array = lax.pcast(array, tuple(missing), to="varying")
    return array
