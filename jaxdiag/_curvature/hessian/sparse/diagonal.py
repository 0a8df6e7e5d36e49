"""Sums terms of the form (A ⊙ B)ᵀ w, for sparse Jacobians A and B and a vector w."""

import collections
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._curvature.hessian.sparse.jacobians import Algebra, Block, Jacobian, Picks, Sums

# Sorting an entry takes about as long as so many plain operations on it.
_WORK_OF_SORTING = 16


class DiagonalSum:
    """Like `Algebra`, it only names arrays by their slots."""

    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._flow = algebra, algebra.flow
        # For each pair of blocks, the arrays whose sum is its w.
        self._weights: dict[tuple[Block, Block], list[int]] = {}
        self.needs_sorting = False

    @property
    def num_pairs(self) -> int:
        return len(self._weights)

    def add_square(self, jacobian: Jacobian, weights: int) -> None:
        """Adds (A ⊙ A)ᵀ w."""
        for block, scale in jacobian.items():
            self._add(block, block, weights, scale, scale)
        doubled = self._flow.derive(lambda w: 2 * w, weights)
        for a, b in itertools.combinations(jacobian, 2):
            self._add(a, b, doubled, jacobian[a], jacobian[b])

    def add_cross(self, left: Jacobian, right: Jacobian, weights: int) -> None:
        """Adds (A ⊙ B + B ⊙ A)ᵀ w."""
        doubled = self._flow.derive(lambda w: 2 * w, weights)
        for a, b in itertools.product(left, right):
            self._add(a, b, doubled, left[a], right[b])

    def by_source(self) -> dict[int, int]:
        """The slot of the sum, for each source that it has anything for."""
        at_picks = collections.defaultdict(list)
        for (a, b), weights in self._weights.items():
            picks, terms = self._terms_of_pair(a, b, self._algebra.sum(weights))
            at_picks[picks].append(terms)

        diagonal = {}
        for picks in reversed(self._algebra.all_picks):
            if picks not in at_picks:
                continue
            total = self._algebra.sum(at_picks[picks])
            if picks.move is None:
                diagonal[picks.source] = total
            else:
                moved_back = self._flow.derive(picks.move.transpose, total, *picks.move.indices)
                at_picks[picks.parent].append(moved_back)  # type: ignore[index]
        return diagonal

    def _add(self, a: Block, b: Block, weights: int, scale_a: Any, scale_b: Any) -> None:
        if a.source != b.source or (
            isinstance(a, Picks) and isinstance(b, Picks) and a.never_meets(b)
        ):
            return
        if (b, a) in self._weights:
            a, b = b, a
        if (a, b) not in self._weights:
            self._weights[a, b] = []
            self._count_work(a, b)
        # The weight comes first, since a square of two scales may leave the dtype's range.
        self._weights[a, b].append(
            self._algebra.times(self._algebra.times(weights, scale_a), scale_b)
        )

    def _count_work(self, a: Block, b: Block) -> None:
        size = max(math.prod(a.shape), math.prod(b.shape))
        if isinstance(a, Sums) and isinstance(b, Sums) and (a is not b or a.may_repeat):
            self.needs_sorting = True
            size *= _WORK_OF_SORTING
        self._algebra.work += size

    def _terms_of_pair(self, a: Block, b: Block, weights: int) -> tuple[Picks, int]:
        """One block's columns, and what each of them adds to the diagonal."""
        algebra, derive = self._algebra, self._flow.derive
        if isinstance(a, Picks) and isinstance(b, Picks):
            if a is b:
                return a, weights
            return a, derive(_where_equal, a.origins, b.origins, weights)
        if isinstance(a, Picks):
            a, b = b, a
        assert isinstance(a, Sums)

        terms = algebra.times(algebra.at_rows(weights, a), a.coefficients)
        if isinstance(b, Picks):
            return a.picks, derive(
                _where_equal, a.picks.origins, algebra.at_rows(b.origins, a), terms
            )
        if a is b and not a.may_repeat:
            return a.picks, algebra.times(terms, a.coefficients)
        triplets = b.rows, b.picks.origins, algebra.array(b.coefficients, b.shape)
        if a is b:
            entries = derive(_summed_duplicates, *triplets)
        else:
            entries = derive(_entries_at, a.rows, a.picks.origins, *triplets)
        return a.picks, algebra.times(terms, entries)


def _where_equal(a: jax.Array, b: jax.Array, terms: jax.Array) -> jax.Array:
    return jnp.where(a == b, terms, 0)


def _summed_duplicates(rows: jax.Array, columns: jax.Array, coefficients: jax.Array) -> jax.Array:
    """For each triplet, the matrix's entry: the sum of all coefficients at its row and column."""
    count = rows.size
    keys = rows.ravel(), columns.ravel(), jnp.arange(count, dtype=jnp.int32)
    sorted_rows, sorted_columns, order = lax.sort(keys, num_keys=2, is_stable=False)
    starts_anew = (jnp.diff(sorted_rows) != 0) | (jnp.diff(sorted_columns) != 0)
    sorted_entries = jnp.cumsum(jnp.pad(starts_anew, (1, 0)), dtype=jnp.int32)
    entries = jnp.zeros(count, jnp.int32).at[order].set(sorted_entries, unique_indices=True)
    sums = jax.ops.segment_sum(coefficients.ravel(), entries, count)
    return sums[entries].reshape(rows.shape)


def _entries_at(rows: jax.Array, columns: jax.Array, *triplets: jax.Array) -> jax.Array:
    """The entries of the matrix of `triplets` at these rows and columns."""
    queries = rows, columns, jnp.zeros(rows.shape, triplets[2].dtype)
    joined = (
        jnp.concatenate([a.ravel(), b.ravel()]) for a, b in zip(queries, triplets, strict=True)
    )
    return _summed_duplicates(*joined)[: rows.size].reshape(rows.shape)
