"""Finds the root of any loss's Hessian in the outputs, from products with that Hessian."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._curvature.losses.roots import DenseRoot, PositionRoot, Root
from jaxdiag._tracing import failures, precision
from jaxdiag._tracing.xla import hashing

MOST_DENSE_OUTPUTS = 1024
# Relative to an output's own curvature. Less than this is put down to rounding.
_NEGLIGIBLE = 1e-3
_LEAST_LENGTH = 0.03
_STEEPEST_SOFTMAX = 4.0
# The inverse of the lowest temperature, as in contrastive losses.
_STEEPEST_LOGIT = 100.0

_NOT_FINITE = (
    "The result is NaN because the Hessian of `loss` in the outputs is not finite. "
    "Look for NaN or infinity in the outputs and the targets, and for a label out of range."
)
_COUPLED = (
    "The result is NaN because `loss` couples the examples. Pass a sum or a mean of one term for "
    "each, or use diag_estimate on operators.ggn, or hessian_diag."
)
_NO_SHAPE = (
    f"The result is NaN because `loss` has over {MOST_DENSE_OUTPUTS} outputs for each example, and "
    "is not a sum over positions whose Hessians are diagonal or a softmax's along the last axis. "
    "Use one of jd.losses, diag_estimate on operators.ggn, or hessian_diag."
)
_NOT_CONVEX = (
    "The result is NaN because `loss` is not convex in the outputs, so its Gauss-Newton matrix "
    "has no root. Use model_hessian_diag, empirical_fisher_diag, or diag_estimate on operators.ggn."
)


def root_of(loss: Loss, outputs: PyTree, targets: PyTree, *, convex: bool = True) -> Root:
    """The root for any loss. It is NaN if the loss is, as for a label out of range."""
    checks.loss(value := loss(outputs, targets), "loss")
    is_number = ~jnp.isnan(value)
    if known := recognize(loss, outputs, targets):
        return trees.nan_unless(is_number, known.root(outputs, known.scales(outputs, targets)))
    is_small = trees.size(trees.row_specs(outputs)) <= MOST_DENSE_OUTPUTS
    # The root is checked against the loss's Hessian, to more digits than a default product has.
    with precision.full_by_default():
        root = (dense_root if is_small else position_root)(
            lambda outputs: loss(outputs, targets), outputs, convex=convex
        )
    return trees.nan_unless(is_number, root)


def dense_root(loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool) -> DenseRoot:
    """NaN if `loss` couples the examples, or if it must be `convex` and is not.

    Every output is judged against its own curvature, so that a steep one hides no other.
    """
    outputs = trees.widen(outputs)
    first, unravel = ravel_pytree(trees.zeros(trees.row_specs(outputs)))
    rows = jax.vmap(lambda example: ravel_pytree(example)[0])(outputs)
    gradient = jax.grad(lambda rows: loss(jax.vmap(unravel)(rows)))
    _, vjp = jax.vjp(gradient, rows)
    # If no two examples are coupled, one product gives the same column of every example's block.
    basis = jnp.eye(len(first), dtype=rows.dtype)
    blocks = jax.lax.map(
        lambda e: vjp(trees.conform(jnp.broadcast_to(e, rows.shape), rows))[0],
        basis,
        batch_size=16,
    ).swapaxes(0, 1)

    test_vector = hashing.test_vector(rows)
    noise = _rounding(gradient, jax.lax.stop_gradient(rows), test_vector)
    sizes = jnp.abs(jax.lax.stop_gradient(blocks))
    coupling = jnp.abs(vjp(test_vector)[0] - jax.vmap(stacks.matmul)(blocks, test_vector))
    allowed = _NEGLIGIBLE * sizes.sum(2) + noise * math.sqrt(len(first))
    is_valid = failures.checked(jnp.isfinite(blocks).all(), _NOT_FINITE)
    is_valid &= failures.checked((coupling <= allowed).all(), _COUPLED)

    scales = jnp.sqrt(jnp.diagonal(sizes, axis1=1, axis2=2) + noise / _NEGLIGIBLE)
    if not convex:
        # Here a diagonal entry may vanish beside large ones in its row.
        scales = jnp.sqrt(sizes.max(2))
    typical = _LEAST_LENGTH * scales.max()
    scales = jnp.where(scales > 0, scales, jnp.where(typical > 0, typical, 1))
    scaled = blocks / scales[:, None] / scales[..., None]
    # The eigenvectors have no derivative at a repeated eigenvalue, so they are held fixed.
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(scaled))

    def by_output(matrix: jax.Array) -> PyTree:
        matrix = trees.nan_unless(is_valid, scales[..., None] * matrix)
        return jax.vmap(jax.vmap(unravel, 1, -1))(matrix)

    if convex:
        is_valid &= failures.checked(values.min() >= -_NEGLIGIBLE, _NOT_CONVEX)
        return DenseRoot(by_output(_square_root(scaled, vectors, trees.sqrt(values))), None)
    # The two sides have equal lengths, but none is zero: an eigenvalue may be about to leave 0.
    lengths = jnp.maximum(trees.sqrt(jnp.abs(values)), _LEAST_LENGTH)[:, None]
    left, right = vectors * lengths, stacks.matmul(scaled, vectors) / lengths
    return DenseRoot(by_output(left), by_output(right))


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


def position_root(
    loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool
) -> PositionRoot:
    """From five products. NaN unless each position's Hessian is diagonal or s(diag p − p pᵀ)."""
    outputs = trees.widen(outputs)
    _, vjp = jax.vjp(jax.grad(loss), outputs)
    # No entry is small, so that none hides its row.
    test_vector = jax.tree.map(
        lambda x: x + jnp.where(x < 0, -0.5, 0.5), hashing.test_vector(outputs)
    )
    (Hw,), (sums,) = vjp(test_vector), vjp(trees.ones(outputs))

    def classes(x: jax.Array) -> jax.Array:
        return x if x.ndim > 1 else x[:, None]

    def largest(x: jax.Array, skipped: jax.Array | None = None) -> jax.Array:
        sizes = classes(jnp.abs(x) if skipped is None else jnp.where(skipped > 0, -1, jnp.abs(x)))
        return jax.nn.one_hot(sizes.argmax(-1), sizes.shape[-1], dtype=x.dtype).reshape(x.shape)

    # A softmax's column j is −s p pⱼ off the diagonal. Those of two likely classes give s and p.
    first = jax.tree.map(largest, Hw)
    (left,) = vjp(first)
    second = jax.tree.map(largest, left, first)
    (right,) = vjp(second)
    noises = _position_noise(loss, jax.lax.stop_gradient(outputs), test_vector)

    def fit(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
        w, Hw, sums, first, left, second, right, noise = map(classes, leaves)

        def total(x: jax.Array) -> jax.Array:
            return x.sum(-1, keepdims=True)

        rest, link = 1 - first - second, -total(left * second)
        others = total(-left * rest), total(-right * rest)
        # p over its second entry, which the two columns' other entries give for the first.
        # With two classes alone any ratio serves, and the others may have underflowed.
        is_pair = (others[1] == 0) | (jnp.abs(others[0]) <= _NEGLIGIBLE**5 * link)
        ratio = jnp.where(is_pair, 1, others[0] * trees.reciprocal(others[1]))
        p = jnp.where(first > 0, ratio, -left * trees.reciprocal(link))
        strengths = p * link * total(p) * trees.reciprocal(ratio)
        p = p * trees.reciprocal(total(p))
        misfits = jnp.abs(Hw - strengths * (w - total(p * w))), jnp.abs(Hw - sums * w)
        # Columns that are all rounding give no probabilities.
        are_probabilities = (p > -_NEGLIGIBLE).all(-1, keepdims=True)
        is_softmax = are_probabilities & (total(misfits[0]) < total(misfits[1]))
        values, p = jnp.where(is_softmax, strengths, sums), jnp.where(is_softmax, p, 0)
        fits = jnp.where(is_softmax, *misfits) <= _NEGLIGIBLE * jnp.abs(values) + noise
        parts = jnp.stack([jnp.where((values >= -noise) & (values < 0), 0, values), trees.sqrt(p)])
        return parts.reshape(2, *leaves[0].shape), fits.all()

    parts, fits = trees.unzip(fit, test_vector, Hw, sums, first, left, second, right, noises)
    values, units = trees.take(parts, 0), trees.take(parts, 1)
    is_valid = failures.checked(trees.all_finite(Hw), _NOT_FINITE)
    is_valid &= failures.checked(trees.all_true(fits), _NO_SHAPE)
    if convex:
        is_convex = trees.all_true(jax.tree.map(lambda x: x >= 0, values))
        is_valid &= failures.checked(is_convex, _NOT_CONVEX)
    scales = jax.tree.map(lambda x: trees.sqrt(jnp.abs(x)), values)
    if convex:
        return PositionRoot(trees.nan_unless(is_valid, scales), units, None)

    # The root of a curvature that is about to leave 0 has no derivative, so the sign carries it.
    least = _LEAST_LENGTH * trees.largest(jax.lax.stop_gradient(scales))
    least = jnp.where(least > 0, least, 1)

    def factors(value: jax.Array, scale: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_flat = (value == 0) & (unit == 0).all(range(1, unit.ndim)[-1:], keepdims=True)
        sign = jnp.where(is_flat, value / least**2, jnp.sign(value))
        return jnp.where(is_flat, least, scale), sign

    scales, signs = trees.unzip(factors, values, scales, units)
    return PositionRoot(trees.nan_unless(is_valid, scales), units, signs)


def _position_noise(
    loss: Callable[[PyTree], jax.Array], outputs: PyTree, test_vector: PyTree
) -> PyTree:
    """As `_rounding`, for each position."""

    def largest(x: jax.Array) -> jax.Array:
        return jnp.nan_to_num(jnp.abs(x)).max(range(1, x.ndim)[-1:], keepdims=True)

    def noise(gradient: jax.Array, curvature: jax.Array) -> jax.Array:
        size = gradient.shape[-1] if gradient.ndim > 1 else 1
        plain = _noise(largest(gradient), largest(curvature), size)
        # At even odds a softmax's curvature is its strength over its size, at any temperature.
        strength = jnp.minimum(size * largest(curvature), _STEEPEST_LOGIT * largest(gradient))
        return jnp.maximum(plain, 4 * trees.eps(gradient) * strength)

    small = jax.tree.map(lambda z: z / (_STEEPEST_LOGIT * jnp.maximum(largest(z), 1)), outputs)
    gradients, vjp = jax.vjp(jax.grad(loss), small)
    return jax.tree.map(noise, gradients, *vjp(test_vector))


def _noise(gradient: jax.Array, curvature: jax.Array, size: int) -> jax.Array:
    scale = jnp.minimum(jnp.minimum(gradient + curvature, 16 * size * curvature), _STEEPEST_SOFTMAX)
    return 16 * trees.eps(gradient) * scale


def _rounding(grad_fn: Matvec, rows: jax.Array, test_vector: jax.Array) -> jax.Array:
    """For each example, how far rounding may move an entry of the Hessian.

    A saturated softmax keeps the rounding error of the curvature that it has at small logits.
    """
    small = rows / jnp.maximum(jnp.abs(rows).max(1, keepdims=True), 1)
    gradient, vjp = jax.vjp(grad_fn, small)
    gradient, curvature = (
        jnp.nan_to_num(jnp.abs(x)).max(1, keepdims=True) for x in (gradient, *vjp(test_vector))
    )
    return _noise(gradient, curvature, rows.shape[1])
