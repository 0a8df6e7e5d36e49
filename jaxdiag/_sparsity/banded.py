"""A stored sparse matrix that is really a stencil: few diagonals, and perhaps a grid behind them.

Stored by diagonals, its product is a sum of shifted vectors, with no gather or scatter. Its grid
gives lattice colors at once, where coloring a large graph takes as long as dozens of solves.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdiag._arrays.trees import Matvec

# A smaller matrix gains too little.
LEAST_SIZE = 4096
# Enough for a stencil of 3 by 3 by 3 points, or of 5 by 5.
_MOST_DIAGONALS = 32
# The least fraction of the diagonals' entries that are stored in the matrix.
_LEAST_FILLED = 0.5
# How far along each axis a stencil may reach.
_REACH = 2


def by_diagonals(matrix: Any, dtype: Any) -> Matvec | None:
    """The product with a square SciPy matrix, or None if its diagonals are many or sparse."""
    size = matrix.shape[0]
    entries = matrix.tocoo()
    offsets = _diagonal_offsets(entries)
    if offsets is None or entries.nnz < _LEAST_FILLED * size * len(offsets):
        return None

    # Entry [k, i] is the matrix's entry in row i and column i + offsets[k].
    table = np.zeros((len(offsets), size), dtype)
    diagonal_numbers = np.searchsorted(offsets, _offsets_of_entries(entries))
    np.add.at(table, (diagonal_numbers, entries.row), entries.data.astype(dtype))
    diagonals = [jnp.asarray(row) for row in table]
    margin = int(np.abs(offsets).max())

    def product(vector: jax.Array) -> jax.Array:
        padded = jnp.pad(vector, margin)
        terms = []
        for diagonal, offset in zip(diagonals, offsets.tolist(), strict=True):
            start = margin + offset
            terms.append(diagonal * padded[start : start + size])
        return functools.reduce(jnp.add, terms)

    return product


def grid_shape(links: scipy.sparse.csr_array) -> tuple[int, ...] | None:
    """The shape of a grid of up to three axes on which every edge is short, in row-major order."""
    size = links.shape[0]
    entries = links.tocoo()
    offsets = _diagonal_offsets(entries)
    if offsets is None:
        return None

    # A step along any axis but the last shows as a far diagonal, whose offset divides the size.
    candidates = [s for s in reversed(offsets.tolist()) if s > 2 * _REACH and size % s == 0]
    for num_axes in (1, 2, 3):
        for outer_strides in itertools.combinations(candidates, num_axes - 1):
            nested = list(itertools.pairwise([size, *outer_strides, 1]))
            if any(outer % inner for outer, inner in nested):
                continue
            shape = tuple(outer // inner for outer, inner in nested)
            if _is_local(entries, shape):
                return shape
    return None


def _offsets_of_entries(entries: Any) -> np.ndarray:
    return entries.col - entries.row.astype(int)


def _diagonal_offsets(entries: Any) -> np.ndarray | None:
    """The sorted offsets of the diagonals in use. None if they are many, or the matrix is small."""
    size = entries.shape[0]
    if size < LEAST_SIZE or entries.nnz == 0:
        return None
    offsets = np.flatnonzero(np.bincount(_offsets_of_entries(entries) + size)) - size
    if len(offsets) > _MOST_DIAGONALS:
        return None
    return offsets


def _is_local(entries: Any, shape: tuple[int, ...]) -> bool:
    """Whether each edge is short along every axis, which may wrap around."""
    starts = np.unravel_index(entries.row, shape)
    ends = np.unravel_index(entries.col, shape)
    for start, end, length in zip(starts, ends, shape, strict=True):
        distances = np.abs(start - end)
        if np.any(np.minimum(distances, length - distances) > _REACH):
            return False
    return True
