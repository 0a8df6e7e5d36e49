"""One round of stochastic probing, with standard errors from probing a few colors twice.

The probe g_c is Rademacher on the entries of color c and zero elsewhere. A round estimates diag(A)
by Σ_c g_c ⊙ A g_c, or diag(F Fᴴ) by Σ_c |F g_c|². Probing is due to Tang and Saad (2012); the error
estimate is jaxdiag's own.

Two full rounds would give a sample variance, but would halve the number of colors and so increase
the error greatly. Instead only a few colors are repeated. The differences between their two results
give the overall size of the error. It is then apportioned to the entries by how strongly each is
coupled to distant colors.

https://doi.org/10.1002/nla.779
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree, quotient
from jaxdiag._sparsity.lattices import hidden_conflicts
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize
from jaxdiag._tracing.program import Program

_PRODUCTS_FOR_EACH_REPEAT = 20
_PRODUCTS_FOR_EACH_PAIR = 16
# Enough colors are repeated to cover this many entries, using at most a quarter of the products.
_WANTED_ENTRIES = 64
# The apportioning of the error is only a model, so the degrees of freedom claimed are capped.
_MOST_DOF = 10.0
_MOST_ERROR_DOF = 4.0
_FEW_ENTRIES = 3.0
# Giving up all the colors would be as bad as this much of `hidden_conflicts`.
_WORTH_OF_COLORS = 2.0
# The flatness of squared Gaussian noise. A matrix can be flat and yet be probed well, so the
# variance that flatness implies raises a measured one at most `_MOST_RAISED` times.
_FLAT = 0.45
_MOST_RAISED = 25
# The least weight of the modeled variance in that of a reduction. Without it, a few differences
# that vanish by chance would make the result look exact.
_LEAST_MODELED = 0.02


class Schedule(NamedTuple):
    """How a round divides its products: one for each of `colors` colors, and `repeats` more.

    Probe j has color j mod `colors`, so the last `repeats` probes revisit the first colors with
    independent random signs.
    """

    colors: int
    repeats: int

    @classmethod
    def within(
        cls, m: int, like: PyTree, pattern: Pattern | None, *, even: bool = False
    ) -> "Schedule":
        """Divides `m` products, with an `even` number of colors if that is asked for.

        Without a pattern, a vector may be a flattened grid. A few colors are then given up, if that
        keeps the grid's neighbors apart.
        """
        wanted = min(m * _WANTED_ENTRIES // (trees.size(like) + _WANTED_ENTRIES), m // 4)
        if even:
            m, least = m // 2 * 2, 2 * max(m // (2 * _PRODUCTS_FOR_EACH_PAIR), wanted // 2, 1)
            counts = list(range(m - least, (m - 1) // 2, -2))
        else:
            least = max(m // _PRODUCTS_FOR_EACH_REPEAT, wanted, 1)
            counts = list(range(m - least, (m - 1) // 2, -1)) or [m - m // 2]
        lengths = [] if pattern else [x.size for x in jax.tree.leaves(like) if x.ndim == 1]

        def cost(count: int) -> float:
            return sum(hidden_conflicts(n, count) for n in lengths) - _WORTH_OF_COLORS * count / m

        count = min(counts, key=cost)
        return cls(count, m - count)

    @property
    def size(self) -> int:
        return self.colors + self.repeats

    def times(self, parts: int) -> "Schedule":
        return Schedule(self.colors * parts, self.repeats * parts)

    def shuffled(self, colors: PyTree, count: int, key: jax.Array) -> PyTree:
        """Turns `count` colors into this round's, which are as many or a multiple of that.

        They are shifted cyclically at random, so that each is equally likely to be repeated. If
        their number is even, colors half a cycle apart become the neighbors 2c and 2c + 1.
        """
        leaves, treedef = trees.flatten(colors)
        shift = (jax.random.bits(key, dtype=jnp.uint32) % self.colors).astype(jnp.int32)

        def shuffle(number: int, own: jax.Array) -> jax.Array:
            if self.colors > count:
                part = jax.random.randint(
                    jax.random.fold_in(key, number), own.shape, 0, self.colors // count, jnp.int32
                )
                own = own + count * trees.conform(part, own)
            own, half = (own + shift) % self.colors, self.colors // 2
            return own if self.colors % 2 else 2 * (own % half) + own // half

        return treedef.unflatten(shuffle(*item) for item in enumerate(leaves))

    def mask(self, omega: PyTree, colors: PyTree, number: Any) -> PyTree:
        return masked(omega, colors, number % self.colors)


def masked(omega: PyTree, colors: PyTree, color: Any) -> PyTree:
    return jax.tree.map(
        lambda g, own: jnp.where(own.astype(jnp.int32) == color, g, 0), omega, colors
    )


def term(probe: PyTree, y: PyTree, squares: bool) -> PyTree:
    """One probe's term: g ⊙ y for y = Ag, or with `squares`, |y|² for y = Fg."""
    return jax.tree.map(trees.abs_squared, y) if squares else trees.conj_multiply(probe, y)


class Accumulator(NamedTuple):
    """Sums over a round's probes."""

    diag: PyTree
    gap: PyTree  # for the repeated colors, the first term minus the second
    size: PyTree  # the magnitudes |Ag| or |Fg|², against which the error is measured
    roots: PyTree  # their fourth roots, which give weight to the many small magnitudes
    # With a reduction: the reduced gap of each repeated color, as a stack.
    reduced_gaps: PyTree
    # With a reduction: the magnitudes of the reduced terms, and their square roots.
    reduced_sizes: tuple[PyTree, PyTree] | None

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        number: jax.Array,
        terms: PyTree,
        sizes: PyTree,
        reduction: Program | None,
    ) -> "Accumulator":
        """The contribution of probe `number`. `sizes` has the same units as `terms`."""
        is_first, is_second = number < schedule.repeats, number >= schedule.colors
        weight = jnp.where(is_first | is_second, 0.5, 1.0)
        side = jnp.where(is_first, 1.0, jnp.where(is_second, -1.0, 0.0))
        roots = jax.tree.map(lambda size: jnp.sqrt(jnp.sqrt(size)), jax.lax.stop_gradient(sizes))
        gaps = reduced_sizes = None
        if reduction:
            reduced = jax.lax.stop_gradient(reductions.apply(reduction, terms))
            slots = jnp.where(jnp.arange(schedule.repeats) == number % schedule.colors, side, 0)
            gaps = stacks.weigh(stacks.repeat(reduced, schedule.repeats), slots)
            size = jax.tree.map(jnp.abs, reduced)
            reduced_sizes = trees.multiply((size, jax.tree.map(jnp.sqrt, size)), weight)
        sums = map(trees.multiply, (terms, terms, sizes, roots), (weight, side, weight, weight))
        return cls._make((*sums, gaps, reduced_sizes))

    def summary(
        self, schedule: Schedule, bias: float, reduction: Program | None, squares: bool
    ) -> Summary:
        entries = self.of_entries(schedule, squares, bias)
        return self.reduced(entries, schedule, bias, reduction) if reduction else entries

    def reduced(
        self, summary: Summary, schedule: Schedule, bias: float, reduction: Program
    ) -> Summary:
        """From the `summary` of the entries to that of their reduction."""
        assert self.reduced_sizes is not None
        gaps = reductions.lengths(self.reduced_gaps)
        measured = trees.multiply(gaps, ((schedule.colors / schedule.repeats - 0.5) / 2) ** 0.5)
        modeled = reductions.if_independent(reduction, summary.stderr)
        shift = jax.tree.map(lambda x: bias * jnp.abs(x), reductions.apply(reduction, self.size))

        # The measured error includes correlations between entries, but misses a sum that involves
        # none of the repeated colors. The modeled error covers every sum, but assumes independent
        # entries.
        def blend(
            measured: jax.Array, modeled: jax.Array, size: jax.Array, root: jax.Array
        ) -> jax.Array:
            # The effective fraction of the colors that contribute to this sum.
            share = (root**2 * trees.reciprocal(size) / schedule.colors).clip(0, 1 - _LEAST_MODELED)
            # The squared weights add up to more than 1, because the model omits correlations.
            return jnp.hypot(share**0.25 * measured, jnp.sqrt(1 - share) * modeled)

        stderr = jax.tree.map(blend, measured, modeled, *self.reduced_sizes)
        summary = summary._replace(variance_dof=jnp.float32(schedule.repeats))
        return reductions.of_entries(reduction, summary, jax.tree.map(jnp.hypot, stderr, shift))

    def of_entries(self, schedule: Schedule, squares: Any, bias: float) -> Summary:
        gap, size, roots = jax.lax.stop_gradient((self.gap, self.size, self.roots))
        entries = max(trees.size(size), 1)

        # The ratio of a power mean of the magnitudes to their mean. It is 1 if all colors
        # contribute equally to an entry, and far less if only the nearby ones do.
        flatness = jax.tree.map(
            lambda r, s: quotient(r / schedule.colors, (s / schedule.colors) ** 0.25) ** 4,
            roots,
            size,
        )
        shares = trees.divide(flatness, jnp.maximum(trees.total(flatness) / entries, 1e-30))
        seen = jax.tree.map(lambda g, s: quotient(jnp.abs(g), s) ** 2 / 2, gap, size)
        total, fourth_powers = trees.total(seen), trees.total(jax.tree.map(jnp.square, seen))
        sampled = schedule.colors / max(schedule.repeats, 1)
        # Half of the variance is spread evenly, as a hedge against errors in `shares`.
        variance = total * sampled / entries / 2

        # If one eigenvalue dominates, all squares share one relative error, which shows as gaps of
        # one sign. The repeats are only a few samples of that error, and may be small by chance.
        # But all colors then contribute alike, so the variance is known.
        signed = trees.total(jax.tree.map(lambda g, s: quotient(g.real, s), gap, size))
        shared = jnp.where(squares, quotient(signed**2, 2 * entries * total), 0)

        def stderr_of(share: jax.Array, flatness: jax.Array, size: jax.Array) -> jax.Array:
            measured = variance.astype(size.dtype) * (1 + share)
            known = 2 / schedule.colors * jnp.minimum(flatness / _FLAT, 1) ** 2
            most = (1 + _MOST_RAISED * shared.astype(size.dtype) ** 2) * measured
            return jnp.sqrt(known.clip(measured, most) + bias**2) * size

        stderr = jax.tree.map(stderr_of, shares, flatness, size)
        count = quotient(total**2, fourth_powers)
        summary = summarize(self.diag, stderr, schedule.size, variance_dof=1)
        error_dof = jnp.minimum(summary.error_dof, _MOST_ERROR_DOF)
        # If the gaps are concentrated in very few entries, the colors that were not repeated may
        # hide larger errors. An allowance for those is made.
        unseen = jnp.where(
            count < _FEW_ENTRIES, trees.norm(size) * (_FEW_ENTRIES * sampled / entries) ** 0.5, 0
        )
        return summary._replace(
            error_dof=error_dof,
            variance_dof=count.clip(1, _MOST_DOF).astype(jnp.float32),
            unseen_error=unseen.astype(summary.rounding.dtype),
            is_colored=True,
            is_nonnegative=squares,
        )
