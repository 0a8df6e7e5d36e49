"""A regression's design, weights and ridge as one matrix, [W^½ X; ridge^½]."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdiag._arrays import frames, matrices, sharding, stacks, trees
from jaxdiag._arrays.shapes import nonnegative_like, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._leverage import design_basis
from jaxdiag._leverage.least_squares import Design
from jaxdiag._solvers import column_norms
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._operator import unwrap

# The columns' lengths are found to about 1/√32, or 18%, which is enough for scaling them.
_SIZE_PROBES = 32
# Conditioning on the host copies a dense design in float64, which takes 256 MiB at this size.
_LARGEST_DENSE = 2**25
# It factorizes this many dense columns, or as many as the budget has solves if that is more.
_MOST_DENSE = 32
# Beyond this, the square of an entry could overflow in float64.
_LARGEST_ENTRY = 1e150


class _Block(NamedTuple):
    """Some rows of the stacked matrix: M, with each row times the root of its factor."""

    # x ↦ Mx and y ↦ Mᵀy.
    multiply: Matvec
    multiply_transposed: Matvec
    # The factors, or None, and the name of the argument that they came from.
    factors: PyTree
    name: str

    @classmethod
    def of(cls, forward: Program, backward: Program, factors: PyTree, name: str) -> "_Block":
        return cls(_in_any_dtype(forward), _in_any_dtype(backward), factors, name)

    def forward(self, x: PyTree, dtype: Any) -> PyTree:
        return self._times_roots(stacks.in_dtype(self.multiply(x), dtype))

    def backward(self, y: PyTree, dtype: Any) -> PyTree:
        return stacks.in_dtype(self.multiply_transposed(self._times_roots(y)), dtype)

    def _times_roots(self, rows: PyTree) -> PyTree:
        if self.factors is None:
            return rows
        factors = Vector(failures.nan_if_negative(self.factors, self.name))
        return (factors.map(jnp.sqrt) * Vector(rows)).tree


def _in_any_dtype(program: Program) -> Matvec:
    (like,) = program.argument_specs
    return lambda vector: program(trees.cast_like(vector, like))


def stacked_design(
    design: Any, like: Any, weights: Any, ridge: Any, m: int, rtol: float | None
) -> tuple[Design, bool]:
    """Its rows are a pair: the data's, and the ridge's or None. Its columns have lengths near 1.

    Also says whether the rank was clear, where that could be judged on the host.
    """
    design = frames.to_array(design, "design")
    forward, backward = map(precision.for_solver, with_transpose(unwrap(design), like, "design"))
    columns, rows = _checked_specs(forward, backward)

    has_ridge = any(trees.is_traced(x) or np.any(x) for x in jax.tree.leaves(ridge))
    ridge = nonnegative_like(ridge, columns, "ridge", "coefficients")
    if not has_ridge:
        ridge = None
    if weights is not None:
        weights = nonnegative_like(weights, rows, "weights", "rows")

    conditioned = _conditioned(design, weights, ridge, m, rtol)
    if conditioned is None:
        data = _Block.of(forward, backward, weights, "weights")
        penalty = _Block(lambda x: x, lambda y: y, ridge, "ridge")
        return _stack(data, penalty if has_ridge else None, columns, rows), True

    data_rows = conditioned.matrix[: rows.size].astype(rows.dtype)
    if not matrices.is_sparse(design):
        data_rows = data_rows.toarray()
    data = _Block.of(*with_transpose(data_rows, None, "design"), weights, "weights")
    if not has_ridge:
        return _stack(data, None, columns, rows), conditioned.is_rank_clear
    # In the new basis, the ridge's rows are no longer the identity.
    ridge_rows = conditioned.matrix[rows.size :].astype(rows.dtype)
    penalty = _Block.of(*with_transpose(ridge_rows, None, "design"), ridge, "ridge")
    return _stack(data, penalty, columns, rows), conditioned.is_rank_clear


def _checked_specs(forward: Program, backward: Program) -> tuple[PyTree, PyTree]:
    """The types of the coefficients and of the rows, in one dtype of at least float32."""
    (columns,), (rows,) = forward.argument_specs, backward.argument_specs
    if trees.is_complex((columns, rows)):
        raise TypeError("`design` is complex. Pass a real one, with the two parts as columns.")
    if trees.size(columns) == 0 or trees.size(rows) == 0:
        raise ValueError("`design` has no rows or no columns. Pass at least one of each.")
    return specs_of((columns, rows), trees.common_dtype((columns, rows)))


def _stack(data: _Block, penalty: _Block | None, columns: PyTree, rows: PyTree) -> Design:
    """One block above the other, with the columns scaled to lengths near 1."""
    dtype = trees.common_dtype(rows)

    def forward(x: PyTree) -> PyTree:
        if penalty is None:
            return data.forward(x, dtype), None
        return data.forward(x, dtype), penalty.forward(x, dtype)

    def backward(y: PyTree) -> PyTree:
        data_rows, ridge_rows = y
        if penalty is None:
            return data.backward(data_rows, dtype)
        return trees.add(data.backward(data_rows, dtype), penalty.backward(ridge_rows, dtype))

    all_rows = rows, None
    if penalty is not None:
        all_rows = rows, columns

    def inverse_lengths() -> Vector:
        lengths = column_norms.column_lengths(backward, all_rows, _SIZE_PROBES)
        return Vector(lengths).map(trees.reciprocal)

    scales = compiling.call_closure(inverse_lengths)
    return Design(
        trace(lambda x: forward((scales * Vector(x)).tree), columns),
        trace(lambda y: (scales * Vector(backward(y))).tree, all_rows),
    )


def _conditioned(
    design: Any, weights: Any, ridge: Any, m: int, rtol: float | None
) -> design_basis.Conditioned | None:
    """[X; I] in a better basis, or X if there is no ridge. None if X is to be used as it is."""
    if not _fits_on_host(design, m):
        return None
    matrix = scipy.sparse.csc_array(matrices.on_host(design).astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.all(np.abs(matrix.data) < _LARGEST_ENTRY):
        return None
    eps = _rounding_of_entries(matrix.data, design.dtype)

    num_rows, num_columns = design.shape
    row_weights = _values_or_ones(weights, num_rows)
    if ridge is not None:
        matrix = scipy.sparse.vstack([matrix, scipy.sparse.eye_array(num_columns)], "csc")
        row_weights = np.concatenate([row_weights, _values_or_ones(ridge, num_columns)])
    return design_basis.condition(matrix, row_weights, max(m, _MOST_DENSE), eps, rtol)


def _fits_on_host(design: Any, m: int) -> bool:
    if not (matrices.is_stored(design) and matrices.is_readable(design)):
        return False
    if matrices.is_sparse(design):
        return True
    if isinstance(design, jax.Array) and sharding.has_mesh(design):
        return False
    # With at most m columns, the exact leverages will hold a copy of the design anyway.
    num_rows, num_columns = design.shape
    return num_columns <= m or num_rows * num_columns <= _LARGEST_DENSE


def _rounding_of_entries(entries: np.ndarray, dtype: Any) -> float:
    """Their relative error. Whole numbers that the dtype can hold, such as years, have none."""
    if not jnp.issubdtype(dtype, jnp.floating):
        dtype = np.float64
    eps = float(jnp.finfo(dtype).eps)
    if np.all((entries % 1 == 0) & (np.abs(entries) * eps < 2)):
        return 0.0
    return eps


def _values_or_ones(factors: Any, count: int) -> np.ndarray:
    """The weights only improve the basis, so traced ones can be ignored."""
    if factors is None or not matrices.is_readable(factors):
        return np.ones(count)
    return np.asarray(factors, float)
