"""SciPy's `LinearOperator`, whose products run on the host."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jaxdiag._arrays.trees import Matvec
from jaxdiag._tracing import failures, linearizing

_NOT_REAL = (
    "The result is NaN because a LinearOperator with a real `dtype` gave a complex product. "
    "Give it a complex `dtype`."
)


def products(matrix: Any) -> tuple[Matvec, Matvec | None]:
    """The product with `matrix`, and with its adjoint if it has one."""
    forward, backward = (functools.partial(_call, matrix, prefix) for prefix in ("", "r"))
    if not _has_adjoint(matrix):
        return forward, None
    if matrix.shape[0] != matrix.shape[1]:
        return forward, backward
    return (
        functools.partial(linearizing.with_adjoint, forward, backward),
        functools.partial(linearizing.with_adjoint, backward, forward),
    )


def infer_dtype(matrix: Any) -> np.dtype:
    """From one product, for a subclass that declares no dtype."""
    return np.asarray(matrix.matvec(np.ones(matrix.shape[1]))).dtype


def _call(matrix: Any, prefix: str, vector: jax.Array) -> jax.Array:
    """`prefix` is "r" for the adjoint."""

    def on_host(vectors: Any) -> np.ndarray:
        vectors = np.asarray(vectors)
        rows = vectors.reshape(-1, vectors.shape[-1])
        rows = rows.astype(np.result_type(matrix.dtype, rows.dtype))
        results = _multiply(matrix, prefix, rows)
        if np.iscomplexobj(results) and not np.iscomplexobj(vectors):
            if results.imag.any():
                failures.warn(_NOT_REAL)
            results = np.where(results.imag == 0, results.real, np.nan)
        return results.astype(vectors.dtype, copy=False).reshape(*vectors.shape[:-1], -1)

    length = matrix.shape[1 if prefix else 0]
    spec = jax.ShapeDtypeStruct((length,), vector.dtype)
    return jax.pure_callback(on_host, spec, vector, vmap_method="expand_dims")


def _multiply(matrix: Any, prefix: str, rows: np.ndarray) -> np.ndarray:
    """Each result is copied at once, since the operator may reuse its buffer for the next."""
    if len(rows) > 1 and _was_given(matrix, f"{prefix}matmat"):
        # Failing its own, SciPy calls `matvec` on n-by-1 arrays, which many do not take.
        with contextlib.suppress(ValueError):
            return np.array(getattr(matrix, f"{prefix}matmat")(rows.T.copy())).T
    return np.stack([np.array(getattr(matrix, f"{prefix}matvec")(row)) for row in rows])


def _was_given(matrix: Any, method: str) -> bool:
    """False if `LinearOperator(shape, matvec, ...)` is known to have been made without `method`."""
    return getattr(matrix, f"_CustomLinearOperator__{method}_impl", True) is not None


def _has_adjoint(matrix: Any) -> bool:
    try:
        matrix.rmatvec(np.zeros(matrix.shape[0], matrix.dtype))
    except (NotImplementedError, TypeError):
        return False
    return True
