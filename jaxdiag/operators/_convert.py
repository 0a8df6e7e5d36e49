"""Turns whatever a user brought into the parts of an operator."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
import scipy.sparse.linalg

from jaxdiag._arrays import checks, frames, matrices, trees
from jaxdiag._arrays.shapes import as_shape, input_specs, mismatch
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sparsity import banded, patterns
from jaxdiag._tracing import linearity, linearizing
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla.partitioning import shard_like
from jaxdiag.operators import _scipy, _symmetry
from jaxdiag.operators._parts import Parts


def read(value: Any, like: Any = None, name: str = "matvec_fn", *, study: bool = False) -> Parts:
    """`value` as a square matrix. Errors call it `name`.

    With `study`, it also learns what a stored matrix can tell, which takes a pass over that.
    """
    operator = _from_self_describing(frames.to_array(value, name), name, study)
    if operator is not None:
        _check_like(operator.like, like, name)
        return operator
    if not callable(value):
        raise TypeError(
            f"`{name}` is {checks.describe(value)}, which cannot be multiplied. Pass a linear "
            "function, a square array, a sparse matrix, or a jaxdiag, SciPy or lineax operator."
        )
    if like is None:
        raise _missing_like(name)
    return Parts(trace_square(value, like, name))


def trace_square(fn: Matvec, like: Any, name: str) -> Program:
    """Traces `fn`, and checks that it maps `like` to the same structure and shapes."""
    checks.function(fn, name, "a function from a vector to its product")
    specs = input_specs(like)

    def checked(vector: PyTree) -> PyTree:
        result = fn(vector)
        difference = mismatch(specs, result)
        if difference is not None:
            raise ValueError(
                f"`{name}` is not square: its product has {difference}. "
                "Return the structure and shapes of the input; nothing is broadcast."
            )
        if as_shape(like) is not None:
            return result
        return shard_like(result, like)

    try:
        return trace(checked, specs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` hands its argument to NumPy or SciPy, so it cannot be compiled. Pass a "
            "SciPy matrix or LinearOperator, write the function with jax.numpy, or wrap it in "
            "jax.pure_callback."
        ) from error


def is_matrix(value: Any) -> bool:
    """Whether `value` knows its own shape."""
    is_operator = isinstance(value, Parts | scipy.sparse.linalg.LinearOperator)
    return (
        is_operator or _is_lineax(value) or matrices.is_stored(value) or hasattr(value, "to_numpy")
    )


def as_linear_map(value: Any, like: Any, name: str) -> tuple[Program, Matvec | None]:
    """The product with `value`, which need not be square, and with its adjoint if that is given."""
    forward: Matvec
    backward: Matvec | None = None
    if isinstance(value, Parts):
        forward, specs, backward = value.product, value.like, value.adjoint
    elif _is_lineax(value):
        forward, specs = value.mv, input_specs(value.in_structure())
    elif is_matrix(value):
        if len(value.shape) != 2:
            raise ValueError(
                f"`{name}` has shape {value.shape}, which is not a matrix. Pass two axes, or a "
                "linear function: to select entries, `lambda x: x[indices]`."
            )
        specs = jax.ShapeDtypeStruct(value.shape[1:], _dtype_of(value))
        if matrices.is_stored(value):
            forward = functools.partial(matrices.multiply, matrices.on_device(value))
        else:
            forward, backward = _scipy.products(value)
    else:
        checks.function(value, name, "a matrix or a linear function")
        if like is None:
            raise _missing_like(name)
        forward, specs = value, input_specs(like)
    _check_like(specs, like, name)
    return trace(forward, specs), backward


def with_transpose(value: Any, like: Any, name: str, source: str = "") -> tuple[Program, Program]:
    """The products with `value` and its adjoint. `like` is the user's, or else `source`'s."""
    value = frames.to_array(value, name)
    if source and is_matrix(value):
        # It knows its own shape, and a misfit is reported below, with the name of `source`.
        forward, backward = as_linear_map(value, None, name)
    else:
        forward, backward = as_linear_map(value, like, name)
    difference = mismatch(like, forward.argument_specs[0]) if source else None
    if difference is not None:
        raise ValueError(
            f"`{name}` does not fit `{source}`: its input has {difference}. Pass a matrix with a "
            f"column for each entry of a vector, or a linear function of what `{source}` takes."
        )
    checked = linearity.linear_or_nan(forward, name)
    if backward is None and isinstance(value, Parts) and value.symmetric:
        backward = _symmetry.guarded(forward, value, _symmetry.false_promise(name))
    message = (
        f"The result is NaN because `{name}` is not linear, or JAX cannot transpose it: it stops "
        "gradients, or holds a hand-written solver. Pass a linear function that JAX can "
        "differentiate, or a SciPy LinearOperator that has `rmatvec`."
    )
    try:
        return checked, trace(
            backward or linearizing.reverse(forward, message), forward.result_specs
        )
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(
            f"`{name}` cannot be transposed by JAX. Write it with jax.numpy, or pass a SciPy "
            "LinearOperator that has `rmatvec`."
        ) from error


def _dtype_of(matrix: Any) -> Any:
    if matrix.dtype is None:
        return trees.inexact_dtype(_scipy.infer_dtype(matrix))
    return trees.inexact_dtype(matrix.dtype)


def _check_like(specs: Any, like: Any, name: str) -> None:
    if like is None:
        return
    difference = mismatch(specs, input_specs(like))
    if difference is not None:
        raise ValueError(
            f"`like` does not fit `{name}`: it has {difference}. "
            f"Leave `like` out, since `{name}` knows its own shape."
        )


def _missing_like(name: str) -> TypeError:
    return TypeError(
        f"`{name}` is a bare function, so the shape of its input is unknown. Pass `like`: "
        "a length, a shape, or a pytree of arrays. Or wrap it in operators.from_function."
    )


def _is_lineax(value: Any) -> bool:
    return all(hasattr(value, attribute) for attribute in ("mv", "in_structure", "out_structure"))


def _from_self_describing(value: Any, name: str, study: bool) -> Parts | None:
    if isinstance(value, Parts):
        _check_not_stacked(value, name)
        return value
    if _is_lineax(value):
        return _from_lineax(value, name)
    is_scipy_operator = isinstance(value, scipy.sparse.linalg.LinearOperator)
    if not (matrices.is_stored(value) or is_scipy_operator):
        return None
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(
            f"`{name}` has shape {value.shape}, which is not a square matrix. "
            "Pass an n-by-n matrix; for a stack of them, use jax.vmap."
        )
    like = jax.ShapeDtypeStruct(value.shape[:1], _dtype_of(value))
    if is_scipy_operator:
        forward, backward = _scipy.products(value)
        adjoint = None
        if backward is not None:
            adjoint = trace_square(backward, like, name)
        return Parts(trace_square(forward, like, name), adjoint=adjoint)
    product, diagonal = _stored(value, like.dtype, study)
    if not study:
        return Parts(trace_square(product, like, name))
    return Parts(
        trace_square(product, like, name),
        diagonal=trace(diagonal),
        pattern=patterns.read(value) if matrices.is_sparse(value) else None,
        is_whole_pattern=matrices.is_sparse(value),
        symmetric=matrices.is_hermitian(value),
    )


def _stored(value: Any, dtype: Any, study: bool) -> tuple[Matvec, Callable[[], jax.Array]]:
    """The product with a stored matrix, and its diagonal."""
    is_large = matrices.is_sparse(value) and value.shape[0] >= banded.LEAST_SIZE
    if is_large and matrices.is_readable(value) and (study or scipy.sparse.issparse(value)):
        host = matrices.on_host(value)
        product = banded.by_diagonals(host, dtype)
        if product is not None:
            diagonal = jnp.asarray(host.diagonal().astype(dtype))
            return product, lambda: diagonal
    matrix = matrices.on_device(value)
    return functools.partial(matrices.multiply, matrix), lambda: matrices.diagonal(matrix)


def _from_lineax(operator: Any, name: str) -> Parts:
    like = input_specs(operator.in_structure())

    def has(tag: str) -> bool:
        try:
            # Whoever holds a lineax operator has imported lineax.
            return bool(getattr(sys.modules["lineax"], tag)(operator))
        except (KeyError, NotImplementedError):
            return False

    psd = has("is_positive_semidefinite")
    # To lineax a complex symmetric matrix equals its transpose, not its adjoint.
    is_real = not trees.is_complex(like)
    symmetric = psd or (is_real and has("is_symmetric"))
    return Parts(trace_square(operator.mv, like, name), symmetric=symmetric, psd=psd)


def _check_not_stacked(operator: Parts, name: str) -> None:
    product = operator.product
    difference = mismatch(tuple(product.code.specs(product.code.data_slots)), product.data)
    if difference is not None:
        raise ValueError(
            f"`{name}` holds an array of {difference}. For a stack of operators, use jax.vmap."
        )
