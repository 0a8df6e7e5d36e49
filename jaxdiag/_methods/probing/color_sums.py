"""A colored estimate is a sum with one term for each color. These are the terms and their sums.

    diag(A) ≈ Σ_c g_c ⊙ A g_c,    or    diag(F Fᴴ) ≈ Σ_c |F g_c|²

A repeated color gives the mean of its two terms. Beside the estimate, a round adds up all that
`error_bars.py` needs, so no term is stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Flag
from jaxdiag._tracing.program import Program


class Term(NamedTuple):
    """What one probe contributes to each entry."""

    value: Vector
    # |Ag| or |Fg|², for what is left of A or F after any deflation. It has the units of `value`,
    # and shows how strongly each entry is coupled to the probe's color.
    magnitude: Vector
    # A share of a low-rank part's diagonal. Unlike `value`, a repeated color does not halve it.
    low_rank: Vector | None = None


def plain_term(probe: PyTree, product: PyTree, squares: bool) -> Term:
    """g ⊙ y for the product y = Ag, or with `squares`, |y|² for y = Fg."""
    y = Vector(product)
    if squares:
        return Term(value=y.abs_squared(), magnitude=y.abs_squared())
    return Term(value=Vector(trees.conj_multiply(probe, product)), magnitude=abs(y))


class ColoredEstimator(NamedTuple):
    """One way to turn a round's stored products into terms."""

    # From a probe's number.
    term: Callable[[jax.Array], Term]
    # Whether a term's magnitude is |Fg|², with a root F, rather than |Ag|.
    squares: Flag = False
    # Whether the products passed the checks that it rests on. If not, its terms may be NaN.
    is_valid: Flag = True
    # The error in a mean entry that comes of inexact products, where deflation amplifies that.
    amplified_noise: jax.Array | None = None
    is_biased: bool = False
    # The ratio of its error to the part that repeating a color shows.
    hidden_factor: float = 1.0


class ReducedSums(NamedTuple):
    """The sums of `ColorSums` for a reduction of each term."""

    # A stack, with the gap of each repeated color.
    gaps: Vector
    # The magnitudes of the reduced terms, and their square roots.
    magnitude: Vector
    square_roots: Vector


class ColorSums(NamedTuple):
    """Sums over a round's probes. Only `diag` has a derivative."""

    diag: Vector
    # Over the repeated colors: the first term minus the second.
    gap: Vector
    # Each entry's total of `Term.magnitude`.
    magnitude: Vector
    # The total of their fourth roots, which gives weight to the many small ones of distant colors.
    fourth_roots: Vector
    # For each probe, the sum of its term over all entries.
    probe_totals: jax.Array
    reduced: ReducedSums | None

    @classmethod
    def of_probe(
        cls, schedule: Schedule, number: jax.Array, term: Term, reduction: Program | None
    ) -> "ColorSums":
        """What the probe with this number adds to the sums."""
        is_first_of_two = number < schedule.repeats
        is_second_of_two = number >= schedule.colors
        weight = jnp.where(is_first_of_two | is_second_of_two, 0.5, 1.0)
        sign = jnp.where(is_first_of_two, 1.0, jnp.where(is_second_of_two, -1.0, 0.0))

        diag = weight * term.value
        if term.low_rank is not None:
            diag = diag + term.low_rank

        value, magnitude = lax.stop_gradient((term.value, term.magnitude))
        reduced = None
        if reduction is not None:
            reduced_value = reductions.apply(reduction, value.tree)
            signs = jnp.where(jnp.arange(schedule.repeats) == number % schedule.colors, sign, 0)
            gaps = stacks.weigh(stacks.repeat(reduced_value, schedule.repeats), signs)
            reduced_magnitude = abs(Vector(reduced_value))
            reduced = ReducedSums(
                Vector(gaps), weight * reduced_magnitude, weight * reduced_magnitude.map(jnp.sqrt)
            )
        return cls(
            diag=diag,
            gap=sign * value,
            magnitude=weight * magnitude,
            fourth_roots=weight * magnitude.map(jnp.sqrt).map(jnp.sqrt),
            probe_totals=jnp.where(jnp.arange(schedule.size) == number, trees.total(value), 0),
            reduced=reduced,
        )
