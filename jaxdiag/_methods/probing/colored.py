"""Stochastic probing, shared by `Probing` (on A) and `RowNorms` (on a factor F of A).

With g_c Rademacher on the entries of color c and zero elsewhere, one round gives the unbiased
sample Σ_c g_c ⊙ A g_c, or Σ_c |F g_c|². Probing is due to Tang and Saad (2012).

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
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.probing import colored_probes
from jaxdiag._methods.probing.colored_probes import Accumulator, Schedule
from jaxdiag._methods.protocol import Algorithm, Averaging, Method, Request, Rounds, round_size
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._sparsity.coloring import Colors, colors_for
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._statistics.summary import Summary, summarize_samples


@dataclasses.dataclass(frozen=True)
class Colored(Averaging):
    """Averages whole rounds, each with one product for each color.

    If neither the colors nor their number is given, `with_colors` returns `OwnColors` or `Exact`
    instead.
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
        if (difference := mismatch(like, self.colors)) is not None:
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
        self, like: PyTree, pattern: Pattern | None, request: Request, bias: float = 0.0
    ) -> Algorithm:
        if self.colors is not None:
            return self
        if self.num_colors is not None:
            colors = colors_for(pattern, like, self.num_colors).arrays(like, self.num_colors)
            return dataclasses.replace(self, colors=colors)
        size = round_size(request)
        if trees.size(like) <= (size if request.has_tolerance else request.budget):
            return Exact(self.squares)
        schedule = Schedule.within(size, like, pattern)
        return OwnColors(
            size, colors_for(pattern, like, schedule.colors), schedule, self.squares, bias
        )

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return self.loop(sampler).mean(lambda k: self.sample(sampler, k), m // self.cost)

    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        def one_color(color: jax.Array) -> PyTree:
            probe = colored_probes.masked(sampler.probe(index), self.colors, color)
            return colored_probes.term(probe, sampler.matvec(probe), self.squares)

        return self._nan_if_uncolored(sampler.sum(one_color, self.cost, disjoint=not self.squares))

    def loop(self, sampler: Sampler) -> Loop:
        """The loop over rounds. Chunks and devices go to the colors within a round first."""
        return sampler.local(lambda size: 1 if sampler.mesh else max(size // self.cost, 1))

    def _nan_if_uncolored(self, sample: PyTree) -> PyTree:
        fits = jax.tree.map(lambda colors: (colors >= 0) & (colors <= self.cost - 1), self.colors)
        if self.squares:
            return trees.nan_unless(trees.all_true(fits), sample)
        return jax.tree.map(lambda fits, leaf: jnp.where(fits, leaf, jnp.nan), fits, sample)

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        return summarize_samples(diag, stderr, count * self.cost, count, self.probes)

    def of_entries(self, summary: Summary) -> Summary:
        # There are few rounds, so each entry's variance is poorly known. The more entries the error
        # is spread over, the more degrees of freedom their pooled variance is credited with.
        summary = summary._replace(is_colored=True, is_nonnegative=self.squares)
        return summary._replace(blind_chance=jnp.exp2(-summary.norm_dof))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnColors(Rounds):
    """Probing with automatic colors: one product for each, and a few repeats for error bars."""

    colors: Colors
    schedule: Schedule = dataclasses.field(metadata={"static": True})
    squares: bool = dataclasses.field(metadata={"static": True})
    bias: float = dataclasses.field(metadata={"static": True})

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        schedule = self.schedule
        colors = self.colors.arrays(sampler.like, schedule.colors)
        colors = schedule.shuffled(colors, schedule.colors, sampler.spare_key(first))

        def contribution(number: jax.Array) -> Accumulator:
            probe = schedule.mask(sampler.probe(first + number), colors, number)
            y = sampler.matvec(probe)
            terms = colored_probes.term(probe, y, self.squares)
            return Accumulator.of(
                schedule,
                number,
                terms,
                terms if self.squares else jax.tree.map(jnp.abs, y),
                sampler.reduction,
            )

        total = sampler.sum(contribution, self.size)
        return total.summary(schedule, self.bias, sampler.reduction, self.squares)


def _integers(leaf: Any) -> Any:
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.integer):
        raise TypeError(
            f"`colors` holds {checks.describe(leaf)}. Pass integers, such as jd.coloring(pattern)."
        )
    return leaf
