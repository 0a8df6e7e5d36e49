"""Matrices whose entries are at hand: dense or sparse, from JAX, NumPy or SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from jaxdiag._arrays import trees

Matrix = jax.Array | sparse.BCOO

# In units of rounding. A matrix that was made as B Bᵀ is symmetric to about this.
_ROUNDED_ASYMMETRY = 16


def is_stored(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray) or is_sparse(value)


def is_sparse(value: Any) -> bool:
    return isinstance(value, sparse.JAXSparse) or scipy.sparse.issparse(value)


def on_device(matrix: Any) -> Matrix:
    """`matrix` in floating point, sharing no memory that its owner can change."""
    dtype = trees.inexact_dtype(matrix.dtype)
    if not is_sparse(matrix):
        return jnp.array(matrix, dtype, copy=isinstance(matrix, np.ndarray))
    matrix = as_bcoo(matrix).astype(dtype)
    if matrix.indices.dtype.itemsize >= 4:
        return matrix
    # JAX's own products compare the indices with a size that their type may not hold.
    return sparse.BCOO((matrix.data, matrix.indices.astype(jnp.int32)), shape=matrix.shape)


def multiply(matrix: Matrix, vector: jax.Array) -> jax.Array:
    if isinstance(matrix, sparse.BCOO):
        return matrix @ vector
    return jnp.matmul(matrix, vector, precision="highest")


def diagonal(matrix: Matrix) -> jax.Array:
    if not isinstance(matrix, sparse.BCOO):
        return jnp.diagonal(matrix)
    flat = _flat(matrix)
    rows, columns = flat.indices.T
    on_diagonal = jnp.where(rows == columns, flat.data, 0)
    return jnp.zeros(len(matrix), matrix.dtype).at[rows].add(on_diagonal, mode="drop")


def is_hermitian(matrix: Any) -> bool:
    """Whether the entries are known, and equal the adjoint's to rounding."""
    if trees.is_traced(matrix) or not all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(matrix)
    ):
        return False
    dtype = trees.inexact_dtype(matrix.dtype)
    host = on_host(matrix).astype(trees.wide_dtype(dtype))
    # Entry by entry, so that a block of small ones counts as much as the rest.
    sizes = np.sqrt(np.abs(host.diagonal()))
    with np.errstate(all="ignore"):
        gaps = scipy.sparse.coo_array(host - host.conj().T)
        if not gaps.nnz:
            return True
        allowed = _ROUNDED_ASYMMETRY * np.finfo(host.dtype).eps * sizes[gaps.row] * sizes[gaps.col]
        return bool(np.all(np.abs(gaps.data) <= allowed))


def on_host(matrix: Any) -> Any:
    """A NumPy array or a SciPy CSR array."""
    if not is_sparse(matrix):
        return np.asarray(matrix)
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csr_array(matrix)
    with jax.ensure_compile_time_eval():
        flat = _flat(as_bcoo(matrix))
    indices, data = np.asarray(flat.indices, np.int64), np.asarray(flat.data)
    # Padding has indices out of range.
    kept = (indices < matrix.shape).all(1)
    data = data.astype(np.float32) if data.dtype.itemsize == 2 else data
    return scipy.sparse.csr_array(
        (data[kept], tuple((indices[kept] % matrix.shape).T)), matrix.shape
    )


def _flat(matrix: sparse.BCOO) -> sparse.BCOO:
    return sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0)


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
        matrix.astype(trees.inexact_dtype(matrix.dtype), copy=True)
    )
