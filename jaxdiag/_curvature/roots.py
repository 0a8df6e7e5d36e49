"""Square roots of a loss's Hessian in the model's outputs, one for each example.

A root's arrays have the examples along their first axis. Its methods take one example's slice.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._core import probes, stacks, trees
from jaxdiag._core.trees import PyTree
from jaxdiag.operators._derivatives import check_loss

MOST_DENSE_OUTPUTS = 1024
# Relative to the largest curvature. Less than this is put down to rounding.
_NEGLIGIBLE = 1e-3


class ClosedRoot(NamedTuple):
    """L = diag(scale) − p scaleᵀ, for a softmax's probabilities p, or else diag(scale)."""

    scale: jax.Array
    probabilities: jax.Array | None = None

    def apply(self, probe: jax.Array) -> jax.Array:
        scaled = self.scale * probe.astype(self.scale.dtype)
        if self.probabilities is None:
            return scaled
        return scaled - self.probabilities * scaled.sum(-1, keepdims=True)


class DenseRoot(NamedTuple):
    """The Hessian is L diag(signs) Lᵀ."""

    matrix: jax.Array
    signs: jax.Array

    def apply(self, probe: PyTree, *, signed: bool = False) -> PyTree:
        flat, unravel = ravel_pytree(stacks.in_dtype(probe, self.matrix.dtype))
        return unravel(stacks.matmul(self.matrix, flat * self.signs if signed else flat))


Root = ClosedRoot | DenseRoot


def dense_root(loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool) -> DenseRoot:
    """NaN if `loss` couples the examples, or if it must be `convex` and is not."""
    outputs = trees.widen(outputs)
    first, unravel = ravel_pytree(trees.take(outputs, 0))
    if len(first) > MOST_DENSE_OUTPUTS:
        raise ValueError(
            f"`loss` is not one of jd.losses, so it needs a dense factor, and {len(first)} outputs "
            f"for each example are too many: the limit is {MOST_DENSE_OUTPUTS}. Pass one of "
            "jd.losses, or use diag_estimate on operators.ggn."
        )
    rows = jax.vmap(lambda example: ravel_pytree(example)[0])(outputs)
    _, pull = jax.vjp(jax.grad(lambda rows: loss(jax.vmap(unravel)(rows))), rows)
    # If no two examples are coupled, one product gives the same column of every example's block.
    basis = jnp.eye(len(first), dtype=rows.dtype)
    blocks = jax.lax.map(
        lambda e: pull(trees.conform(jnp.broadcast_to(e, rows.shape), rows))[0],
        basis,
        batch_size=16,
    ).swapaxes(0, 1)
    values, vectors = jnp.linalg.eigh(blocks)

    # A saturated softmax leaves the rounding error of numbers near 1.
    noise = jnp.clip(values.max() / 2, 0, 16 * float(jnp.finfo(rows.dtype).eps))
    signs = trees.conform(probes.draw("rademacher", jax.random.key(0), rows), rows)
    whole = pull(signs)[0]
    coupling = trees.norm(whole - jax.vmap(stacks.matmul)(blocks, signs))
    is_valid = coupling <= _NEGLIGIBLE * trees.norm(whole) + noise / len(rows) * math.sqrt(
        rows.size
    )
    if convex:
        is_valid &= values.min() >= -(_NEGLIGIBLE * values.max() + noise)
    sizes = trees.sqrt(values if convex else jnp.abs(values))
    return DenseRoot(trees.nan_unless(is_valid, vectors * sizes[:, None]), jnp.sign(values))


def root_of(loss: Any, outputs: PyTree, targets: PyTree, *, convex: bool = True) -> Root:
    """The root for any loss. It is NaN if the loss is, as for a label out of range."""
    check_loss(value := loss(outputs, targets), "loss")
    is_number = ~jnp.isnan(value)
    if hasattr(loss, "_root"):
        return trees.nan_unless(is_number, loss._root(outputs, targets))
    root = dense_root(lambda outputs: loss(outputs, targets), outputs, convex=convex)
    return trees.nan_unless(is_number, root)
