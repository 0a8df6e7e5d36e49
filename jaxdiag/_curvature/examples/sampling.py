"""The diagonal of JᵀMJ for one example, from basis vectors or from random probes.

J is the Jacobian of some of the model's values in its weights, and M is a matrix on those values.
Two backward passes give Jᵀv ⊙ JᵀMw. Summed over the basis vectors v = w, that is the diagonal.

For Rademacher g and any positive s, it is also the mean over v = s ⊙ g and w = g / s. The variance
is least where both factors have the same size, so s² estimates the norms of M's rows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.per_example import ForwardPass, Products, Seed
from jaxdiag._sampling import probes
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._sampling.loop import vmap
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing

# Enough to find a row's norm within a factor of two, which costs the samples little variance.
_PILOT_PROBES = 4
# Each replicate is a sum as large as the weights. Eight give error bars 7 degrees of freedom.
_MOST_REPLICATES = 8


class Budget(NamedTuple):
    """`m` passes for each example. With error bars, samples are summed in separate replicates."""

    key: Any
    m: int
    with_error: bool = False

    @classmethod
    def unlimited(cls) -> "Budget":
        """It covers every exact route, and so needs no key."""
        return cls(None, 2**63)

    @property
    def replicates(self) -> int:
        return min(self.m, _MOST_REPLICATES) if self.with_error else 1

    def evenly(self, count: int) -> int:
        """The most samples, up to `count`, that the replicates can share equally."""
        return count - count % min(self.m, _MOST_REPLICATES)

    def independent(self, number: Any) -> "Budget":
        """The same budget, with probes that are independent of those for any other `number`."""
        if self.key is None:
            return self
        return self._replace(key=jax.random.fold_in(self.key, number))


class Middle(NamedTuple):
    """The M of JᵀMJ."""

    product: Matvec
    # The values that it acts on.
    like: PyTree
    # Starts a backward pass from a vector shaped like those.
    as_seed: Callable[[PyTree], Seed]


def exact_products(forward: ForwardPass, middle: Middle) -> Products:
    """Σₖ Jᵀeₖ ⊙ JᵀMeₖ."""

    def one_column(number: jax.Array) -> Products:
        unit = trees.cast_like(basis_vector(middle.like, number), middle.like)
        return forward.products(middle.as_seed(unit), middle.as_seed(middle.product(unit)))

    return forward.loop.sum(one_column, trees.size(middle.like))


def sampled_products(forward: ForwardPass, middle: Middle, budget: Budget, count: int) -> Products:
    """For each replicate, the mean of Jᵀ(s ⊙ g) ⊙ JᵀM(g / s) over its share of `count` probes g."""
    key, like = budget.independent(forward.number).key, middle.like
    share = count // budget.replicates

    def probe(number: jax.Array) -> PyTree:
        return probes.draw("rademacher", probes.stream(key, number), like)

    def replicates(scale: PyTree) -> Products:
        s = Vector(scale)
        # A row of zeros needs no probe.
        inverse = s.map(trees.reciprocal)

        def sample(number: jax.Array) -> Products:
            g = Vector(probe(_PILOT_PROBES + number))
            v, w = trees.cast_like(((s * g).tree, (inverse * g).tree), (like, like))
            return forward.products(middle.as_seed(v), middle.as_seed(middle.product(w)))

        if budget.replicates == 1:
            return stacks.repeat(forward.loop.mean(sample, count), 1)
        in_turn = forward.loop.local(lambda _: 1)
        sums = forward.loop.map(lambda r: in_turn.sum(sample, share, r * share), budget.replicates)
        return (Vector(sums) / share).tree

    scale = _balancing_scale(middle, probe)
    program = trace(replicates, specs_of(scale))
    if program.code.touches_state:
        # A custom derivative cannot hold references.
        return _with_zero_rows(program, scale)
    return _without_zero_rows(program, scale)


def _balancing_scale(middle: Middle, probe: Callable[[jax.Array], PyTree]) -> PyTree:
    """s: the roots of the norms of M's rows, from a few pilot products. It is 0 for a zero row."""

    def pilot(number: jax.Array) -> PyTree:
        # Near ±1, so as to measure a diagonal M well, but no row's terms may cancel to zero.
        g = Vector(hashing.test_weights(middle.like)) * Vector(probe(number))
        return trees.widen(middle.product(trees.cast_like(g.tree, middle.like)))

    def root_of_norms(products: jax.Array, like: jax.Array) -> jax.Array:
        largest = jnp.abs(products).max(0)
        # Squared relative to the largest, so that no unit makes them overflow or vanish.
        relative = products / jnp.where(largest == 0, 1, largest)[None]
        roots = jnp.sqrt(largest * jnp.sqrt((relative**2).mean(0)))
        if like.dtype == jnp.float16:
            # The reciprocal must leave room for the products in that narrow range.
            roots = jnp.maximum(roots, float(jnp.finfo(jnp.float16).max) ** -0.3)
        return jnp.where(largest == 0, 0, roots)

    products = vmap(pilot, jnp.arange(_PILOT_PROBES, dtype=jnp.int32))
    return jax.tree.map(root_of_norms, jax.lax.stop_gradient(products), middle.like)


def _with_zero_rows(replicates: Program, scale: Values) -> Products:
    zero_rows = jax.tree.map(lambda s: (s == 0).astype(s.dtype), scale)
    return trees.add(replicates(scale), replicates(zero_rows))


@jax.custom_jvp
def _without_zero_rows(replicates: Program, scale: Values) -> Products:
    """Rows of M that are zero, as behind a zero weight, add nothing. Their derivatives do."""
    return replicates(scale)


_without_zero_rows.defjvp(functools.partial(jax.jvp, _with_zero_rows))
