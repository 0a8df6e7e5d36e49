"""SciPy's `LinearOperator`, whose products run on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

from jaxdiag._arrays.trees import Matvec
from jaxdiag._tracing import failures, linearizing

_ROUNDING_UNITS = 16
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
        results = _multiply(matrix, prefix, rows, float(jnp.finfo(vectors.dtype).eps))
        if np.iscomplexobj(results) and not np.iscomplexobj(vectors):
            if results.imag.any():
                failures.warn(_NOT_REAL)
            results = np.where(results.imag == 0, results.real, np.nan)
        return results.astype(vectors.dtype, copy=False).reshape(*vectors.shape[:-1], -1)

    length = matrix.shape[1 if prefix else 0]
    spec = jax.ShapeDtypeStruct((length,), vector.dtype)
    return jax.pure_callback(on_host, spec, vector, vmap_method="expand_dims")


def _multiply(matrix: Any, prefix: str, rows: np.ndarray, eps: float) -> np.ndarray:
    """The product with each of `rows`, all at once where that is right to the precision `eps`."""
    if len(rows) > 1 and _may_have_matmat(matrix, prefix):
        results = _by_matmat(matrix, prefix, rows, eps)
        if results is not None:
            return results
    return np.stack([_by_matvec(matrix, prefix, row) for row in rows])


def _by_matvec(matrix: Any, prefix: str, vector: np.ndarray) -> np.ndarray:
    """The result is copied at once, since the operator may reuse its buffer for the next."""
    return np.array(getattr(matrix, f"{prefix}matvec")(vector))


def _by_matmat(matrix: Any, prefix: str, rows: np.ndarray, eps: float) -> np.ndarray | None:
    """The products by `matmat`, or None if that fails, or contradicts `matvec` on a combination.

    Where an operator has no `matmat`, SciPy before 1.18 calls its `matvec` on n-by-1 arrays. A
    function of vectors may then raise, or act along the wrong axis. Such an operator can lie at any
    depth of a sum, a product or a wrapper, so only the result tells.
    """
    try:
        results = np.array(getattr(matrix, f"{prefix}matmat")(rows.T.copy())).T
    except Exception:
        return None
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(rows)).astype(rows.real.dtype)
    with np.errstate(all="ignore"):
        expected = _by_matvec(matrix, prefix, np.einsum("k,kn->n", weights, rows))
        if results.shape != (len(rows), len(expected)):
            return None
        gaps = np.abs(np.einsum("k,kn->n", weights, results) - expected)
        sizes = np.einsum("k,kn->n", weights, np.abs(results))
        # Half of each entry's digits must agree. One that cancels has the rounding of the rest.
        allowed = np.sqrt(eps) * sizes + _ROUNDING_UNITS * eps * sizes.max(initial=0)
    if np.all(gaps <= allowed):
        return results
    return None


def _may_have_matmat(matrix: Any, prefix: str) -> bool:
    """False where SciPy's `matmat` is known to be a loop over `matvec`, which saves its check."""
    if getattr(matrix, f"_CustomLinearOperator__{prefix}matmat_impl", True) is None:
        return False
    if prefix:
        return True
    return type(matrix)._matmat is not scipy.sparse.linalg.LinearOperator._matmat


def _has_adjoint(matrix: Any) -> bool:
    try:
        matrix.rmatvec(np.zeros(matrix.shape[0], matrix.dtype))
    except (NotImplementedError, TypeError):
        return False
    return True
