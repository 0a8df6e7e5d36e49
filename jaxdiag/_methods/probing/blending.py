"""Blends several estimates from the same colored probes, entry by entry.

    d = Σₖ wₖ dₖ / Σₖ wₖ,    wₖ = σₖ⁻³

The standard errors σₖ come from the repeated colors, as in `colored_probes.py`. They also hold the
error that deflation amplifies from inexact products, so a steep spectrum falls back on the plain
estimate in the entries where it must.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.probing import colored_probes
from jaxdiag._methods.probing.colored_probes import Accumulator, Schedule
from jaxdiag._methods.probing.terms import Term, Terms
from jaxdiag._sampling.loop import Loop
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import backends

# 2 would be inverse-variance weighting. The errors are positively correlated, so the best estimate
# deserves more than that.
_SHARPNESS = 3
# In units of the entries' standard errors: the bias of a biased estimate, and the bias that comes
# of taking the weights from the data. These are about the most that the benchmarks show.
_BIAS, _BIAS_OF_WEIGHTS = 0.5, 0.1
# The fraction of the bias that has one sign in all entries, and so survives in their sum.
_COMMON_BIAS = 0.4
# The asymmetry of the products overstates their noise, by five to ten times on the benchmarks.
_NOISE_SHARE = 0.5
# The terms are formed in so many chunks, each of which takes a pass over the products.
_CHUNKS = 8
_SUMS_BY_ENTRY = "diag", "gap", "size", "roots"


def plain_terms(omega: Stack, y: Stack, squares: bool = False) -> Terms:
    """g ⊙ y for y = Ag, or with `squares`, |y|² for y = Fg."""

    def term(number: jax.Array) -> Term:
        g, product = trees.take((omega, y), number)
        value = colored_probes.term(g, product, squares)
        return Term(value, value if squares else jax.tree.map(jnp.abs, product), trees.zeros(value))

    return Terms(term, squares=squares)


class Blender(NamedTuple):
    """Turns the terms of one round into estimates with error bars."""

    schedule: Schedule
    reduction: Program | None
    # Factors for the entries of the diagonal, and the relative error of the matrix itself.
    weights: PyTree = None
    bias: float = 0.0

    def blend(self, plain: Terms, *deflated: Terms) -> list[Summary]:
        """The blend, followed by each estimate that is unbiased on its own."""
        candidates = plain, *deflated
        totals = self._accumulate(candidates)
        own = [
            total.of_entries(self.schedule, terms.squares, self.bias)
            for total, terms in zip(totals, candidates, strict=True)
        ]
        # The noise is spread over the entries as the norms of the factor's rows are.
        norms = lax.stop_gradient(self._unweighted_root(totals[0].size))
        noises = [self._weighted(_spread(terms.noise, norms)) for terms in candidates]
        errors = (jax.tree.map(jnp.hypot, x.stderr, y) for x, y in zip(own, noises, strict=True))
        shares = _shares(*lax.stop_gradient(list(errors)))

        def mix(*parts: PyTree) -> PyTree:
            return functools.reduce(trees.add, map(_times_share, shares, parts))

        total = totals[0]._replace(
            **{name: mix(*(getattr(x, name) for x in totals)) for name in _SUMS_BY_ENTRY}
        )
        # Corrections can push a tiny entry below zero, where the plain squares cannot be.
        diag = jax.tree.map(
            lambda x, y: jnp.where(plain.squares & (x.real < 0), y, x), total.diag, totals[0].diag
        )
        result = total._replace(diag=diag).of_entries(self.schedule, plain.squares, self.bias)
        biased = [share for share, x in zip(shares, candidates, strict=True) if x.is_biased]
        ratio = jnp.hypot(
            _BIAS_OF_WEIGHTS, _BIAS * jnp.sqrt(trees.total(biased) / trees.size(diag))
        )
        bias, result = trees.multiply(result.stderr, ratio), result.with_error(mix(*noises))
        if self.reduction:
            reduce = functools.partial(reductions.apply, self.reduction)
            gaps = jax.vmap(lambda *x: reduce(mix(*x)))(*map(self._gaps, candidates))
            total = total._replace(reduced_gaps=lax.stop_gradient(gaps))
            bias = trees.multiply(jax.tree.map(jnp.abs, reduce(bias)), _COMMON_BIAS)

        blended = self._reduced(total, result).with_bias(bias)
        unbiased = (
            self._reduced(total, summary.with_error(noise))
            for total, summary, noise, terms in zip(totals, own, noises, candidates, strict=True)
            if not terms.is_biased
        )
        return [blended, *unbiased]

    def _accumulate(self, candidates: Sequence[Terms]) -> list[Accumulator]:
        count = self.schedule.size

        def contribution(terms: Terms, number: jax.Array) -> Accumulator:
            value, size, known = map(self._weighted, terms.of_probe(jnp.minimum(number, count - 1)))
            own = Accumulator.of(self.schedule, number, value, size, self.reduction)
            own = own._replace(
                diag=trees.add(own.diag, known), gap=trees.multiply(own.gap, terms.hidden)
            )
            return trees.multiply(own, number < count)

        chunk = -(-count // _CHUNKS)
        loop = Loop(backends.plain(chunk))
        return loop.sum(
            lambda k: [contribution(x, k) for x in candidates], -(-count // chunk) * chunk
        )

    def _gaps(self, terms: Terms) -> Stack:
        """For each repeated color, its first term minus its second."""

        def gap(number: jax.Array) -> PyTree:
            first, second = (terms.of_probe(number + k).value for k in (0, self.schedule.colors))
            return self._weighted(trees.multiply(trees.subtract(first, second), terms.hidden))

        return jax.vmap(gap)(jnp.arange(self.schedule.repeats))

    def _unweighted_root(self, size: PyTree) -> PyTree:
        if self.weights is not None:
            size = trees.times(jax.tree.map(lambda w: trees.reciprocal(w.real), self.weights), size)
        return jax.tree.map(jnp.sqrt, size)

    def _reduced(self, total: Accumulator, entries: Summary) -> Summary:
        if self.reduction is None:
            return entries
        return total.reduced(entries, self.schedule, self.bias, self.reduction)

    def _weighted(self, tree: PyTree) -> PyTree:
        if self.weights is None:
            return tree
        return trees.times(jax.tree.map(jnp.real, self.weights), tree)


def blend_scalars(estimates: Sequence[Summary]) -> jax.Array:
    shares = _shares(*(lax.stop_gradient(x.error) for x in estimates))
    return sum(map(_times_share, shares, (x.diag for x in estimates)))


def _spread(noise: jax.Array, norms: PyTree) -> PyTree:
    level = _NOISE_SHARE * noise * trees.reciprocal(trees.total(norms) / trees.size(norms))
    return jax.tree.map(
        lambda x: jnp.where(noise < jnp.inf, x, jnp.inf), trees.multiply(norms, level)
    )


def _shares(*errors: PyTree) -> list[PyTree]:
    """Weights that add up to 1. The first estimate takes all where no other has a finite error."""

    def of_leaf(plain: jax.Array, *others: jax.Array) -> jax.Array:
        # The ratios are capped, so that an error of 0 does not give 0/0 or ∞/∞.
        ratios = [jnp.nan_to_num(plain / x).clip(max=1e10) ** _SHARPNESS for x in others]
        return jnp.stack([jnp.ones_like(plain), *ratios]) / jnp.expand_dims(1 + sum(ratios), 0)

    stacked = jax.tree.map(of_leaf, *errors)
    return [trees.take(stacked, k) for k in range(len(errors))]


def _times_share(share: PyTree, part: PyTree) -> PyTree:
    """An estimate with no share adds nothing, even if it is NaN."""
    return trees.map_promoted(lambda w, x: w * jnp.where(w == 0, 0, x), share, part)
