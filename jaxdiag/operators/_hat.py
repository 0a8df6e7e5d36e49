"""A regression's hat matrix, as a projection on the columns of [W^½ X; ridge^½]."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.shapes import nonnegative_like
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import compiling, failures
from jaxdiag._programs.program import Program, trace
from jaxdiag.operators import _effects, _least_squares, _sizes
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._least_squares import Design, Limits

_SIZE_PROBES = 32


def stacked(design: Any, like: Any, weights: Any, ridge: Any) -> Design:
    """Its rows are a pair: the data's, and the ridge's or None. Its columns have lengths near 1."""
    forward, backward = with_transpose(design, like, "design")
    (columns,), rows = forward.argument_specs, forward.result_specs
    if any(map(trees.is_complex, jax.tree.leaves((columns, rows)))):
        raise TypeError("`design` is complex. Pass a real one, with the two parts as columns.")
    if not (trees.size(columns) and trees.size(rows)):
        raise ValueError("`design` has no rows or no columns. Pass at least one of each.")
    dtype = trees.common_dtype((columns, rows))
    wide, tall = (jax.tree.map(lambda x: trees.spec(x, dtype), specs) for specs in (columns, rows))
    has_ridge = any(trees.is_traced(x) or np.any(x) for x in jax.tree.leaves(ridge))
    ridge = nonnegative_like(ridge, wide, "ridge", "coefficients")
    if weights is not None:
        weights = nonnegative_like(weights, tall, "weights", "rows")

    def times_root(factors: PyTree, name: str, vector: PyTree) -> PyTree:
        vector = stacks.in_dtype(vector, dtype)
        if factors is None:
            return vector
        return trees.times(jax.tree.map(jnp.sqrt, failures.nan_if_negative(factors, name)), vector)

    def down(x: PyTree) -> PyTree:
        data = times_root(weights, "weights", forward(trees.cast_like(x, columns)))
        return data, times_root(ridge, "ridge", x) if has_ridge else None

    def up(y: PyTree) -> PyTree:
        data = backward(trees.cast_like(times_root(weights, "weights", y[0]), rows))
        data = stacks.in_dtype(data, dtype)
        return trees.add(data, times_root(ridge, "ridge", y[1])) if has_ridge else data

    specs = tall, wide if has_ridge else None
    scales = compiling.call_closure(
        lambda: jax.tree.map(trees.reciprocal, _sizes.column_lengths(up, specs, _SIZE_PROBES))
    )
    return Design(
        trace(lambda x: down(trees.times(scales, x)), wide),
        trace(lambda y: trees.times(scales, up(y)), specs),
    )


class Split(NamedTuple):
    """The projection is that on the largest fixed effect, plus a remainder."""

    # The effect's leverages.
    known: PyTree
    # From noise to its image under the remainder and to its residual, on the data's rows.
    parts: Program


def split(design: Design, limits: Limits) -> Split:
    effect = compiling.call(_effects.largest_effect, design)
    (columns,), rows = design.forward.argument_specs, design.forward.result_specs

    def others(x: PyTree) -> PyTree:
        return jax.tree.map(lambda scale, leaf: jnp.where(scale == 0, leaf, 0), effect.scales, x)

    def within(y: PyTree) -> PyTree:
        return trees.subtract(y, effect.project(design, y))

    # With the effect eliminated, the solver needs far fewer iterations.
    rest = Design(
        trace(lambda x: within(design.forward(others(x))), columns),
        trace(lambda y: others(design.backward(within(y))), rows),
    )

    def parts(noise: PyTree) -> PyTree:
        noise = within(noise)
        fitted = _least_squares.fit(limits, rest, noise).fitted
        return fitted[0], trees.subtract(noise, fitted)[0]

    return Split(effect.leverages[0], trace(parts, rows))


def checked_product(design: Design) -> Program:
    message = "The result is NaN because `design` is not finite. Look for missing values in it."

    def product(x: PyTree) -> PyTree:
        image = design.forward(x)
        return failures.nan_unless(trees.all_finite(image), image, message)

    return trace(product, *design.forward.argument_specs)


def exact_leverages(images: PyTree, rtol: float, complement: bool) -> tuple[PyTree, jax.Array]:
    """From the design's columns as a stack. Also gives their condition number."""
    leaves, treedef = trees.flatten(images)
    matrix = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1).T
    triangle = jnp.linalg.qr(jax.lax.stop_gradient(matrix), mode="r")
    _, values, right = jnp.linalg.svd(triangle, full_matrices=False)
    gains = trees.reciprocal(jnp.where(values > rtol, values, 0))
    # The singular vectors have no stable derivative. They only say which columns to combine.
    basis = stacks.matmul(matrix, right.T * gains[None])
    gram = stacks.matmul(basis.T, basis) + jnp.diag((gains == 0).astype(gains.dtype))
    basis = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), basis.T, lower=True).T
    result = jnp.square(basis).sum(1)
    if complement:
        # h(1 − h) is the sum of the row's other squares, in which nothing cancels.
        heights, top = jax.lax.top_k(result, min(2 * len(values), len(result)))
        rows = stacks.matmul(basis[top], basis.T)
        others = jnp.where(top[:, None] == jnp.arange(len(result))[None], 0, rows**2).sum(1)
        small = jnp.where(heights > 0.5, others / jnp.maximum(heights, 0.5), 1 - heights)
        result = (1 - result).at[top].set(small)
    shapes = [leaf.shape[1:] for leaf in leaves]
    pieces = jnp.split(result.clip(0, 1), trees.starts(trees.take(leaves, 0))[1:])
    return treedef.unflatten(map(jnp.reshape, pieces, shapes))[0], values[0] * gains.max()
