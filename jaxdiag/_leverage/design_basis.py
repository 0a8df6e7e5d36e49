"""A better-conditioned basis for the column space of a stored design matrix, found on the host.

Covariates such as years, their squares and Unix times are nearly parallel to the intercept. In
float32 they would look linearly dependent, or their differences would be rounded away. So they are
orthogonalized in float64 first: against the largest fixed effect, by subtracting group means, and
then against each other, by pivoted QR. Leverages depend only on the column space, so they are
unchanged. A column's "remainder" is its norm after orthogonalization, relative to its norm before.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

# Centering may multiply a column's nonzeros by at most this, so that a sparse design stays sparse.
_MOST_FILL = 4
# A column whose remainder is above this is accurate enough in float32 as it is.
_WELL_CONDITIONED = 1e-2
# The rank is ambiguous if a remainder exceeds the rounding level by less than this factor.
_DOUBT = 8


class Conditioned(NamedTuple):
    matrix: Any  # a SciPy CSC array
    is_rank_clear: bool


def condition(
    matrix: Any, weights: np.ndarray, most_dense: int, eps: float, rtol: float | None
) -> Conditioned | None:
    """A matrix with the same column space, or None if `matrix` is already well conditioned.

    Args:
        matrix: A SciPy CSC array in float64, with no duplicates and no stored zeros.
        weights: The rows' weights, which define the inner product.
        most_dense: How many dense columns may be orthogonalized against each other.
        eps: The relative rounding error of the entries.
        rtol: The relative remainder below which a column is dependent, if the user has chosen it.
    """
    rows, size = matrix.shape
    lengths = _lengths(matrix, weights)
    matrix = matrix @ scipy.sparse.diags_array(_reciprocal(lengths))
    in_effect = _largest_effect(matrix)

    # Subtracting a column's group means fills in every group that it touches.
    effect = matrix[:, in_effect]
    means = effect.T @ (scipy.sparse.diags_array(weights) @ matrix)
    counts, fill = np.diff(matrix.indptr), np.diff(effect.indptr) @ (means != 0)
    is_dense = ~in_effect & (counts > 0) & ((_MOST_FILL * counts >= rows) | (size <= most_dense))
    is_centered = is_dense | (~in_effect & (fill <= _MOST_FILL * counts))
    centered = matrix - effect @ (means @ _mask(is_centered))
    # Center a second time, since the first pass leaves rounding error in the span of the effect.
    means = effect.T @ (scipy.sparse.diags_array(weights) @ centered)
    centered = scipy.sparse.csc_array(centered - effect @ (means @ _mask(is_centered)))
    remainders = _lengths(centered, weights)

    # If there are too many dense columns, take those that are the most nearly constant.
    dense = np.flatnonzero(is_dense)
    dense = dense[np.argsort(-np.abs(weights @ matrix[:, dense]), kind="stable")[:most_dense]]
    rounding = max(2 * eps, 64 * np.finfo(float).eps)
    threshold = rounding if rtol is None else rtol
    block = centered[:, dense].toarray()
    block, remainders[dense] = _orthogonalize(block, weights, threshold)

    is_changed = (remainders < _WELL_CONDITIONED) & (lengths > 0)
    if not is_changed.any():
        return None
    is_changed[dense] = True
    is_kept = is_changed & (remainders > threshold)
    is_kept[dense] = False
    placed = scipy.sparse.csc_array(block) @ scipy.sparse.eye_array(size, format="csr")[dense]
    result = matrix @ _mask(~is_changed) + centered @ _mask(is_kept) + placed
    is_close = is_changed & (remainders > rounding) & (remainders < _DOUBT * rounding)
    return Conditioned(scipy.sparse.csc_array(result), rtol is not None or not is_close.any())


def _orthogonalize(
    block: np.ndarray, weights: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """By pivoted QR: a basis, padded with zero columns, and each column's remainder."""
    basis, remainders = np.zeros_like(block), np.zeros(block.shape[1])
    if block.size:
        R, order = scipy.linalg.qr(np.sqrt(weights)[:, None] * block, mode="r", pivoting=True)
        pivots = np.abs(np.diag(R))
        remainders[order[: len(pivots)]] = pivots
        rank = int(np.sum(pivots > threshold))
        inverse = scipy.linalg.solve_triangular(R[:rank, :rank], np.eye(rank))
        basis[:, order[:rank]] = block[:, order[:rank]] @ inverse
    return basis, remainders


def _largest_effect(matrix: Any) -> np.ndarray:
    """A mask of the longest run of consecutive columns in which no two share a nonzero row."""
    by_row, size = scipy.sparse.csr_array(matrix).sorted_indices(), matrix.shape[1]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(by_row.indptr))
    follows = rows[1:] == rows[:-1]
    # A run that ends at a column starts after the last column that shares a row with it.
    starts = np.zeros(size, int)
    np.maximum.at(starts, by_row.indices[1:][follows], by_row.indices[:-1][follows] + 1)
    starts, columns = np.maximum.accumulate(starts), np.arange(size)
    last = np.argmax(columns - starts)
    return (columns >= starts[last]) & (columns <= last)


def _lengths(matrix: Any, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(weights @ matrix.multiply(matrix))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _mask(is_kept: np.ndarray) -> Any:
    return scipy.sparse.diags_array(is_kept.astype(float))
