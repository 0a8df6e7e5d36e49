"""A root of the Hessian for many outputs, from five products with it.

The last axis of each output holds the classes, and the others the positions. Each position's
Hessian is taken to be diagonal, or s (diag p − p pᵀ) as a softmax's is. Whichever fits is checked
against a product with a test vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.losses import validity
from jaxdiag._curvature.losses.roots import PositionRoot
from jaxdiag._curvature.losses.validity import LEAST_LENGTH, NEGLIGIBLE
from jaxdiag._tracing import failures
from jaxdiag._tracing.xla import hashing

# The inverse of the lowest temperature, as in contrastive losses.
_STEEPEST_LOGIT = 100.0


class _Products(NamedTuple):
    """Vectors and their products with the Hessian H, for all outputs or for one leaf of them."""

    w: PyTree
    Hw: PyTree
    row_sums: PyTree
    # One-hot vectors at two likely classes, and H's columns there.
    first: PyTree
    first_column: PyTree
    second: PyTree
    second_column: PyTree
    # For each position: how far rounding may move an entry of H.
    noise: PyTree


def position_root(
    loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool
) -> PositionRoot:
    """NaN unless each position's Hessian has one of the two shapes."""
    products = _take_products(loss, trees.widen(outputs))
    stacked, fits = trees.unzip(lambda *leaves: _fit(_Products(*leaves)), *products)
    strengths, units = trees.take(stacked, 0), trees.take(stacked, 1)

    is_valid = failures.checked(trees.all_finite(products.Hw), validity.NOT_FINITE)
    is_valid &= failures.checked(trees.all_true(fits), validity.NO_SHAPE)
    scales, signs = jax.tree.map(lambda x: trees.sqrt(jnp.abs(x)), strengths), None
    if convex:
        is_convex = trees.all_true(jax.tree.map(lambda x: x >= 0, strengths))
        is_valid &= failures.checked(is_convex, validity.NOT_CONVEX)
    else:
        scales, signs = _with_signs(strengths, scales, units)
    return PositionRoot(trees.nan_unless(is_valid, scales), units, signs)


def _take_products(loss: Callable[[PyTree], jax.Array], outputs: PyTree) -> _Products:
    _, vjp = jax.vjp(jax.grad(loss), outputs)
    # No entry is small, so that none hides its row.
    w = jax.tree.map(lambda x: x + jnp.where(x < 0, -0.5, 0.5), hashing.test_vector(outputs))
    (Hw,), (row_sums,) = vjp(w), vjp(trees.ones(outputs))
    first = jax.tree.map(lambda x: _one_hot_at_largest(jnp.abs(x)), Hw)
    (first_column,) = vjp(first)
    second = jax.tree.map(
        lambda x, taken: _one_hot_at_largest(jnp.where(taken > 0, -1, jnp.abs(x))),
        first_column,
        first,
    )
    (second_column,) = vjp(second)
    noise = _noise(loss, jax.lax.stop_gradient(outputs), w)
    return _Products(w, Hw, row_sums, first, first_column, second, second_column, noise)


def _fit(leaf: _Products) -> tuple[jax.Array, jax.Array]:
    """For one leaf: s p, or the diagonal, stacked on √p, or zeros; and whether they fit."""
    shape = leaf.w.shape
    leaf = _Products(*map(_with_class_axis, leaf))
    strengths, p = _softmax_of(leaf)
    softmax_misfit = jnp.abs(leaf.Hw - strengths * (leaf.w - _total(p * leaf.w)))
    diagonal_misfit = jnp.abs(leaf.Hw - leaf.row_sums * leaf.w)
    # Columns that are all rounding give no probabilities.
    are_probabilities = (p > -NEGLIGIBLE).all(-1, keepdims=True)
    is_softmax = are_probabilities & (_total(softmax_misfit) < _total(diagonal_misfit))

    strengths, p = jnp.where(is_softmax, strengths, leaf.row_sums), jnp.where(is_softmax, p, 0)
    misfit = jnp.where(is_softmax, softmax_misfit, diagonal_misfit)
    fits = misfit <= NEGLIGIBLE * jnp.abs(strengths) + leaf.noise
    is_negative_by_rounding = (strengths >= -leaf.noise) & (strengths < 0)
    stacked = jnp.stack([jnp.where(is_negative_by_rounding, 0, strengths), trees.sqrt(p)])
    return stacked.reshape(2, *shape), fits.all()


def _softmax_of(leaf: _Products) -> tuple[jax.Array, jax.Array]:
    """s p and p, from two columns: off the diagonal, column j is −s p pⱼ."""
    others = 1 - leaf.first - leaf.second
    # s p₁ p₂, s p₁ (1 − p₁ − p₂) and s p₂ (1 − p₁ − p₂).
    link = -_total(leaf.first_column * leaf.second)
    first_with_others = _total(-leaf.first_column * others)
    second_with_others = _total(-leaf.second_column * others)
    # With two classes alone any p₁ / p₂ serves, and the others may have underflowed.
    is_pair = (second_with_others == 0) | (jnp.abs(first_with_others) <= NEGLIGIBLE**5 * link)
    ratio = jnp.where(is_pair, 1, first_with_others * trees.reciprocal(second_with_others))
    # p / p₂.
    relative = jnp.where(leaf.first > 0, ratio, -leaf.first_column * trees.reciprocal(link))
    strengths = relative * link * _total(relative) * trees.reciprocal(ratio)
    return strengths, relative * trees.reciprocal(_total(relative))


def _with_signs(strengths: PyTree, scales: PyTree, units: PyTree) -> tuple[PyTree, PyTree]:
    """A curvature that is about to leave 0 has a root with no derivative, so a sign carries it."""
    least = LEAST_LENGTH * trees.largest(jax.lax.stop_gradient(scales))
    least = jnp.where(least > 0, least, 1)

    def factors(strength: jax.Array, scale: jax.Array, unit: jax.Array) -> tuple[jax.Array, ...]:
        is_flat = (strength == 0) & (unit == 0).all(_class_axis(unit), keepdims=True)
        sign = jnp.where(is_flat, strength / least**2, jnp.sign(strength))
        return jnp.where(is_flat, least, scale), sign

    return trees.unzip(factors, strengths, scales, units)


def _noise(loss: Callable[[PyTree], jax.Array], outputs: PyTree, w: PyTree) -> PyTree:
    def largest(x: jax.Array) -> jax.Array:
        return jnp.nan_to_num(jnp.abs(x)).max(_class_axis(x), keepdims=True)

    def noise(gradient: jax.Array, curvature: jax.Array) -> jax.Array:
        num_classes = _with_class_axis(gradient).shape[-1]
        plain = validity.rounding_noise(largest(gradient), largest(curvature), num_classes)
        # At even odds a softmax's curvature is its strength over its size, at any temperature.
        strength = jnp.minimum(
            num_classes * largest(curvature), _STEEPEST_LOGIT * largest(gradient)
        )
        return jnp.maximum(plain, 4 * trees.eps(gradient) * strength)

    small = jax.tree.map(lambda z: z / (_STEEPEST_LOGIT * jnp.maximum(largest(z), 1)), outputs)
    gradients, vjp = jax.vjp(jax.grad(loss), small)
    return jax.tree.map(noise, gradients, *vjp(w))


def _class_axis(x: jax.Array) -> tuple[int, ...]:
    """The last axis, unless that holds the examples."""
    return (x.ndim - 1,) if x.ndim > 1 else ()


def _with_class_axis(x: jax.Array) -> jax.Array:
    return x if x.ndim > 1 else x[:, None]


def _total(x: jax.Array) -> jax.Array:
    return x.sum(-1, keepdims=True)


def _one_hot_at_largest(sizes: jax.Array) -> jax.Array:
    by_class = _with_class_axis(sizes)
    one_hot = jax.nn.one_hot(by_class.argmax(-1), by_class.shape[-1], dtype=sizes.dtype)
    return one_hot.reshape(sizes.shape)
