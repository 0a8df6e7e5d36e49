"""A root of each example's block of the Hessian, from that block's eigenvectors.

Every output is judged against its own curvature, so that a steep one hides no other.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._curvature.losses import validity
from jaxdiag._curvature.losses.roots import DenseRoot
from jaxdiag._curvature.losses.validity import LEAST_LENGTH, NEGLIGIBLE
from jaxdiag._tracing import failures
from jaxdiag._tracing.xla import hashing


def dense_root(loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool) -> DenseRoot:
    """NaN if `loss` couples the examples, or if it must be `convex` and is not."""
    outputs = trees.widen(outputs)
    _, unravel = ravel_pytree(trees.zeros(trees.row_specs(outputs)))
    rows = jax.vmap(lambda example: ravel_pytree(example)[0])(outputs)
    gradient = jax.grad(lambda rows: loss(jax.vmap(unravel)(rows)))
    blocks, noise, is_valid = _blocks(gradient, rows)

    scales = _scales(jnp.abs(jax.lax.stop_gradient(blocks)), noise, convex)
    scaled = blocks / scales[:, None] / scales[..., None]
    # The eigenvectors have no derivative at a repeated eigenvalue, so they are held fixed.
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(scaled))
    if convex:
        is_valid &= failures.checked(values.min() >= -NEGLIGIBLE, validity.NOT_CONVEX)

    def by_output(side: jax.Array) -> PyTree:
        """Undoes the scaling of a root, and shapes its rows as the outputs."""
        side = trees.nan_unless(is_valid, scales[..., None] * side)
        return jax.vmap(jax.vmap(unravel, 1, -1))(side)

    if convex:
        return DenseRoot(by_output(_square_root(scaled, vectors, trees.sqrt(values))), None)
    # The two sides have equal lengths, but none is zero: an eigenvalue may be about to leave 0.
    lengths = jnp.maximum(trees.sqrt(jnp.abs(values)), LEAST_LENGTH)[:, None]
    left, right = vectors * lengths, stacks.matmul(scaled, vectors) / lengths
    return DenseRoot(by_output(left), by_output(right))


def _blocks(gradient: Matvec, rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each example's block, the rounding error of its entries, and whether the blocks are all."""
    _, vjp = jax.vjp(gradient, rows)
    num_outputs = rows.shape[1]

    # If no two examples are coupled, one product gives the same column of every example's block.
    def columns(unit: jax.Array) -> jax.Array:
        return vjp(trees.conform(jnp.broadcast_to(unit, rows.shape), rows))[0]

    basis = jnp.eye(num_outputs, dtype=rows.dtype)
    blocks = jax.lax.map(columns, basis, batch_size=16).swapaxes(0, 1)

    test_vector = hashing.test_vector(rows)
    noise = _noise(gradient, jax.lax.stop_gradient(rows), test_vector)
    coupling = jnp.abs(vjp(test_vector)[0] - jax.vmap(stacks.matmul)(blocks, test_vector))
    row_sums = jnp.abs(jax.lax.stop_gradient(blocks)).sum(2)
    allowed = NEGLIGIBLE * row_sums + noise * math.sqrt(num_outputs)
    is_valid = failures.checked(jnp.isfinite(blocks).all(), validity.NOT_FINITE)
    is_valid &= failures.checked((coupling <= allowed).all(), validity.COUPLED)
    return blocks, noise, is_valid


def _noise(gradient: Matvec, rows: jax.Array, test_vector: jax.Array) -> jax.Array:
    """For each example, how far rounding may move an entry of the Hessian."""

    def largest(x: jax.Array) -> jax.Array:
        return jnp.nan_to_num(jnp.abs(x)).max(1, keepdims=True)

    small = rows / jnp.maximum(jnp.abs(rows).max(1, keepdims=True), 1)
    slope, vjp = jax.vjp(gradient, small)
    (curvature,) = vjp(test_vector)
    return validity.rounding_noise(largest(slope), largest(curvature), rows.shape[1])


def _scales(sizes: jax.Array, noise: jax.Array, convex: bool) -> jax.Array:
    """A positive number for each output, which brings its row and column to about 1."""
    if convex:
        scales = jnp.sqrt(jnp.diagonal(sizes, axis1=1, axis2=2) + noise / NEGLIGIBLE)
    else:
        # Here a diagonal entry may vanish beside large ones in its row.
        scales = jnp.sqrt(sizes.max(2))
    least = LEAST_LENGTH * scales.max()
    return jnp.where(scales > 0, scales, jnp.where(least > 0, least, 1))


@jax.custom_jvp
def _square_root(matrix: jax.Array, vectors: jax.Array, roots: jax.Array) -> jax.Array:
    """L with L Lᵀ = `matrix`, from its eigenvectors and the roots of its eigenvalues."""
    return vectors * roots[:, None]


@_square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> Any:
    """By the root's Taylor series, to second order, whose terms solve Sylvester equations."""
    matrix, vectors, roots = primals
    weights = trees.reciprocal(roots[:, None] + roots[..., None])

    def series(matrix: jax.Array) -> jax.Array:
        change = matrix - jax.lax.stop_gradient(matrix)
        first = weights * stacks.matmul(vectors.mT, stacks.matmul(change, vectors))
        second = -weights * stacks.matmul(first, first)
        return vectors * roots[:, None] + stacks.matmul(vectors, first + second)

    return jax.jvp(series, (matrix,), tangents[:1])
