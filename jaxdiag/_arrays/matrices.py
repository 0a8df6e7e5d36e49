"""Matrices whose entries are at hand: dense or sparse, from JAX, NumPy or SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from jaxdiag._arrays import shapes, trees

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
        return shapes.on_device(matrix, dtype)
    matrix = _with_wide_indices(as_bcoo(matrix), dtype)
    if matrix.n_dense:
        # JAX has no product that sums over a dense axis.
        return _flat(matrix)
    return matrix


def _with_wide_indices(matrix: sparse.BCOO, dtype: Any) -> sparse.BCOO:
    """JAX compares the indices with a size, and numbers rows, in a type that may be too narrow."""
    indices = trees.widen_indices(matrix.indices)
    flags = {"indices_sorted": matrix.indices_sorted, "unique_indices": matrix.unique_indices}
    return sparse.BCOO((matrix.data.astype(dtype), indices), shape=matrix.shape, **flags)


def multiply(matrix: Matrix, vector: jax.Array) -> jax.Array:
    if isinstance(matrix, sparse.BCOO):
        return matrix @ vector
    return jnp.matmul(matrix, vector, precision="highest")


def diagonal(matrix: Matrix) -> jax.Array:
    if not isinstance(matrix, sparse.BCOO):
        return jnp.diagonal(matrix)
    flat = _flat(matrix)
    rows, columns, is_entry = _positions(flat.indices, matrix.shape)
    on_diagonal = jnp.where(is_entry & (rows == columns), flat.data, 0)
    return jnp.zeros(matrix.shape[0], matrix.dtype).at[rows].add(on_diagonal)


def is_hermitian(matrix: Any) -> bool:
    """Whether the entries are known, and equal the adjoint's to rounding."""
    if not is_readable(matrix):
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


def asymmetry(matrix: Any) -> float:
    """The largest entry of A − Aᴴ, relative to the largest of A in its row and its column."""
    host = on_host(matrix).astype(trees.wide_dtype(matrix.dtype))
    with np.errstate(all="ignore"):
        gaps = scipy.sparse.coo_array(host - host.conj().T)
        if not gaps.nnz:
            return 0.0
        largest = [abs(host).max(axis) for axis in (0, 1)]
        if scipy.sparse.issparse(host):
            largest = [part.toarray().ravel() for part in largest]
        sizes = np.sqrt(np.maximum(*largest))
        return float(np.max(np.abs(gaps.data) / sizes[gaps.row] / sizes[gaps.col]))


def on_host(matrix: Any) -> Any:
    """A NumPy array or a SciPy CSR array."""
    if not is_sparse(matrix):
        return np.asarray(matrix)
    if scipy.sparse.issparse(matrix):
        # SciPy sorts and sums entries in place, even in operations that only read them.
        return scipy.sparse.csr_array(matrix.copy())
    with jax.ensure_compile_time_eval():
        flat = _flat(as_bcoo(matrix))
    return csr_of(np.asarray(flat.data, trees.wide_dtype(flat.dtype)), flat.indices, flat.shape)


def pattern(matrix: Any) -> Any | None:
    """Where the nonzero entries are, or may be if their values are traced. None if that is too."""
    if is_readable(matrix):
        return scipy.sparse.csr_array(on_host(matrix) != 0)
    if isinstance(matrix, sparse.BCOO) and matrix.n_sparse == 2 and is_readable(matrix.indices):
        return csr_of(np.ones(matrix.nse, bool), matrix.indices, matrix.shape)
    return None


def is_readable(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return not trees.is_traced(leaves) and all(
        getattr(x, "is_fully_addressable", True) for x in leaves
    )


def _positions(indices: Any, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """The rows and the columns that a BCOO's product reads from `indices`, and which it uses.

    A negative index counts from the end, and one that is out of range either way is padding.
    """
    (height, width), (rows, columns) = shape, indices.T
    is_entry = (rows < height) & (columns < width)
    if jnp.issubdtype(indices.dtype, jnp.signedinteger):
        is_entry &= (rows >= -height) & (columns >= -width)
    return rows % max(height, 1), columns % max(width, 1), is_entry


def csr_of(values: np.ndarray, indices: Any, shape: tuple[int, ...]) -> Any:
    """A SciPy array, from a row and a column for each value, which are read as a BCOO's are."""
    rows, columns, is_entry = _positions(np.asarray(indices, np.int64), shape)
    return scipy.sparse.csr_array((values[is_entry], (rows[is_entry], columns[is_entry])), shape)


def _flat(matrix: sparse.BCOO) -> sparse.BCOO:
    """`matrix` with a row and a column stored for each entry."""
    matrix = _with_wide_indices(matrix, matrix.dtype)
    if matrix.n_sparse == 2:
        return matrix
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
    with jax.ensure_compile_time_eval():
        return sparse.BCOO.from_scipy_sparse(
            matrix.copy().astype(trees.inexact_dtype(matrix.dtype))
        )
