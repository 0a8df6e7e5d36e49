"""Tells a direction of negative curvature from a flat one, and names the leaves that it lies in.

For a Hessian, the first means that the point is no minimum, and the second that the model is not
identified. Either ends a solve, since no further iteration could help.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import failures

X64_ADVICE = "call jax.config.update('jax_enable_x64', True) and pass float64 input"

# In eps, relative to the largest curvature. A direction's curvature is at least the smallest
# eigenvalue, so a matrix with a flat direction has a condition number above 4 / eps.
_FLAT = 0.25
# Rounding alone can make a flat direction's curvature about this negative.
_CLEARLY_NEGATIVE = 128
# A second leaf is named if it holds this share of the direction's squared norm.
_NOTABLE_SHARE = 0.1
# A message is fixed when it is traced, so each set of leaves that may be named takes a check.
_MOST_LEAVES_FOR_PAIRS = 6
_MOST_LEAVES = 32


class Curvatures(NamedTuple):
    """The Rayleigh quotients ⟨p, Ap⟩ / ⟨p, p⟩ of the directions p that a solver has tried."""

    latest: jax.Array
    largest: jax.Array

    @classmethod
    def before_any(cls, like: jax.Array) -> "Curvatures":
        return cls(jnp.ones_like(like), jnp.zeros_like(like))

    def after(self, quotient: jax.Array) -> "Curvatures":
        return Curvatures(quotient, jnp.maximum(self.largest, jnp.abs(quotient)))

    @property
    def is_flat(self) -> jax.Array:
        return jnp.abs(self.latest) <= _FLAT * trees.eps(self.latest) * self.largest

    @property
    def is_negative(self) -> jax.Array:
        return self.latest < -_CLEARLY_NEGATIVE * trees.eps(self.latest) * self.largest


class Breakdown(NamedTuple):
    """Whether a solver stopped at a direction that it could not use, and which that was."""

    has_occurred: jax.Array
    is_negative: jax.Array
    direction: PyTree


def explain(breakdown: Breakdown) -> None:
    """Attaches the warning for each cause and place. Under `jit`, this is dropped as unused."""
    places, place = _places(breakdown.direction)
    dtype = trees.real_dtype(breakdown.direction)
    messages = [_singular(name, dtype) for name in places]
    messages += [_indefinite(name) for name in places]
    number = jnp.where(breakdown.is_negative, place + len(places), place)
    number = jnp.where(breakdown.has_occurred, number, -1)
    for index, message in enumerate(messages):
        failures.checked(number != index, message)


def _places(direction: PyTree) -> tuple[list[str], Any]:
    """Each phrase that may say where a direction lies, and the index of the one that does."""
    paths_and_leaves = jax.tree.leaves_with_path(direction)
    names = [jax.tree_util.keystr(path) for path, _ in paths_and_leaves]
    count = len(names)
    if not any(names) or count > _MOST_LEAVES:
        return [""], 0
    scale = trees.unit_scale(direction)
    squares = jnp.stack(
        [trees.abs_squared(x * scale.astype(x.dtype)).sum() for _, x in paths_and_leaves]
    )
    first = jnp.argmax(squares)
    phrases = [f" The direction lies mostly in the leaf {name}." for name in names]
    if count > _MOST_LEAVES_FOR_PAIRS:
        return phrases, first

    for a, b in itertools.combinations(names, 2):
        phrases.append(f" The direction lies mostly in the leaves {a} and {b}.")
    others = jnp.where(jnp.arange(count) == first, -1, squares)
    second = jnp.argmax(others)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    # The pairs that start before `low`, and then those of `low` that end before `high`.
    pair = low * (2 * count - low - 1) // 2 + (high - low - 1)
    return phrases, jnp.where(others.max() > _NOTABLE_SHARE * squares.sum(), count + pair, first)


def _indefinite(place: str) -> str:
    return (
        "The result is NaN because `inverse` met negative curvature: `A` is not positive definite."
        f"{place} If `A` is a Hessian, the point is no minimum: optimize further, and check the "
        "sign of the loss. For an indefinite matrix, call operators.inverse without psd=True."
    )


def _singular(place: str, dtype: Any) -> str:
    message = (
        "The result is NaN because `inverse`'s `A` is singular, or so nearly singular that no "
        f"solve can converge in {dtype.name}: it maps some direction to almost zero.{place} If `A` "
        "is a Hessian, the model is not identified: drop a redundant parameter, or add a prior. If "
        "you know its null space, pass `null_space` to operators.inverse."
    )
    if dtype == jnp.float32:
        message += f" If it is not singular, {X64_ADVICE}."
    return message
