"""Carries a curvature from followed values back to the isolated entries that they are made of.

For an entry θ that reaches one entry w of a weight, ∂²L/∂θ² = w′² · ∂²L/∂w² + w″ · ∂L/∂w. That is
computed here as a Hessian product is, by differentiating a backward pass. So a custom derivative
rule counts just as it does there, even if it is no true derivative.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.hessian.entries import NOT_ISOLATED, PerEntry
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.reading.dataflow import Dataflow, is_linear


class ChainRule:
    """For followed `weights` with the `colors` of `Entries.colors`, at the point of `values`."""

    def __init__(
        self, flow: Dataflow, weights: Sequence[int], colors: PerEntry, values: Values
    ) -> None:
        self._flow, self._weights, self._values = flow, list(weights), values
        self._colors = {leaf: x for leaf, x in colors.items() if np.any(x != NOT_ISOLATED)}
        self._point = {leaf: jnp.asarray(values[leaf]) for leaf in self._colors}

    def whole(self, curvature: Values, loss: Callable[[Values], jax.Array]) -> Values:
        """Both terms. `loss` is L, as a function of the weights."""
        steps = self._flow.steps_between(self._point, self._weights)
        moving = self._flow.moving(self._point, steps)
        if all(is_linear(step, moving) for step in steps):
            return self.first_term(curvature)
        weights = {slot: jnp.asarray(self._values[slot]) for slot in self._weights}
        return self._apply(curvature, jax.grad(loss)(weights))

    def first_term(self, curvature: Values) -> Values:
        """The term that is linear in the curvature, which is all that a sampled part adds."""
        are_whole_leaves = all(np.ndim(self._colors.get(w, [])) == 0 for w in self._weights)
        if are_whole_leaves:
            return curvature
        return self._apply(curvature, trees.zeros(curvature))

    def _apply(self, curvature: Values, gradient: Values) -> Values:
        diagonal = Vector(trees.zeros(trees.widen(self._point)))
        num_colors = 1 + max(int(np.max(colors)) for colors in self._colors.values())
        for color in range(num_colors):
            masks = {leaf: np.equal(colors, color) for leaf, colors in self._colors.items()}
            column = self._product(_where(masks, trees.ones(self._point)), curvature, gradient)
            diagonal += Vector(_where(masks, trees.widen(column)))
        return diagonal.tree

    def _product(self, direction: Values, curvature: Values, gradient: Values) -> Values:
        """The Hessian's product with `direction`, if that in the weights were diagonal."""

        def weights_at(point: Values) -> Values:
            weights = self._flow.recompute(self._weights, point, self._values)
            return trees.widen(dict(zip(self._weights, weights, strict=True)))

        def forward_pass(point: Values) -> Values:
            return jax.vjp(weights_at, point)[0]

        def backward_pass(point: Values, cotangent: Values) -> Values:
            return jax.vjp(weights_at, point)[1](cotangent)[0]

        weights, change = jax.jvp(forward_pass, (self._point,), (direction,))
        change_of_gradient = (Vector(curvature) * Vector(change)).tree
        primals = self._point, trees.cast_like(gradient, weights)
        tangents = direction, trees.cast_like(change_of_gradient, weights)
        return jax.jvp(backward_pass, primals, tangents)[1]


def _where(masks: PerEntry, leaves: Values) -> Values:
    return {leaf: jnp.where(masks[leaf], x, 0) for leaf, x in leaves.items()}
