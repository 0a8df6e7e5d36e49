"""The one kind of operator that every method works on."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core import checks, sharding, trees
from jaxdiag._core.program import Program, trace
from jaxdiag._core.trees import PyTree

Matvec = Callable[[PyTree], PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A square linear map on a pytree. Its leaves are the arrays that define it."""

    _product: Program
    _adjoint: Program | None
    symmetric: bool = dataclasses.field(metadata={"static": True})
    psd: bool = dataclasses.field(metadata={"static": True})

    @property
    def like(self) -> PyTree:
        """The input's structure, as `jax.ShapeDtypeStruct`s."""
        return self._product.argument_specs[0]

    def __call__(self, vector: PyTree) -> PyTree:
        if (difference := mismatch(self.like, vector)) is not None:
            raise ValueError(
                f"`vector` does not fit the operator: it has {difference}. "
                "Pass a pytree shaped like the operator's `like`."
            )
        if any(
            jnp.iscomplexobj(leaf) and not trees.is_complex(spec)
            for leaf, spec in zip(jax.tree.leaves(vector), jax.tree.leaves(self.like), strict=True)
        ):
            raise TypeError(
                "`vector` is complex, but the operator takes real input. "
                "Apply it to the real and the imaginary part in turn."
            )
        return self._product(trees.cast_like(vector, self.like))

    def __matmul__(self, _: Any) -> NoReturn:
        raise TypeError("An operator takes pytrees, and has no `@`. Call it: operator(vector).")

    def __repr__(self) -> str:
        return f"Operator(n={trees.size(self.like)}, symmetric={self.symmetric}, psd={self.psd})"


def from_function(
    fn: Matvec,
    like: Any,
    *,
    symmetric: bool = False,
    psd: bool = False,
    adjoint: Matvec | None = None,
) -> Operator:
    """Makes an operator from a linear function, $v \\mapsto Av$.

    `fn` is traced now. The arrays that it captures become the operator's leaves, so the operator
    can be passed through `jit`, `vmap` and `grad`, and later changes to them do not reach it.

    Args:
        fn: A linear function from a pytree to a pytree of the same structure and shapes.
        like: What `fn` takes: a length, a shape, or a pytree of arrays or
            `jax.ShapeDtypeStruct`s. Its values are never read.
        symmetric: Promises that $A$ equals its conjugate transpose.
        psd: Promises that $A$ is symmetric and positive semidefinite.
        adjoint: The product with the conjugate transpose, where JAX cannot derive it from `fn`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.from_function(jnp.cumsum, 3))
        Array([1., 1., 1.], dtype=float32)
    """
    product = trace_square(fn, like, "fn")
    adjoint_product = None
    if adjoint is not None:
        adjoint_product = trace_square(adjoint, product.result_specs, "adjoint")
    return Operator(product, adjoint_product, bool(symmetric or psd), bool(psd))


def trace_square(fn: Matvec, like: Any, name: str) -> Program:
    """Traces `fn`, and checks that it maps `like` to the same structure and shapes."""
    checks.function(fn, name, "a function from a vector to its product")
    specs = input_specs(like)

    def checked(vector: PyTree) -> PyTree:
        result = fn(vector)
        if (difference := mismatch(specs, result)) is not None:
            raise ValueError(
                f"`{name}` is not square: its product has {difference}. "
                "Return the structure and shapes of the input; nothing is broadcast."
            )
        return result if _as_shape(like) is not None else sharding.follow(result, like)

    try:
        return trace(checked, specs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` hands its argument to NumPy or SciPy, so it cannot be compiled. Pass a "
            "SciPy matrix itself, write the function with jax.numpy, or wrap it in "
            "jax.pure_callback(..., vmap_method='sequential')."
        ) from error


def mixes_fields(operator: Operator) -> bool:
    """Whether some leaves of the input and the product are real and others complex."""
    specs = jax.tree.leaves((operator.like, operator._product.result_specs))
    return len(set(map(trees.is_complex, specs))) > 1


def check_one_field(operator: Operator) -> None:
    if mixes_fields(operator):
        raise TypeError(
            "`A` mixes real and complex leaves in its input and product, so it cannot be applied "
            "twice. Pass a `like` whose leaves are all complex."
        )


def input_specs(like: Any) -> PyTree:
    """`like` as a pytree of floating-point specs."""
    if (shape := _as_shape(like)) is not None:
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
    wanted, found = trees.flatten(expected)[1], trees.flatten(actual)[1]
    if wanted != found:
        return f"structure {found} where {wanted} is expected"
    pairs = zip(jax.tree.leaves_with_path(expected), jax.tree.leaves(actual), strict=True)
    for (path, spec), leaf in pairs:
        if (shape := getattr(leaf, "shape", ())) != (wanted_shape := getattr(spec, "shape", ())):
            place = f" at {jax.tree_util.keystr(path)}" if path else ""
            return f"shape {shape}{place} where {wanted_shape} is expected"
    return None


def _as_shape(like: Any) -> tuple[int, ...] | None:
    shape = (like,) if _is_int(like) else like
    is_tuple = isinstance(shape, tuple) and not hasattr(shape, "_fields")
    return shape if is_tuple and all(map(_is_int, shape)) else None


def _is_int(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
