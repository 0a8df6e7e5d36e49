"""Square roots of a loss's Hessian in the model's outputs, one for each example.

A root's arrays have the examples along their first axis. Its methods take one example's slice.
`sides` gives one or two vectors from a probe; the first times the last's transpose is the Hessian,
on average over sign probes or summed over a basis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.trees import PyTree

MOST_DENSE_OUTPUTS = 1024
# Relative to the largest curvature. Less than this is put down to rounding.
_NEGLIGIBLE = 1e-3


class DiagonalRoot(NamedTuple):
    """L = diag(scale)."""

    scale: jax.Array

    def probe_like(self) -> jax.Array:
        return self.scale

    def sides(self, probe: jax.Array) -> list[jax.Array]:
        return [self.scale * probe.astype(self.scale.dtype)]


class SoftmaxRoot(NamedTuple):
    """L = scale · diag(√p) Q, where Q's columns are an orthonormal basis of what is normal to √p.

    So one class fewer needs a pass. Q comes from the reflection that takes −√p to the last axis.
    """

    scale: jax.Array
    sqrt_p: jax.Array

    def probe_like(self) -> jax.Array:
        return self.sqrt_p[..., :-1]

    def sides(self, probe: jax.Array) -> list[jax.Array]:
        head, last = self.sqrt_p[..., :-1], self.sqrt_p[..., -1:]
        probe = probe.astype(head.dtype)
        overlap = jnp.sum(head * probe, -1, keepdims=True)
        reflected = jnp.concatenate([probe - head * overlap / (1 + last), -overlap], -1)
        return [self.scale[..., None] * self.sqrt_p * reflected]


class DenseRoot(NamedTuple):
    """The Hessian is L diag(signs) Lᵀ. A convex loss needs no signs."""

    # L's rows, in the structure of the outputs, with the columns along the last axis.
    rows: PyTree
    signs: jax.Array | None

    def probe_like(self) -> jax.Array:
        leaf = jax.tree.leaves(self.rows)[0]
        return leaf.sum(range(leaf.ndim - 1))

    def sides(self, probe: jax.Array) -> list[PyTree]:
        def times(vector: jax.Array) -> PyTree:
            return jax.tree.map(lambda x: stacks.matmul(x, vector.astype(x.dtype)), self.rows)

        if self.signs is None:
            return [times(probe)]
        return [times(probe), times(self.signs * probe.astype(self.signs.dtype))]


Root = DiagonalRoot | SoftmaxRoot | DenseRoot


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
    signs = trees.irregular(rows) - 1
    whole = pull(signs)[0]
    coupling = trees.norm(whole - jax.vmap(stacks.matmul)(blocks, signs))
    is_valid = coupling <= _NEGLIGIBLE * trees.norm(whole) + noise / len(rows) * math.sqrt(
        rows.size
    )
    if convex:
        is_valid &= values.min() >= -(_NEGLIGIBLE * values.max() + noise)
    sizes = trees.sqrt(values if convex else jnp.abs(values))
    matrix = trees.nan_unless(is_valid, vectors * sizes[:, None])
    by_output = jax.vmap(jax.vmap(unravel, 1, -1))(matrix)
    return DenseRoot(by_output, None if convex else jnp.sign(values))


def root_of(loss: Any, outputs: PyTree, targets: PyTree, *, convex: bool = True) -> Root:
    """The root for any loss. It is NaN if the loss is, as for a label out of range."""
    checks.loss(value := loss(outputs, targets), "loss")
    is_number = ~jnp.isnan(value)
    if hasattr(loss, "_root"):
        return trees.nan_unless(is_number, loss._root(outputs, targets))
    root = dense_root(lambda outputs: loss(outputs, targets), outputs, convex=convex)
    return trees.nan_unless(is_number, root)
