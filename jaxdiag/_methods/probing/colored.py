"""Stochastic probing, shared by `Probing` (on A) and `RowNorms` (on a factor F of A).

With g_c Rademacher on the entries of color c and zero elsewhere, one round gives the unbiased
sample Σ_c g_c ⊙ A g_c, or Σ_c |F g_c|². Probing is due to Tang and Saad (2012).

With the user's colors, whole rounds are averaged, and their spread gives the standard errors. With
automatic colors the budget goes into one round, and `error_bars.py` finds them.

https://doi.org/10.1002/nla.779
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.probing import error_bars
from jaxdiag._methods.probing.color_sums import ColorSums, plain_term
from jaxdiag._methods.probing.reduced_error_bars import summarize_reduction
from jaxdiag._methods.probing.schedule import Schedule, on_color
from jaxdiag._methods.protocol import (
    Algorithm,
    Averaging,
    Method,
    Request,
    Rounds,
    products_at_once,
    round_size,
)
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sparsity.coloring import Colorings
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._statistics.summary import Summary, summarize_samples


@dataclasses.dataclass(frozen=True)
class Colored(Averaging):
    """Averages whole rounds, each with one product for each color.

    If neither the colors nor their number is given, `with_colors` returns `AutomaticColors` or
    `Exact` instead.
    """

    colors: PyTree = None
    num_colors: int | None = dataclasses.field(default=None, metadata={"static": True})

    # Whether the products are with a factor F, so that a term is |Fg|² rather than g ⊙ Ag.
    squares: ClassVar[bool] = False
    reads_pattern: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.num_colors is not None:
            checks.count(self.num_colors, "num_colors")
            return
        if self.colors is None:
            return
        if trees.is_traced(self.colors):
            raise TypeError(
                "`colors` is traced, so the number of colors is unknown. Pass `num_colors`, or "
                "make the method outside jit and pass it in as an argument."
            )
        leaves = [_integers(leaf) for leaf in jax.tree.leaves(self.colors)]
        largest = max((int(np.asarray(leaf).max(initial=0)) for leaf in leaves), default=0)
        object.__setattr__(self, "num_colors", largest + 1)

    @property
    def cost(self) -> int:
        return self.num_colors or 1

    def check_colors(self, like: PyTree, what: str) -> None:
        if self.colors is None:
            return
        difference = mismatch(like, self.colors)
        if difference is not None:
            raise ValueError(
                f"`colors` does not match {what}: it has {difference}. "
                f"Give every entry of {what} one color."
            )
        for leaf in map(_integers, jax.tree.leaves(self.colors)):
            checks.entries(leaf, "colors", 0, self.cost)

    def on_columns(self, columns: slice) -> Method:
        if self.squares:
            raise ValueError(
                "`offset` was given with RowNorms, whose squares give the main diagonal alone. "
                "Use Hutchinson, Probing, XDiag or Auto."
            )
        return dataclasses.replace(self, colors=trees.take(self.colors, columns))

    def with_colors(
        self,
        like: PyTree,
        pattern: Pattern | None,
        request: Request,
        relative_error: float = 0.0,
        *,
        is_whole_pattern: bool = False,
    ) -> Algorithm:
        """What to run. Any colors that are missing come from `pattern`, or from a grid.

        `relative_error` is that of the products. `is_whole_pattern` says that the probed matrix is
        zero outside `pattern`.
        """
        if self.colors is not None:
            return self
        if self.num_colors is not None:
            colors = Colorings.of(pattern, like, self.num_colors).choose(like, self.num_colors)
            return dataclasses.replace(self, colors=colors)

        if trees.size(like) <= products_at_once(request):
            return Exact(self.squares)
        size = round_size(request)
        schedule = Schedule.within(size, like, pattern, is_whole_pattern=is_whole_pattern)
        colorings = Colorings.of(pattern, like, schedule.colors)
        return AutomaticColors(size, colorings, schedule, self.squares, relative_error)

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return self.loop(sampler).mean(lambda k: self.sample(sampler, k), m // self.cost)

    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        def one_color(color: jax.Array) -> PyTree:
            probe = on_color(sampler.probe(index), self.colors, color)
            return plain_term(probe, sampler.matvec(probe), self.squares).value.tree

        return self._nan_if_uncolored(sampler.sum(one_color, self.cost, disjoint=not self.squares))

    def loop(self, sampler: Sampler) -> Loop:
        """The loop over rounds. Chunks and devices go to the colors within a round first."""
        if sampler.mesh is not None:
            return sampler.local(lambda _: 1)
        return sampler.local(lambda chunk_size: max(chunk_size // self.cost, 1))

    def _nan_if_uncolored(self, sample: PyTree) -> PyTree:
        """Traced colors could not be checked earlier. One out of range is never probed."""
        in_range = jax.tree.map(lambda x: (x >= 0) & (x <= self.cost - 1), self.colors)
        if self.squares:
            # A column of the factor that is left out spoils every row.
            return trees.nan_unless(trees.all_true(in_range), sample)
        return jax.tree.map(lambda is_probed, x: jnp.where(is_probed, x, jnp.nan), in_range, sample)

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        # Rounds may agree by chance, so their agreement is no proof that the colors are exact.
        stderr = error_bars.at_least_rounding(Vector(stderr), Vector(diag)).tree
        summary = summarize_samples(diag, stderr, count * self.cost, count, self.probes)
        # A coupled pair of one color stays hidden for as long as its signs agree.
        return summary._replace(hidden_chance=summary.blind_chance)

    def of_entries(self, summary: Summary) -> Summary:
        summary = summary._replace(is_colored=True, is_nonnegative=self.squares)
        # The 2-norm shows no error only if the signs agree in every direction that it spreads over.
        return summary._replace(blind_chance=jnp.exp2(-summary.norm_dof))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutomaticColors(Rounds):
    """Probing with one product for each color, and a few repeats for error bars.

    The terms are added up as they come, so it holds only a few vectors.
    """

    colorings: Colorings
    schedule: Schedule = dataclasses.field(metadata={"static": True})
    squares: bool = dataclasses.field(metadata={"static": True})
    # That of the products, where the operator only approximates its matrix.
    relative_error: float = dataclasses.field(metadata={"static": True})

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        schedule, reduction = self.schedule, sampler.reduction
        colors = schedule.draw_colors(self.colorings, sampler.like, sampler.spare_key(first))

        def contribution(number: jax.Array) -> ColorSums:
            probe = schedule.probe(sampler.probe(first + number), colors, number)
            term = plain_term(probe, sampler.matvec(probe), self.squares)
            return ColorSums.of_probe(schedule, number, term, reduction)

        sums = sampler.sum(contribution, schedule.size)
        sampling = error_bars.sampling_errors(sums, schedule, self.squares)
        if self.squares:
            sampling = error_bars.with_shared_error(sampling, sums, schedule, self.squares)
        inexactness = self.relative_error * sums.magnitude
        summary = error_bars.summarize_round(sums, sampling, inexactness, schedule, self.squares)
        if reduction is None:
            return summary
        return summarize_reduction(reduction, summary, sums, schedule, self.relative_error)


def _integers(leaf: Any) -> Any:
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.integer):
        raise TypeError(
            f"`colors` holds {checks.describe(leaf)}. Pass integers, such as jd.coloring(pattern)."
        )
    return leaf
