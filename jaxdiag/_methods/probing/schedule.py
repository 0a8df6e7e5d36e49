"""The probes of one round: one for each color, and a second for a few of the colors.

The probe g_c is Rademacher on the entries of color c, and zero elsewhere. Two whole rounds would
give a sample variance, but would halve the number of colors and so increase the error greatly.
Instead a few colors are repeated with new signs, and `error_bars.py` compares the two results.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sparsity.coloring import Colorings, separates_neighbors
from jaxdiag._sparsity.lattices import hidden_conflicts
from jaxdiag._sparsity.patterns import Pattern

# These constants divide the budget between colors and repeats. The error bars are measured for
# whatever division they give.
# One product in 20 is a repeat. Where colors gain nothing, that raises the error by 2%.
_PRODUCTS_FOR_EACH_REPEAT = 20
# Where the repeats come in pairs, one in 16 is, which makes two pairs for 64 products.
_PRODUCTS_FOR_EACH_PAIRED_REPEAT = 16
# A small matrix has more repeats, up to a quarter of the products, so that they cover this many
# entries. So many normal errors give their standard deviation to within 1/√(2·64), or 9%.
_WANTED_ENTRIES = 64
# Giving up all of the colors would be as bad as this much of `hidden_conflicts`. It is half the
# cost of two touching entries of a square grid, so any number of colors is given up to avoid that.
_WORTH_OF_COLORS = 2.0


class Grounds(enum.Enum):
    """Why entries of one color are believed to be weakly coupled."""

    # The input's axes were taken for a grid. Nothing says that the matrix follows them.
    GUESS = enum.auto()
    # They lie far apart in a pattern, such as that of a matrix whose inverse is probed.
    PATTERN = enum.auto()
    # The pattern holds every nonzero of the matrix, and none joins two entries of one color.
    PROOF = enum.auto()


class Schedule(NamedTuple):
    """How a round divides its products: one for each of `colors` colors, and `repeats` more.

    Probe j has color j mod `colors`, so the last `repeats` probes revisit the first colors with
    independent random signs.
    """

    colors: int
    repeats: int
    grounds: Grounds
    # Into how many of this round's colors each color of the coloring is split, at random.
    parts: int = 1

    @classmethod
    def within(
        cls,
        m: int,
        like: PyTree,
        pattern: Pattern | None,
        *,
        even: bool = False,
        is_whole_pattern: bool = False,
    ) -> "Schedule":
        """Divides `m` products, with `even` numbers of colors and repeats if that is asked for.

        `is_whole_pattern` says that the probed matrix is zero outside `pattern`.
        """
        counts = _color_counts(m, trees.size(like), even)
        if even:
            m -= m % 2
        if pattern is None:
            count = _best_for_hidden_grids(counts, like, m)
            return cls(count, m - count, Grounds.GUESS)
        count = counts[0]
        if is_whole_pattern and separates_neighbors(pattern, count):
            return cls(count, m - count, Grounds.PROOF)
        return cls(count, m - count, Grounds.PATTERN)

    @property
    def size(self) -> int:
        return self.colors + self.repeats

    @property
    def colors_for_each_repeat(self) -> float:
        return self.colors / max(self.repeats, 1)

    def split(self, parts: int) -> "Schedule":
        """The round that is `parts` times as large, on the same coloring."""
        return Schedule(self.colors * parts, self.repeats * parts, self.grounds, parts)

    def paired(self) -> "Schedule":
        """The round whose probe c is the sum of this one's probes 2c and 2c + 1."""
        grounds = self.grounds
        if grounds is Grounds.PROOF:
            # Neighbors may have the two colors that are joined.
            grounds = Grounds.PATTERN
        return Schedule(self.colors // 2, self.repeats // 2, grounds)

    def draw_colors(self, colorings: Colorings, like: PyTree, key: jax.Array) -> PyTree:
        """Each entry's color in the round that has this `key`.

        The colors are shifted cyclically at random, so that each is equally likely to be repeated.
        """
        word = jax.random.bits(key, dtype=jnp.uint32)
        shift = (word % self.colors).astype(jnp.int32)
        choice = ((word >> 1) // self.colors).astype(jnp.int32)
        count = self.colors // self.parts
        leaves, treedef = trees.flatten(colorings.choose(like, count, choice))

        drawn = []
        for number, colors in enumerate(leaves):
            if self.parts > 1:
                leaf_key = jax.random.fold_in(key, number)
                part = jax.random.randint(leaf_key, colors.shape, 0, self.parts, jnp.int32)
                colors = colors + count * trees.conform(part, colors)
            colors = (colors + shift) % self.colors
            if self.colors % 2 == 0:
                # `paired` joins 2c and 2c + 1, so those go to colors half a cycle apart.
                half = self.colors // 2
                colors = 2 * (colors % half) + colors // half
            drawn.append(colors)
        return treedef.unflatten(drawn)

    def probe(self, signs: PyTree, colors: PyTree, number: Any) -> PyTree:
        """The round's probe with this number, from random `signs` on all entries."""
        return on_color(signs, colors, number % self.colors)


def on_color(signs: PyTree, colors: PyTree, color: Any) -> PyTree:
    """`signs` on the entries of one color, and zero elsewhere."""

    def mask(leaf: jax.Array, leaf_colors: jax.Array) -> jax.Array:
        return jnp.where(leaf_colors.astype(jnp.int32) == color, leaf, 0)

    return jax.tree.map(mask, signs, colors)


def _color_counts(m: int, num_entries: int, even: bool) -> list[int]:
    """The numbers of colors that leave enough repeats, the largest first."""
    # r repeats cover r·n / (m − r) entries.
    covering = min(m * _WANTED_ENTRIES // (num_entries + _WANTED_ENTRIES), m // 4)
    if even:
        m -= m % 2
        least_pairs = max(m // (2 * _PRODUCTS_FOR_EACH_PAIRED_REPEAT), covering // 2, 1)
        return list(range(m - 2 * least_pairs, (m - 1) // 2, -2))
    if m == 1:
        return [1]
    least_repeats = max(m // _PRODUCTS_FOR_EACH_REPEAT, covering, 1)
    return list(range(m - least_repeats, (m - 1) // 2, -1))


def _best_for_hidden_grids(counts: list[int], like: PyTree, m: int) -> int:
    """A vector may be a flattened grid, so colors are given up to keep its neighbors apart.

    That is usually a few. For some lengths it is as many as half, and they become repeats.
    """
    lengths = [leaf.size for leaf in jax.tree.leaves(like) if leaf.ndim == 1]

    def cost(count: int) -> float:
        conflicts = sum(hidden_conflicts(length, count) for length in lengths)
        return conflicts - _WORTH_OF_COLORS * count / m

    return min(counts, key=cost)
