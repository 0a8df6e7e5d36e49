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
_MOST_DIAGONALS = 32
# The least fraction of the diagonals' entries that are stored in the matrix.
_LEAST_FILLED = 0.5
# How far along each axis a stencil may reach.
_REACH = 2


def by_diagonals(matrix: Any, dtype: Any) -> Matvec | None:
    """The product with a square SciPy matrix, or None if its diagonals are many or sparse."""
    size, entries = matrix.shape[0], matrix.tocoo()
    if (offsets := _offsets(entries)) is None or entries.nnz < _LEAST_FILLED * size * len(offsets):
        return None
    rows = np.zeros((len(offsets), size), dtype)
    np.add.at(
        rows,
        (np.searchsorted(offsets, entries.col - entries.row.astype(int)), entries.row),
        entries.data.astype(dtype),
    )
    coefficients, margin = [jnp.asarray(row) for row in rows], int(np.abs(offsets).max())

    def product(vector: jax.Array) -> jax.Array:
        padded = jnp.pad(vector, margin)
        shifted = (padded[margin + offset : margin + offset + size] for offset in offsets.tolist())
        return functools.reduce(jnp.add, map(jnp.multiply, coefficients, shifted))

    return product


def grid_shape(links: scipy.sparse.csr_array) -> tuple[int, ...] | None:
    """The shape of a grid of up to three axes on which every edge is short, in row-major order."""
    size, entries = links.shape[0], links.tocoo()
    if (offsets := _offsets(entries)) is None:
        return None
    strides = [s for s in offsets.tolist() if s > 2 * _REACH and size % s == 0]
    for count in range(3):
        for chosen in itertools.combinations(strides[::-1], count):
            lengths = [size, *chosen, 1]
            if any(outer % inner for outer, inner in itertools.pairwise(lengths)):
                continue
            shape = tuple(outer // inner for outer, inner in itertools.pairwise(lengths))
            if _is_local(entries, shape):
                return shape
    return None


def _offsets(entries: Any) -> np.ndarray | None:
    if entries.shape[0] < LEAST_SIZE or not entries.nnz:
        return None
    size = entries.shape[0]
    found = np.flatnonzero(np.bincount(entries.col - entries.row.astype(int) + size)) - size
    return found if len(found) <= _MOST_DIAGONALS else None


def _is_local(entries: Any, shape: tuple[int, ...]) -> bool:
    """Whether each edge is short along every axis, which may wrap around."""
    ends = (np.unravel_index(x, shape) for x in (entries.row, entries.col))
    return all(
        np.all(np.minimum(gap := np.abs(a - b), length - gap) <= _REACH)
        for a, b, length in zip(*ends, shape, strict=True)
    )
