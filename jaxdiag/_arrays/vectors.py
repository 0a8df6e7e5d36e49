"""Arithmetic on pytrees in infix form, so that a formula reads as it is written on paper.

Wrap the pytrees at the top of a function, and unwrap the result with `.tree`:

>>> import jax.numpy as jnp
>>> y, q = Vector({"w": jnp.array([3.0, 5.0])}), Vector({"w": jnp.array([1.0, 2.0])})
>>> (y - 2 * q).tree
{'w': Array([1., 1.], dtype=float32)}

Every operation is a `jax.tree.map`. So no leaf is flattened or gathered, and the compiled program
is the one that the same maps would give if they were written out.
"""

import dataclasses
import numbers
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """A pytree on which `+`, `-`, `*` and `/` act entry by entry.

    The other operand is a `Vector` of the same structure, or a scalar. Two leaves are promoted to
    a common dtype, even under strict promotion. A scalar never widens a floating-point leaf.

    A stack of vectors is wrapped in the same way, and `stack @ matrix` combines its columns.
    A `Vector` is itself a pytree, so `trees.norm`, `vmap` and `scan` take it as it is.
    """

    tree: PyTree

    # So that NumPy leaves `number * vector` to this class.
    __array_ufunc__: ClassVar[None] = None

    def __add__(self, other: Any) -> "Vector":
        return self._apply(operator.add, other)

    def __radd__(self, other: Any) -> "Vector":
        return self._apply(lambda x, y: y + x, other)

    def __sub__(self, other: Any) -> "Vector":
        return self._apply(operator.sub, other)

    def __rsub__(self, other: Any) -> "Vector":
        return self._apply(lambda x, y: y - x, other)

    def __mul__(self, other: Any) -> "Vector":
        return self._apply(operator.mul, other)

    def __rmul__(self, other: Any) -> "Vector":
        return self._apply(operator.mul, other)

    def __truediv__(self, other: Any) -> "Vector":
        return self._apply(operator.truediv, other)

    def __rtruediv__(self, other: Any) -> "Vector":
        return self._apply(lambda x, y: y / x, other)

    def __matmul__(self, matrix: jax.Array) -> "Vector":
        return Vector(stacks.combine(self.tree, matrix))

    def __pow__(self, exponent: float) -> "Vector":
        return self.map(lambda leaf: leaf**exponent)

    def __neg__(self) -> "Vector":
        return self.map(jnp.negative)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    @property
    def real(self) -> "Vector":
        return self.map(jnp.real)

    def conj(self) -> "Vector":
        return self.map(jnp.conj)

    def abs_squared(self) -> "Vector":
        return self.map(trees.abs_squared)

    def map(self, fn: Callable[..., Any], *others: "Vector") -> "Vector":
        """`fn` of each leaf, and of the matching leaves of `others`."""
        return jax.tree.map(fn, self, *others)

    def _apply(self, fn: Callable[[Any, Any], Any], other: Any) -> "Vector":
        if isinstance(other, Vector):
            return self.map(lambda x, y: fn(*_promoted(x, y)), other)
        if isinstance(other, numbers.Number) or getattr(other, "shape", None) == ():
            return self.map(lambda x: fn(*_with_scalar(x, other)))
        # A bare array would work for a pytree of one leaf, and so hide the mistake from most tests.
        raise TypeError(
            f"A Vector combines with a Vector or a scalar, but met a {type(other).__name__} that "
            "is neither. Wrap it in Vector."
        )


def _promoted(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    if isinstance(x, jax.Array) and isinstance(y, jax.Array) and x.dtype == y.dtype:
        return x, y
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(x, y)
    return jnp.asarray(x, dtype), jnp.asarray(y, dtype)


def _with_scalar(leaf: jax.Array, scalar: Any) -> tuple[jax.Array, jax.Array]:
    """Both in the leaf's dtype, unless that would drop a fraction or an imaginary part."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return _promoted(leaf, scalar)
    if jnp.iscomplexobj(scalar):
        # A Python complex is weakly typed, so it makes the leaf complex and keeps its precision.
        leaf, _ = _promoted(leaf, 1j)  # type: ignore[arg-type]
    return leaf, jnp.asarray(scalar, leaf.dtype)
