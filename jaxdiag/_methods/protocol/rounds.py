"""Methods whose every round gives a whole estimate, with error bars of its own."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import folds, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol.method import Method, Refinement, Request
from jaxdiag._sampling.products import Draw, Products
from jaxdiag._sampling.summary import Summary, Trait, has, unknown, weighted_mean
from jaxdiag.operators._operator import Operator

# Beyond these, further products go to further rounds. On the way to a tolerance, a round is also
# the least that is spent.
_LARGEST_ROUND = 256
_LARGEST_OPEN_ROUND = 64


def round_size(request: Request) -> int:
    rounds = -(-request.budget // (_LARGEST_OPEN_ROUND if request.is_open else _LARGEST_ROUND))
    return request.budget // rounds


class _Pool(NamedTuple):
    mean: Summary
    # The root of the rounds' summed squared distances from their mean.
    scatter: PyTree
    done: jax.Array


@dataclasses.dataclass(frozen=True)
class Rounds(Method):
    size: int = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def one_round(self, products: Products, draw: Draw, first: Any) -> Summary:
        """From at most `size` products, with the probes from index `first` on."""

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return self.size

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        if m < 2 * self.size:
            return self.one_round(products, draw, 0)
        pool, _ = jax.lax.scan(
            lambda pool, _: (self._add(pool, products, draw), None),
            self._empty(products),
            length=m // self.size,
        )
        return _report(pool)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        def advance(pool: _Pool) -> tuple[_Pool, Summary]:
            pool = self._add(pool, products, draw)
            return pool, _report(pool)

        empty = self._empty(products)
        return Refinement(empty, empty.mean, advance, budget - self.size, is_blank=True)

    def _empty(self, products: Products) -> _Pool:
        nothing = unknown(products.reported_specs)
        return _Pool(nothing, nothing.stderr, jnp.int32(0))

    def _add(self, pool: _Pool, products: Products, draw: Draw) -> _Pool:
        latest = self.one_round(products, draw, pool.done * self.size)
        latest = latest._replace(diag=trees.cast_like(latest.diag, pool.mean.diag))
        share = 1 / (pool.done + 1).astype(latest.error.dtype)
        gap = jax.tree.map(
            jnp.abs, jax.lax.stop_gradient(trees.subtract(latest.diag, pool.mean.diag))
        )
        scatter = jax.tree.map(jnp.hypot, pool.scatter, trees.multiply(gap, jnp.sqrt(1 - share)))
        return _Pool(weighted_mean(pool.mean, latest, share), scatter, pool.done + 1)


def _report(pool: _Pool) -> Summary:
    """A round's error bars are a model. Where the rounds differ by more, that counts instead."""
    mean, count = pool.mean, pool.done.astype(pool.mean.error.dtype)
    measured = trees.divide(pool.scatter, jnp.sqrt(count * jnp.maximum(count - 1, 1)))
    free = (pool.done - 1).astype(jnp.float32)
    share = (free / (free + mean.variance_dof * pool.done)).astype(count.dtype)

    def of_both(own: jax.Array, measured: jax.Array) -> jax.Array:
        # A sum's error is measured within each round too, and the larger of two would overstate it.
        pooled = jnp.hypot(jnp.sqrt(1 - share) * own, jnp.sqrt(share) * measured)
        return jnp.where(has(mean.kind, Trait.REDUCED), pooled, jnp.maximum(own, measured))

    stderr = jax.tree.map(of_both, mean.stderr, measured)
    # With every colour probed twice, no error is unseen unless its signs agreed by chance.
    is_seen = has(mean.kind, Trait.COLORED) & (pool.done > 1)
    rounding = 8 * float(jnp.finfo(count.dtype).eps) * folds.norm(mean.diag)
    is_blind = is_seen & (mean.rounding > rounding)
    return mean._replace(
        stderr=stderr,
        error=folds.norm(stderr),
        variance_dof=mean.variance_dof + free * jnp.sqrt(mean.error_dof),
        rounding=jnp.where(is_seen, rounding, mean.rounding),
        blind_chance=jnp.where(is_blind, jnp.exp2(-free), mean.blind_chance),
    )
