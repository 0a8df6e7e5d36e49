"""Square roots of a loss's Hessian in the model's outputs, one for each example.

A root's arrays have the examples along their first axis. Its methods take one example's slice.
`sides` gives one or two vectors from a probe; the first times the last's transpose is the Hessian,
on average over sign probes or summed over a basis.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import failures
from jaxdiag._programs.program import trace

Loss = Callable[[PyTree, PyTree], jax.Array]

MOST_DENSE_OUTPUTS = 1024
# Relative to an output's own curvature. Less than this is put down to rounding.
_NEGLIGIBLE = 1e-3
_STEEPEST_SOFTMAX = 4.0

_NOT_FINITE = (
    "The result is NaN because the Hessian of `loss` in the outputs is not finite. "
    "Look for NaN or infinity in the outputs and the targets, and for a label out of range."
)
_COUPLED = (
    "The result is NaN because `loss` couples the examples. Pass a sum or a mean of one term for "
    "each, or use diag_estimate on operators.ggn, or hessian_diag."
)
_NOT_CONVEX = (
    "The result is NaN because `loss` is not convex in the outputs, so its Gauss-Newton matrix "
    "has no root. Use model_hessian_diag, empirical_fisher_diag, or diag_estimate on operators.ggn."
)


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


class KnownLoss:
    """A loss whose curvature has a closed form.

    It is a type of its own, so that a function that wraps it and changes it is not taken for it.
    """

    __slots__ = ("__dict__", "__weakref__", "_value", "root", "weights")

    def __init__(
        self,
        value: Loss,
        root: Callable[[PyTree, PyTree], Root],
        weights: Callable[[PyTree], jax.Array],
    ) -> None:
        """`root` takes the outputs and the targets. `weights` gives one for each label."""
        self._value, self.root, self.weights = value, root, weights
        functools.update_wrapper(self, value)

    def __call__(self, outputs: PyTree, targets: PyTree) -> jax.Array:
        return self._value(outputs, targets)

    def __reduce__(self) -> str:
        return self._value.__qualname__

    def __repr__(self) -> str:
        return f"<loss {self._value.__name__}>"


def recognize(loss: Loss, outputs: PyTree, targets: PyTree) -> KnownLoss | None:
    """The known loss that `loss` is, or that it wraps without changing what it computes."""
    inner = inspect.unwrap(loss, stop=lambda fn: isinstance(fn, KnownLoss))
    if not isinstance(inner, KnownLoss):
        return None
    if inner is loss:
        return inner
    with contextlib.suppress(Exception):
        wrapped, plain = (trace(fn, outputs, targets) for fn in (loss, inner))
        if not wrapped.data and wrapped.code.without_rules == plain.code.without_rules:
            return inner
    return None


def root_of(loss: Loss, outputs: PyTree, targets: PyTree, *, convex: bool = True) -> Root:
    """The root for any loss. It is NaN if the loss is, as for a label out of range."""
    checks.loss(value := loss(outputs, targets), "loss")
    is_number = ~jnp.isnan(value)
    if known := recognize(loss, outputs, targets):
        return trees.nan_unless(is_number, known.root(outputs, targets))
    root = dense_root(lambda outputs: loss(outputs, targets), outputs, convex=convex)
    return trees.nan_unless(is_number, root)


def dense_root(loss: Callable[[PyTree], jax.Array], outputs: PyTree, *, convex: bool) -> DenseRoot:
    """NaN if `loss` couples the examples, or if it must be `convex` and is not.

    Every output is judged against its own curvature, so that a steep one hides no other.
    """
    outputs = trees.widen(outputs)
    first, unravel = ravel_pytree(trees.take(outputs, 0))
    if len(first) > MOST_DENSE_OUTPUTS:
        raise ValueError(
            f"`loss` is not one of jd.losses, so it needs a dense factor, and {len(first)} outputs "
            f"for each example are too many: the limit is {MOST_DENSE_OUTPUTS}. Pass one of "
            "jd.losses, or use diag_estimate on operators.ggn."
        )
    rows = jax.vmap(lambda example: ravel_pytree(example)[0])(outputs)
    gradient = jax.grad(lambda rows: loss(jax.vmap(unravel)(rows)))
    _, pull = jax.vjp(gradient, rows)
    # If no two examples are coupled, one product gives the same column of every example's block.
    basis = jnp.eye(len(first), dtype=rows.dtype)
    blocks = jax.lax.map(
        lambda e: pull(trees.conform(jnp.broadcast_to(e, rows.shape), rows))[0],
        basis,
        batch_size=16,
    ).swapaxes(0, 1)

    witness = trees.witness(rows)
    noise = _rounding(gradient, jax.lax.stop_gradient(rows), witness)
    sizes = jnp.abs(jax.lax.stop_gradient(blocks))
    coupling = jnp.abs(pull(witness)[0] - jax.vmap(stacks.matmul)(blocks, witness))
    allowed = _NEGLIGIBLE * sizes.sum(2) + noise * math.sqrt(len(first))
    is_valid = failures.checked(jnp.isfinite(blocks).all(), _NOT_FINITE)
    is_valid &= failures.checked((coupling <= allowed).all(), _COUPLED)

    scales = jnp.sqrt(jnp.diagonal(sizes, axis1=1, axis2=2) + noise / _NEGLIGIBLE)
    if not convex:
        # Here a diagonal entry may vanish beside large ones in its row.
        scales = jnp.sqrt(sizes.max(2))
    scales = jnp.where(scales == 0, 1, scales)
    values, vectors = jnp.linalg.eigh(blocks / scales[:, None] / scales[..., None])
    if convex:
        is_valid &= failures.checked(values.min() >= -_NEGLIGIBLE, _NOT_CONVEX)
    lengths = trees.sqrt(values if convex else jnp.abs(values))
    matrix = trees.nan_unless(is_valid, scales[..., None] * vectors * lengths[:, None])
    by_output = jax.vmap(jax.vmap(unravel, 1, -1))(matrix)
    return DenseRoot(by_output, None if convex else jnp.sign(values))


def _rounding(gradient: Matvec, rows: jax.Array, witness: jax.Array) -> jax.Array:
    """For each example, how far rounding may move an entry of the Hessian.

    A saturated softmax keeps the rounding error of the curvature that it has at small logits.
    """
    small = rows / jnp.maximum(jnp.abs(rows).max(1, keepdims=True), 1)
    slope, pull = jax.vjp(gradient, small)
    slope, bend = (
        jnp.nan_to_num(jnp.abs(x)).max(1, keepdims=True) for x in (slope, *pull(witness))
    )
    scale = jnp.minimum(jnp.minimum(slope + bend, 16 * rows.shape[1] * bend), _STEEPEST_SOFTMAX)
    return 16 * float(jnp.finfo(rows.dtype).eps) * scale
