"""A regression's design, weights and ridge as one matrix, [W^½ X; ridge^½]."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdiag._arrays import frames, matrices, sharding, stacks, trees
from jaxdiag._arrays.shapes import nonnegative_like, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._leverage import design_basis
from jaxdiag._leverage.least_squares import Design
from jaxdiag._solvers import column_norms
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import trace
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._operator import unwrap

_SIZE_PROBES = 32
# Conditioning on the host copies a dense design, and factorizes its dense columns.
_LARGEST_DENSE = 2**25
_MOST_DENSE = 32


def stacked_design(
    design: Any, like: Any, weights: Any, ridge: Any, m: int, rtol: float | None
) -> tuple[Design, bool]:
    """Its rows are a pair: the data's, and the ridge's or None. Its columns have lengths near 1.

    Also says whether the rank was clear, where that could be judged on the host.
    """
    design = frames.to_array(design, "design")
    forward, backward = map(precision.for_solver, with_transpose(unwrap(design), like, "design"))
    (columns,), (rows,) = forward.argument_specs, backward.argument_specs
    if trees.is_complex((columns, rows)):
        raise TypeError("`design` is complex. Pass a real one, with the two parts as columns.")
    if not (trees.size(columns) and trees.size(rows)):
        raise ValueError("`design` has no rows or no columns. Pass at least one of each.")
    dtype = trees.common_dtype((columns, rows))
    wide, tall = specs_of((columns, rows), dtype)
    has_ridge = any(trees.is_traced(x) or np.any(x) for x in jax.tree.leaves(ridge))
    ridge = nonnegative_like(ridge, wide, "ridge", "coefficients")
    if weights is not None:
        weights = nonnegative_like(weights, tall, "weights", "rows")

    penalized: Matvec = lambda x: x  # noqa: E731
    penalized_adjoint, is_rank_clear = penalized, True
    if found := _conditioned(design, weights, ridge if has_ridge else None, m, rtol):
        matrix, is_rank_clear = found
        data, rest = matrix[: rows.size], matrix[rows.size :]
        data = (data if matrices.is_sparse(design) else data.toarray()).astype(dtype)
        forward, backward = with_transpose(data, None, "design")
        columns, rows = wide, tall
        if has_ridge:
            penalized, penalized_adjoint = with_transpose(rest.astype(dtype), None, "design")

    def times_root(factors: PyTree, name: str, vector: PyTree) -> PyTree:
        vector = stacks.in_dtype(vector, dtype)
        if factors is None:
            return vector
        return trees.times(jax.tree.map(jnp.sqrt, failures.nan_if_negative(factors, name)), vector)

    def down(x: PyTree) -> PyTree:
        data = times_root(weights, "weights", forward(trees.cast_like(x, columns)))
        return data, times_root(ridge, "ridge", penalized(x)) if has_ridge else None

    def up(y: PyTree) -> PyTree:
        data = backward(trees.cast_like(times_root(weights, "weights", y[0]), rows))
        data = stacks.in_dtype(data, dtype)
        if not has_ridge:
            return data
        return trees.add(data, penalized_adjoint(times_root(ridge, "ridge", y[1])))

    specs = tall, wide if has_ridge else None
    scales = compiling.call_closure(
        lambda: jax.tree.map(trees.reciprocal, column_norms.column_lengths(up, specs, _SIZE_PROBES))
    )
    return Design(
        trace(lambda x: down(trees.times(scales, x)), wide),
        trace(lambda y: trees.times(scales, up(y)), specs),
    ), is_rank_clear


def _conditioned(
    design: Any, weights: Any, ridge: Any, m: int, rtol: float | None
) -> design_basis.Conditioned | None:
    """[X; I] in a better basis, or X if there is no ridge. None unless its entries can be read."""
    if not (matrices.is_stored(design) and matrices.is_readable(design)):
        return None
    rows, size = design.shape
    if not matrices.is_sparse(design):
        is_split = isinstance(design, jax.Array) and sharding.has_mesh(design)
        if is_split or (size > m and rows * size > _LARGEST_DENSE):
            return None
    matrix = matrices.on_host(design)
    matrix = scipy.sparse.csc_array(matrix.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.all(np.abs(matrix.data) < 1e150):
        return None
    # Whole numbers, such as years, have not been rounded.
    info = jnp.finfo(design.dtype if jnp.issubdtype(design.dtype, jnp.floating) else np.float64)
    is_whole = np.all((matrix.data % 1 == 0) & (np.abs(matrix.data) * float(info.eps) < 2))

    def values(factors: Any, count: int) -> np.ndarray:
        is_known = factors is not None and matrices.is_readable(factors)
        return np.asarray(factors, float) if is_known else np.ones(count)

    row_weights = values(weights, rows)
    if ridge is not None:
        matrix = scipy.sparse.vstack([matrix, scipy.sparse.eye_array(size)], "csc")
        row_weights = np.r_[row_weights, values(ridge, size)]
    eps = 0.0 if is_whole else float(info.eps)
    return design_basis.condition(matrix, row_weights, max(m, _MOST_DENSE), eps, rtol)
