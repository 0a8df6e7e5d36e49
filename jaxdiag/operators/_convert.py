"""Turns whatever a user brought into an `Operator`."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import input_specs, mismatch
from jaxdiag.operators._operator import Operator, trace_square


def as_operator(value: Any, like: Any = None, name: str = "matvec_fn") -> Operator:
    """`value` as an operator. Errors call it `name`."""
    operator = _from_self_describing(value, name)
    if operator is not None:
        difference = None if like is None else mismatch(operator.like, input_specs(like))
        if difference is not None:
            raise ValueError(
                f"`like` does not fit `{name}`: it has {difference}. "
                f"Leave `like` out, since `{name}` knows its own shape."
            )
        return operator
    if hasattr(value, "matvec") and type(value).__module__.startswith("scipy."):
        raise TypeError(
            f"`{name}` is a SciPy LinearOperator, which JAX cannot compile. Pass the matrix "
            "itself, or a function written with jax.numpy."
        )
    if not callable(value):
        raise TypeError(
            f"`{name}` is {checks.describe(value)}, which cannot be multiplied. Pass a linear "
            "function, a square array, a sparse matrix, or a jaxdiag or lineax operator."
        )
    if like is None:
        raise TypeError(
            f"`{name}` is a bare function, so the shape of its input is unknown. Pass `like`: "
            "a length, a shape, or a pytree of arrays. Or wrap it in operators.from_function."
        )
    return Operator(trace_square(value, like, name), None, False, False)


def _from_self_describing(value: Any, name: str) -> Operator | None:
    if isinstance(value, Operator):
        _check_not_stacked(value, name)
        return value
    if all(hasattr(value, attribute) for attribute in ("mv", "in_structure", "out_structure")):
        return _from_lineax(value, name)
    is_dense = isinstance(value, jax.Array | np.ndarray)
    if not (is_dense or isinstance(value, sparse.JAXSparse) or scipy.sparse.issparse(value)):
        return None
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(
            f"`{name}` has shape {value.shape}, which is not a square matrix. "
            "Pass an n-by-n matrix; for a stack of them, use jax.vmap."
        )
    like = jax.ShapeDtypeStruct(value.shape[:1], trees.inexact_dtype(value.dtype))
    if is_dense:
        matrix = jnp.asarray(value, like.dtype)
        product = trace_square(lambda v: jnp.matmul(matrix, v, precision="highest"), like, name)
    else:
        product = trace_square(as_bcoo(value).astype(like.dtype).__matmul__, like, name)
    return Operator(product, None, False, False)


def as_bcoo(matrix: Any) -> sparse.BCOO:
    """BCOO is the format whose products JAX can batch and differentiate on every backend."""
    if isinstance(matrix, sparse.BCOO):
        return matrix
    if isinstance(matrix, sparse.BCSR):
        return matrix.to_bcoo()
    if isinstance(matrix, sparse.CSC):
        return as_bcoo(matrix.T).T
    if isinstance(matrix, sparse.CSR):
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return sparse.BCSR(parts, shape=matrix.shape).to_bcoo()
    if isinstance(matrix, sparse.COO):
        indices = jnp.stack([matrix.row, matrix.col], axis=1)
        return sparse.BCOO((matrix.data, indices), shape=matrix.shape)
    # Cast first: a 64-bit integer would wrap around on its way to 32 bits.
    return sparse.BCOO.from_scipy_sparse(
        matrix.astype(trees.inexact_dtype(matrix.dtype), copy=False)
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
    return Operator(trace_square(operator.mv, like, name), None, symmetric, psd)


def _check_not_stacked(operator: Operator, name: str) -> None:
    product = operator.product
    difference = mismatch(tuple(product.code.specs(product.code.data_slots)), product.data)
    if difference is not None:
        raise ValueError(
            f"`{name}` holds an array of {difference}. For a stack of operators, use jax.vmap."
        )
