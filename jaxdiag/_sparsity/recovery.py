"""Recovers the exact diagonal of a sparse matrix from products, without knowing its pattern.

This is probing with randomized verification, and is jaxdiag's own. A round picks some of the
entries that are still pending, its members, and draws several random vectors v that are zero
elsewhere. If row i has a nonzero in the column of no other member, then

    (Av)ᵢ / vᵢ = Aᵢᵢ

for every such v. So entry i counts as verified when this ratio agrees between the draws.

- Draw 0 uses signed powers of two, so its ratio is bit for bit that of a basis vector.
- Draws 1 and 2 use random mantissas. Their ratios must match that of draw 0 up to rounding.
- If Aᵢᵢ is a small difference of large terms, rounding errors exceed that tolerance. So when few
  members pass, further draws use powers of two again, and must match exactly.

The magnitudes in v span many powers of two, and draw 1 is large where draw 0 is small. This
amplifies a weak off-diagonal entry that would otherwise be lost in rounding.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sparsity.lattices import stencil_colors
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import linearity, staging
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

_FIRST_EXACT_DRAW = 3
_TOLERANCE_UNITS = 8
_FIRST_DENSITY = 1 / 8
# The density is left unchanged while the fraction of members verified lies between these.
_POOR, _GOOD = 1 / 3, 0.45
_FEW_MEMBERS = 8
_LAST_PRIORITY = np.uint32(2**32 - 1)


class Guess(NamedTuple):
    """A coloring that may separate coupled entries. Its colors are the first rounds' members."""

    colors: PyTree
    num_colors: Any

    @classmethod
    def of(cls, pattern: Pattern | None, like: PyTree) -> "Guess | None":
        if pattern is None:
            return None
        colors = pattern.separating_colors
        return cls(trees.split_like(colors, like), np.int32(colors.max(initial=0) + 1))


class Recovered(NamedTuple):
    diagonal: PyTree  # NaN where it is not verified
    num_products: jax.Array
    is_linear: jax.Array


class _Round(NamedTuple):
    number: jax.Array
    is_guessing: jax.Array  # whether the members are a color of the `Guess`
    density: jax.Array  # otherwise, the probability that a pending entry is a member
    # Whether to probe one entry at a time. That takes one product for each, which is cheaper once
    # rounds verify only a few entries.
    is_single: jax.Array


class _State(NamedTuple):
    round: _Round
    spent: jax.Array
    ratios: PyTree
    is_pending: PyTree


def recover(product: Program, guess: Guess | None, key: jax.Array, *, budget: int) -> Recovered:
    """Runs rounds until every entry is verified or `budget` products are spent."""
    apply, (like,) = staging.stage(product), product.argument_specs
    is_linear = linearity.looks_linear(apply, like)
    rounds = _Rounds(
        apply, like, product.result_specs, guess or Guess(*stencil_colors(like)), key, budget
    )
    first = _Round(jnp.int32(0), jnp.array(True), jnp.float32(_FIRST_DENSITY), jnp.array(False))
    ratios = trees.widen(trees.zeros(product.result_specs))
    everywhere = jax.tree.map(lambda x: x == 0, ratios)
    end = lax.while_loop(
        lambda state: is_linear & (state.spent < budget) & (_count(state.is_pending) > 0),
        rounds.run,
        _State(first, jnp.int32(linearity.NUM_TESTS), ratios, everywhere),
    )
    diagonal = jax.tree.map(
        lambda is_pending, x: jnp.where(is_pending, jnp.nan, x), end.is_pending, end.ratios
    )
    return Recovered(diagonal, end.spent, is_linear)


class _Rounds:
    def __init__(
        self,
        apply: Matvec,
        like: PyTree,
        results: PyTree,
        guess: Guess,
        key: jax.Array,
        budget: int,
    ) -> None:
        self._apply, self._like, self._guess = apply, like, guess
        self._key, self._budget = key, budget
        types = [jnp.finfo(trees.inexact_dtype(x.dtype)) for x in jax.tree.leaves((like, results))]
        self._eps = max(float(info.eps) for info in types)
        self._octaves = 3 if min(info.maxexp for info in types) < 32 else 12
        # A wrong ratio survives an exact draw about once in 2·(2·octaves + 1) times, the number of
        # possible values. Enough draws are made to bring that chance below 1e-10.
        self._last_draw = _FIRST_EXACT_DRAW + math.ceil(math.log(1e10, 4 * self._octaves + 2)) - 1
        # In 16-bit types, wrong ratios too often agree up to rounding, so draws 1 and 2 are
        # skipped.
        self._second_draw = 1 if self._eps < 1e-5 else _FIRST_EXACT_DRAW

    def run(self, state: _State) -> _State:
        members = self._members(state)
        size = _count(members)

        def one_draw(carry: tuple[jax.Array, _State, PyTree]) -> tuple[jax.Array, _State, PyTree]:
            draw, state, agreeing = carry
            values = self._values(state.round.number, draw)
            products = self._apply(trees.cast_like(trees.times(members, values), self._like))
            is_exact = draw >= _FIRST_EXACT_DRAW
            tolerance = jnp.where(is_exact, 0, _TOLERANCE_UNITS * self._eps)

            def compare(
                product: Any, value: Any, old: Any, is_pending: Any, member: Any, agrees: Any
            ) -> Any:
                ratio = trees.widen(product) / value.astype(old.dtype)
                old = jnp.where(member & (draw == 0), ratio, old)
                agrees = jnp.where(draw == _FIRST_EXACT_DRAW, member & is_pending, agrees)
                gap, scale = jnp.abs(ratio - old), jnp.abs(old)
                return old, agrees & (gap <= tolerance.astype(gap.dtype) * scale)

            ratios, agreeing = trees.unzip(
                compare, products, values, state.ratios, state.is_pending, members, agreeing
            )
            count = _count(agreeing)
            ends_rounded = (draw == _FIRST_EXACT_DRAW - 1) | ((draw == 1) & (count == 0))
            is_confirmed = ends_rounded | (draw == self._last_draw) | ((size == 1) & (count == 1))
            is_pending = jax.tree.map(
                lambda x, y: x & ~(y & is_confirmed), state.is_pending, agreeing
            )
            goes_on = jnp.where(
                is_exact,
                ~is_confirmed & (8 * count > size),
                ~is_confirmed | (count < _POOR * size),
            )
            following = jnp.where(ends_rounded, _FIRST_EXACT_DRAW, draw + 1)
            following = jnp.where(draw == 0, self._second_draw, following)
            state = _State(state.round, state.spent + 1, ratios, is_pending)
            return jnp.where(goes_on, following, -1).astype(jnp.int32), state, agreeing

        _, after, _ = lax.while_loop(
            lambda carry: (carry[0] >= 0) & (carry[1].spent < self._budget) & (size > 0),
            one_draw,
            (jnp.int32(0), state, members),
        )
        verified = _count(state.is_pending) - _count(after.is_pending)
        return after._replace(
            round=self._next(state.round, size, verified, after.spent - state.spent)
        )

    def _members(self, state: _State) -> PyTree:
        """The pending entries of the next color, or a random subset of at least one of them."""
        number, is_guessing, density, is_single = state.round
        priorities = jax.tree.map(
            lambda bits, is_pending: jnp.where(is_pending, bits, _LAST_PRIORITY),
            self._bits(number, self._last_draw + 1),
            state.is_pending,
        )
        least = functools.reduce(
            jnp.minimum, (x.min(initial=_LAST_PRIORITY) for x in jax.tree.leaves(priorities))
        )
        limit = jnp.maximum(
            jnp.where(is_single, 0, density * (2.0**32 - 512)).astype(jnp.uint32), least
        )
        return jax.tree.map(
            lambda priority, color, is_pending: (
                is_pending & jnp.where(is_guessing, color == number, priority <= limit)
            ),
            priorities,
            self._guess.colors,
            state.is_pending,
        )

    def _next(self, last: _Round, size: jax.Array, verified: jax.Array, spent: jax.Array) -> _Round:
        # A member is verified with probability about exp(−k), where k is its mean number of
        # neighbors among the members. The yield is largest at k = 1, so the density aims near that.
        share = (verified.astype(jnp.float32) + 0.5) / (size.astype(jnp.float32) + 1)
        change = jnp.where((share < _POOR) | (share > _GOOD), -0.9 / jnp.log(share), 1)
        density = (last.density * change.clip(1 / 4, 4)).clip(0, 1)
        is_slow = (size > 1) & (size <= _FEW_MEMBERS) & (2 * verified < spent)
        return _Round(
            last.number + 1,
            last.is_guessing & (share >= _POOR) & (last.number + 1 < self._guess.num_colors),
            jnp.where(last.is_guessing, last.density, density),
            last.is_single | (is_slow & ~last.is_guessing),
        )

    def _values(self, number: jax.Array, draw: jax.Array) -> PyTree:
        """The random values of one draw, assembled from a float32's sign, exponent and mantissa."""
        is_power = (draw == 0) | (draw >= _FIRST_EXACT_DRAW)
        # Some draws mirror the magnitude or the sign of draw 0. Every entry thus sees both signs
        # and both halves of the range, which also exposes a nonlinear function.
        mirrors_size = draw == self._second_draw
        mirrors_sign = (draw == 2) | (draw == self._last_draw)

        def value(first: jax.Array, own: jax.Array) -> jax.Array:
            span = np.uint32(2 * self._octaves + 1)
            octave = jnp.where(mirrors_size, span - 1 - (first >> 24) % span, (own >> 24) % span)
            sign = jnp.where(mirrors_sign, ~first, own) >> 23 << 31
            mantissa = jnp.where(is_power, 0, own & (2**23 - 1))
            exponent = octave + np.uint32(127 - self._octaves) << 23
            return lax.bitcast_convert_type(sign | exponent | mantissa, jnp.float32)

        return jax.tree.map(value, self._bits(number, 0), self._bits(number, draw))

    def _bits(self, number: jax.Array, draw: Any) -> PyTree:
        key = jax.random.fold_in(self._key, number * (self._last_draw + 2) + draw)
        return hashing.bits(self._like, jax.random.key_data(key))


def _count(flags: PyTree) -> jax.Array:
    return functools.reduce(jnp.add, (x.sum(dtype=jnp.int32) for x in jax.tree.leaves(flags)))
