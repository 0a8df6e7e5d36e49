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
# The number of the next draw, once a round is over.
_NO_DRAW = -1
# How many eps two ratios may differ by: each has the rounding of a few products and a quotient.
_TOLERANCE_UNITS = 8
# The most chance that a wrong ratio passes all the exact draws.
_CHANCE_OF_ERROR = 1e-10

# The other constants only decide how many products are spent.
_FIRST_DENSITY = 1 / 8
# The density is left unchanged while the fraction of members verified lies between these. The best
# fraction is 1/e.
_POOR, _GOOD = 1 / 3, 0.45
# The exact draws are given up once no more than one member in so many still agrees.
_HOPELESS = 8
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
    """How a round picks its members."""

    number: jax.Array
    is_guessing: jax.Array  # whether the members are a color of the `Guess`
    density: jax.Array  # otherwise, the probability that a pending entry is a member
    # Whether to probe one entry at a time. That takes one product for each, which is cheaper once
    # rounds verify only a few entries.
    is_single: jax.Array


class _State(NamedTuple):
    round: _Round
    spent: jax.Array
    # Each entry's ratio in draw 0 of the last round of which it was a member.
    ratios: PyTree
    is_pending: PyTree


class _Trial(NamedTuple):
    """A round in progress."""

    next_draw: jax.Array
    state: _State
    # The members whose ratios have agreed so far.
    agreeing: PyTree


def recover(product: Program, guess: Guess | None, key: jax.Array, *, budget: int) -> Recovered:
    """Runs rounds until every entry is verified or `budget` products are spent."""
    apply = staging.stage(product)
    (like,) = product.argument_specs
    is_linear = linearity.looks_linear(apply, like)
    if guess is None:
        guess = Guess(*stencil_colors(like))
    verifier = _Verifier(apply, like, product.result_specs, guess, key, budget)

    first_round = _Round(
        number=jnp.int32(0),
        is_guessing=jnp.array(True),
        density=jnp.float32(_FIRST_DENSITY),
        is_single=jnp.array(False),
    )
    zeros = trees.widen(trees.zeros(product.result_specs))
    everywhere = jax.tree.map(lambda x: x == 0, zeros)
    start = _State(first_round, jnp.int32(linearity.NUM_TESTS), zeros, everywhere)

    def is_unfinished(state: _State) -> jax.Array:
        return is_linear & (state.spent < budget) & (_count(state.is_pending) > 0)

    end = lax.while_loop(is_unfinished, verifier.run_round, start)
    diagonal = jax.tree.map(
        lambda is_pending, ratio: jnp.where(is_pending, jnp.nan, ratio), end.is_pending, end.ratios
    )
    return Recovered(diagonal, end.spent, is_linear)


class _Verifier:
    """Runs the rounds for one matrix and one key."""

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

        # The values range over so many powers of two on either side of 1. float16 has few to spare.
        self._octaves = 12
        if min(info.maxexp for info in types) < 32:
            self._octaves = 3
        # A wrong ratio survives an exact draw about once in as many times as there are values.
        num_values = 2 * (2 * self._octaves + 1)
        num_exact_draws = math.ceil(math.log(1 / _CHANCE_OF_ERROR, num_values))
        self._last_draw = _FIRST_EXACT_DRAW + num_exact_draws - 1
        # In 16-bit types, wrong ratios too often agree up to rounding, so draws 1 and 2 are
        # skipped.
        self._second_draw = 1
        if self._eps >= 1e-5:
            self._second_draw = _FIRST_EXACT_DRAW

    def run_round(self, state: _State) -> _State:
        members = self._members(state)
        num_members = _count(members)

        def goes_on(trial: _Trial) -> jax.Array:
            has_budget = trial.state.spent < self._budget
            return (trial.next_draw != _NO_DRAW) & has_budget & (num_members > 0)

        after = lax.while_loop(
            goes_on,
            lambda trial: self._run_draw(trial, members, num_members),
            _Trial(jnp.int32(0), state, members),
        ).state
        num_verified = _count(state.is_pending) - _count(after.is_pending)
        spent = after.spent - state.spent
        return after._replace(round=self._next_round(state.round, num_members, num_verified, spent))

    def _run_draw(self, trial: _Trial, members: PyTree, num_members: jax.Array) -> _Trial:
        """Spends one product, verifies what it can, and decides which draw comes next."""
        draw, state = trial.next_draw, trial.state
        ratios, agreeing = self._compare_ratios(trial, members)
        num_agreeing = _count(agreeing)

        # The members that still agree are verified after the last draw of either kind. A lone
        # member has no neighbor to disturb it, so it needs no second draw.
        ends_rounded_draws = (draw == _FIRST_EXACT_DRAW - 1) | ((draw == 1) & (num_agreeing == 0))
        is_alone = (num_members == 1) & (num_agreeing == 1)
        is_confirmed = ends_rounded_draws | (draw == self._last_draw) | is_alone
        is_pending = jax.tree.map(
            lambda was_pending, agrees: was_pending & ~(agrees & is_confirmed),
            state.is_pending,
            agreeing,
        )

        # Exact draws follow the rounded ones only if few members passed those.
        after_rounded_draw = ~is_confirmed | (num_agreeing < _POOR * num_members)
        after_exact_draw = ~is_confirmed & (_HOPELESS * num_agreeing > num_members)
        goes_on = jnp.where(draw >= _FIRST_EXACT_DRAW, after_exact_draw, after_rounded_draw)
        next_draw = jnp.where(ends_rounded_draws, _FIRST_EXACT_DRAW, draw + 1)
        next_draw = jnp.where(draw == 0, self._second_draw, next_draw)
        next_draw = jnp.where(goes_on, next_draw, _NO_DRAW).astype(jnp.int32)
        return _Trial(next_draw, _State(state.round, state.spent + 1, ratios, is_pending), agreeing)

    def _compare_ratios(self, trial: _Trial, members: PyTree) -> tuple[PyTree, PyTree]:
        """The ratios (Av)ᵢ / vᵢ of draw 0, and the members for which the next draw agrees."""
        draw, state = trial.next_draw, trial.state
        values = self._values(state.round.number, draw)
        products = self._apply(trees.cast_like(trees.times(members, values), self._like))
        tolerance = jnp.where(draw >= _FIRST_EXACT_DRAW, 0, _TOLERANCE_UNITS * self._eps)

        def compare(
            product: Any, value: Any, first_ratio: Any, is_pending: Any, is_member: Any, agrees: Any
        ) -> tuple[jax.Array, jax.Array]:
            ratio = trees.widen(product) / value.astype(first_ratio.dtype)
            first_ratio = jnp.where(is_member & (draw == 0), ratio, first_ratio)
            # The exact draws are a second chance for every member that is still pending.
            agrees = jnp.where(draw == _FIRST_EXACT_DRAW, is_member & is_pending, agrees)
            difference = jnp.abs(ratio - first_ratio)
            allowed = tolerance.astype(difference.dtype) * jnp.abs(first_ratio)
            return first_ratio, agrees & (difference <= allowed)

        return trees.unzip(
            compare, products, values, state.ratios, state.is_pending, members, trial.agreeing
        )

    def _members(self, state: _State) -> PyTree:
        """The pending entries of the next color, or a random subset of at least one of them."""
        number, is_guessing, density, is_single = state.round
        priorities = jax.tree.map(
            lambda bits, is_pending: jnp.where(is_pending, bits, _LAST_PRIORITY),
            self._bits(number, self._last_draw + 1),
            state.is_pending,
        )
        leaf_minima = [x.min(initial=_LAST_PRIORITY) for x in jax.tree.leaves(priorities)]
        first_priority = functools.reduce(jnp.minimum, leaf_minima)
        # A little under 2³², so that a density of 1 still fits a uint32 after float32's rounding.
        limit = jnp.where(is_single, 0, density * (2.0**32 - 512)).astype(jnp.uint32)
        limit = jnp.maximum(limit, first_priority)

        def is_member(priority: jax.Array, color: jax.Array, is_pending: jax.Array) -> jax.Array:
            return is_pending & jnp.where(is_guessing, color == number, priority <= limit)

        return jax.tree.map(is_member, priorities, self._guess.colors, state.is_pending)

    def _next_round(
        self, last: _Round, num_members: jax.Array, num_verified: jax.Array, spent: jax.Array
    ) -> _Round:
        # A member is verified with probability about exp(−k), where k is its mean number of
        # neighbors among the members. The yield is largest at k = 1, so the density aims near that.
        success = (num_verified.astype(jnp.float32) + 0.5) / (num_members.astype(jnp.float32) + 1)
        change = jnp.where((success < _POOR) | (success > _GOOD), -0.9 / jnp.log(success), 1)
        density = (last.density * change.clip(1 / 4, 4)).clip(0, 1)

        has_next_color = last.number + 1 < self._guess.num_colors
        is_small = (num_members > 1) & (num_members <= _FEW_MEMBERS)
        is_slow = is_small & (2 * num_verified < spent)
        return _Round(
            number=last.number + 1,
            is_guessing=last.is_guessing & (success >= _POOR) & has_next_color,
            density=jnp.where(last.is_guessing, last.density, density),
            is_single=last.is_single | (is_slow & ~last.is_guessing),
        )

    def _values(self, round_number: jax.Array, draw: jax.Array) -> PyTree:
        """The random values of one draw, assembled from a float32's sign, exponent and mantissa."""
        is_power_of_two = (draw == 0) | (draw >= _FIRST_EXACT_DRAW)
        # Some draws mirror the magnitude or the sign of draw 0. Every entry thus sees both signs
        # and both halves of the range, which also exposes a nonlinear function.
        mirrors_size = draw == self._second_draw
        mirrors_sign = (draw == 2) | (draw == self._last_draw)
        span = np.uint32(2 * self._octaves + 1)

        def value(first_bits: jax.Array, bits: jax.Array) -> jax.Array:
            # The top 8 random bits give the exponent, the next the sign, and 23 the mantissa.
            mirrored_octave = span - 1 - (first_bits >> 24) % span
            octave = jnp.where(mirrors_size, mirrored_octave, (bits >> 24) % span)
            exponent = (octave + np.uint32(127 - self._octaves)) << 23
            sign = (jnp.where(mirrors_sign, ~first_bits, bits) >> 23) << 31
            mantissa = jnp.where(is_power_of_two, 0, bits & (2**23 - 1))
            return lax.bitcast_convert_type(sign | exponent | mantissa, jnp.float32)

        return jax.tree.map(value, self._bits(round_number, 0), self._bits(round_number, draw))

    def _bits(self, round_number: jax.Array, draw: Any) -> PyTree:
        """A random word for each entry. The number after the last draw picks the members."""
        key = jax.random.fold_in(self._key, round_number * (self._last_draw + 2) + draw)
        return hashing.bits(self._like, jax.random.key_data(key))


def _count(flags: PyTree) -> jax.Array:
    return functools.reduce(jnp.add, (x.sum(dtype=jnp.int32) for x in jax.tree.leaves(flags)))
