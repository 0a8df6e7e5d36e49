"""Square roots of a loss's Hessian in the model's outputs, one for each example.

A root's arrays have the examples along their first axis. Its methods take one example's slice.
`sides` gives one or two vectors from a probe; the first times the last's transpose is the Hessian,
on average over Rademacher probes or summed over a basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree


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
    """The Hessian is L Rᵀ. For a convex loss R is L, and is left out."""

    # The rows of each, in the structure of the outputs, with the columns along the last axis.
    left: PyTree
    right: PyTree

    def probe_like(self) -> jax.Array:
        leaf = jax.tree.leaves(self.left)[0]
        return leaf.sum(range(leaf.ndim - 1))

    def sides(self, probe: jax.Array) -> list[PyTree]:
        def times(rows: PyTree) -> PyTree:
            return jax.tree.map(lambda x: stacks.matmul(x, probe.astype(x.dtype)), rows)

        return [times(rows) for rows in self if rows is not None]


class PositionRoot(NamedTuple):
    """For each leaf and position, the Hessian along the last axis is L diag(signs) Lᵀ.

    L = diag(scales)(I − u uᵀ), where u is √p for a softmax and 0 for a diagonal.
    """

    scales: PyTree
    units: PyTree
    signs: PyTree

    def probe_like(self) -> PyTree:
        return self.scales

    def sides(self, probe: PyTree) -> list[PyTree]:
        def times(scale: jax.Array, unit: jax.Array, probe: jax.Array) -> jax.Array:
            # A scalar output has no axis of classes.
            class_axis = (-1,) if unit.ndim else ()
            return scale * (probe - unit * jnp.sum(unit * probe, class_axis, keepdims=True))

        probes = [trees.cast_like(probe, self.scales)]
        if self.signs is not None:
            probes.append(jax.tree.map(jnp.multiply, self.signs, probes[0]))
        return [jax.tree.map(times, self.scales, self.units, x) for x in probes]


Root = DiagonalRoot | SoftmaxRoot | DenseRoot | PositionRoot
