"""Sparsity patterns, and their greedy coloring.

A pattern is stored on the host and compared by a hash of its content, so that it can be a static
argument of jit without equal patterns causing a recompilation.
"""

import dataclasses
import functools
import hashlib
import itertools
from typing import Any

import numpy as np
import scipy.sparse

from jaxdiag._arrays import checks, frames, matrices


@dataclasses.dataclass(frozen=True, repr=False)
class Pattern:
    """A sparsity pattern. Indices follow the order of the leaves, and of `ravel` within each."""

    nonzeros: Any = dataclasses.field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, pattern: Any) -> "Pattern":
        """From a SciPy sparse array, whose values are ignored."""
        pattern = scipy.sparse.csr_array(pattern, dtype=bool, copy=True)
        pattern.sum_duplicates()
        digest = hashlib.sha256()
        for indices in (pattern.indptr, pattern.indices):
            digest.update(np.asarray(indices, np.int64).data)
        return cls(pattern, digest.digest())

    @classmethod
    def none(cls, size: int) -> "Pattern":
        """The pattern of a diagonal matrix, in which no entry has a neighbor."""
        return cls.of(scipy.sparse.eye_array(size))

    @property
    def is_empty(self) -> bool:
        """Whether the pattern has no off-diagonal entry."""
        rows = np.repeat(np.arange(self.nonzeros.shape[0]), np.diff(self.nonzeros.indptr))
        return bool(np.array_equal(rows, self.nonzeros.indices))

    @functools.cached_property
    def links(self) -> Any:
        """The adjacency matrix: the pattern made symmetric, with a full diagonal."""
        identity = scipy.sparse.eye_array(self.nonzeros.shape[0], dtype=bool)
        return scipy.sparse.csr_array(self.nonzeros + self.nonzeros.T + identity)

    @functools.cached_property
    def colorings(self) -> dict[int, np.ndarray]:
        """The colorings found so far, by their number of colors."""
        return {}

    @functools.cached_property
    def separating_colors(self) -> np.ndarray:
        """Few colors, such that no two neighbors share one."""
        return greedy_colors(self.links)

    def __repr__(self) -> str:
        return f"Pattern({self.nonzeros.nnz} entries)"


def read(pattern: Any, size: int | None = None) -> Pattern | None:
    """The sparsity pattern of a user's matrix, or None if it is traced."""
    pattern = frames.to_array(pattern, "pattern")
    shape: Any = getattr(pattern, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if not is_square or size not in (None, shape[0]):
        wanted = "square matrix"
        if size is not None:
            wanted += f" for {size} entries"
        raise ValueError(
            f"`pattern` is {checks.describe(pattern)}, not a {wanted}. "
            "Pass an n-by-n dense or sparse matrix, with a row for each entry of the input."
        )
    nonzeros = matrices.pattern(pattern)
    if nonzeros is None:
        return None
    return Pattern.of(nonzeros)


def union(a: Pattern | None, b: Pattern | None) -> Pattern | None:
    """The pattern of a sum. None means unknown, in which case the leaves are colored as grids.

    If only one pattern is known, it is used, unless it is diagonal and so says nothing.
    """
    if a is not None and b is not None:
        if a == b:
            return a
        return Pattern.of(a.nonzeros + b.nonzeros)
    for pattern in (a, b):
        if pattern is not None and not pattern.is_empty:
            return pattern
    return None


def greedy_colors(reach: Any) -> np.ndarray:
    """Greedy coloring in largest-degree-first order (Welsh and Powell, 1967).

    Each vertex takes the smallest color that none of its neighbors in the CSR array `reach` has.
    """
    colors = np.full(reach.shape[0], -1, np.int32)
    degrees = np.diff(reach.indptr)
    for node in np.argsort(-degrees, kind="stable").tolist():
        neighbors = reach.indices[reach.indptr[node] : reach.indptr[node + 1]]
        taken = set(colors[neighbors].tolist())
        colors[node] = next(color for color in itertools.count() if color not in taken)
    return colors
