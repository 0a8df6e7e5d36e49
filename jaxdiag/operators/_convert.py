"""Turns whatever a user brought into an `Operator`."""

import sys
from typing import Any

import jax
import scipy.sparse
import scipy.sparse.linalg

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import input_specs, mismatch
from jaxdiag._programs.program import trace
from jaxdiag.operators import _scipy, _stored
from jaxdiag.operators._operator import Operator, trace_square


def as_operator(
    value: Any, like: Any = None, name: str = "matvec_fn", *, study: bool = False
) -> Operator:
    """`value` as an operator. Errors call it `name`.

    With `study`, it also learns what a stored matrix can tell, which takes a pass over that.
    """
    operator = _from_self_describing(value, name, study)
    if operator is not None:
        difference = None if like is None else mismatch(operator.like, input_specs(like))
        if difference is not None:
            raise ValueError(
                f"`like` does not fit `{name}`: it has {difference}. "
                f"Leave `like` out, since `{name}` knows its own shape."
            )
        return operator
    if not callable(value):
        raise TypeError(
            f"`{name}` is {checks.describe(value)}, which cannot be multiplied. Pass a linear "
            "function, a square array, a sparse matrix, or a jaxdiag, SciPy or lineax operator."
        )
    if like is None:
        raise TypeError(
            f"`{name}` is a bare function, so the shape of its input is unknown. Pass `like`: "
            "a length, a shape, or a pytree of arrays. Or wrap it in operators.from_function."
        )
    return Operator.of(trace_square(value, like, name))


def _from_self_describing(value: Any, name: str, study: bool) -> Operator | None:
    if isinstance(value, Operator):
        _check_not_stacked(value, name)
        return value
    if all(hasattr(value, attribute) for attribute in ("mv", "in_structure", "out_structure")):
        return _from_lineax(value, name)
    is_scipy_operator = isinstance(value, scipy.sparse.linalg.LinearOperator)
    if not (_stored.is_stored(value) or is_scipy_operator):
        return None
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(
            f"`{name}` has shape {value.shape}, which is not a square matrix. "
            "Pass an n-by-n matrix; for a stack of them, use jax.vmap."
        )
    like = jax.ShapeDtypeStruct(value.shape[:1], trees.inexact_dtype(value.dtype))
    if is_scipy_operator:
        forward, backward = _scipy.products(value)
        adjoint = backward and trace_square(backward, like, name)
        return Operator.of(trace_square(forward, like, name), adjoint=adjoint)
    matrix = _stored.on_device(value)
    return Operator.of(
        trace_square(lambda v: _stored.multiply(matrix, v), like, name),
        diagonal=trace(lambda: _stored.diagonal(matrix)) if study else None,
        symmetric=study and _stored.is_hermitian(value),
    )


def _from_lineax(operator: Any, name: str) -> Operator:
    like = input_specs(operator.in_structure())

    def has(tag: str) -> bool:
        try:
            # Whoever holds a lineax operator has imported lineax.
            return bool(getattr(sys.modules["lineax"], tag)(operator))
        except (KeyError, NotImplementedError):
            return False

    psd = has("is_positive_semidefinite")
    # To lineax a complex symmetric matrix equals its transpose, not its adjoint.
    is_real = not any(map(trees.is_complex, jax.tree.leaves(like)))
    symmetric = psd or (is_real and has("is_symmetric"))
    return Operator.of(trace_square(operator.mv, like, name), symmetric=symmetric, psd=psd)


def _check_not_stacked(operator: Operator, name: str) -> None:
    product = operator.product
    difference = mismatch(tuple(product.code.specs(product.code.data_slots)), product.data)
    if difference is not None:
        raise ValueError(
            f"`{name}` holds an array of {difference}. For a stack of operators, use jax.vmap."
        )
