"""What `Auto` becomes on an operator with a factor. A few first products choose the route."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import factorizations, stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method, Rounds
from jaxdiag._methods.squares import MeanSquare
from jaxdiag._programs import batching
from jaxdiag._sampling import reductions, tallies
from jaxdiag._sampling.coloring import Colors
from jaxdiag._sampling.deflated_squares import (
    from_symmetric_root,
    root_products,
    weighted,
    weighted_reduce,
)
from jaxdiag._sampling.positive_nystrom import positive_nystrom
from jaxdiag._sampling.products import Draw, Products
from jaxdiag._sampling.sketch import Columns, sign_stack
from jaxdiag._sampling.summary import Kind, Summary, common_traits
from jaxdiag._sampling.tallies import Design, Tally
from jaxdiag.operators._operator import RootPair

# Deflated probes come in groups, with a colour each: so the nearest neighbours add no noise.
GROUP = 2
_BLOCKS = 8
_LARGEST_BLOCK = 16
# Plain products beat a factor's where the diagonal holds over a third of a row's squares.
_HEAVY_DIAGONAL = 0.5


def pilot_size(m: int) -> int:
    return min(max(m // _BLOCKS // GROUP, 1) * GROUP, _LARGEST_BLOCK)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoRoot(Rounds):
    """Colours where the root S decays, and deflation where a few eigenvalues stand out.

    Every product also gives S Sω, which serves on its own if the root turns out not to be had.
    """

    colors: Colors
    group_colors: Colors
    design: Design = dataclasses.field(metadata={"static": True})
    # How many probes choose the route. With none, it is the colours.
    block: int = dataclasses.field(metadata={"static": True})

    has_checks: ClassVar[bool] = True

    def one_round(self, products: Products, draw: Draw, first: Any) -> Summary:
        signs, pairs, is_colored = self._multiply(products, draw, first)
        has_root, skipped = pairs.is_valid.all(), self.block + self._num_aimed(products)

        def cast(summary: Summary) -> Summary:
            return _in_types(summary, products)

        def by_deflation() -> Summary:
            reduce = weighted_reduce(products)
            deflated, is_accurate = from_symmetric_root(
                Columns.of(signs, pairs.once, skipped), pairs.twice, reduce, GROUP
            )
            like = stacks.zero_column(pairs.twice)
            deflated = deflated._replace(
                diag=trees.cast_like(deflated.diag, like),
                deviations=trees.cast_like(deflated.deviations, like),
            )
            deflated = lax.cond(
                has_root & is_accurate,
                lambda: deflated,
                lambda: positive_nystrom(
                    Columns.of(signs, pairs.twice, skipped), has_root, reduce, GROUP
                ),
            )
            return cast(
                weighted(deflated, products).summary(self.size, products.reduction, has_root)
            )

        if not self.block:
            return cast(self._by_colors(products, signs, pairs))
        return lax.cond(
            is_colored, lambda: cast(self._by_colors(products, signs, pairs)), by_deflation
        )

    def _multiply(
        self, products: Products, draw: Draw, first: Any
    ) -> tuple[Stack, RootPair, jax.Array]:
        """The probes, their products, and whether the colours go on after the first block."""
        roots, block = root_products(products), self.block or self.size
        colors = self.design.rotated(
            self.colors.arrays(roots.like, self.design.colors), draw, first
        )
        groups, aimed = self.group_colors.arrays(roots.like, GROUP), self._aimed_masks(products)

        def probe(is_colored: jax.Array, signs: PyTree, number: jax.Array) -> PyTree:
            deflated = tallies.masked(signs, groups, number % GROUP)
            if aimed is not None:
                own = tallies.masked(signs, stacks.column(aimed, number - block), 1)
                deflated = trees.select(number < block + stacks.width(aimed), own, deflated)
            return trees.select(is_colored, self.design.mask(signs, colors, number), deflated)

        def one_block(is_colored: jax.Array, start: Any) -> tuple[Any, Any]:
            signs = sign_stack(draw.of(roots), first + start, block)
            signs = jax.vmap(functools.partial(probe, is_colored))(
                signs, start + np.arange(block, dtype=np.int32)
            )
            pair = roots.stack(signs)
            return jnp.where(start == 0, self._decays(pair), is_colored), (
                signs,
                pair,
            )

        starts = np.arange(0, self.size, block, dtype=np.int32)
        is_colored, blocks = lax.scan(one_block, jnp.array(True), starts)
        signs, pairs = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), blocks)
        return signs, pairs, is_colored

    def _num_aimed(self, products: Products) -> int:
        factor = products.operator.parts.factor
        return self.block // (2 * GROUP) * GROUP if factor and factor.weights else 0

    def _aimed_masks(self, products: Products) -> Stack | None:
        """The entries of the largest weights, which fill the 2-norm. Deflated, they are exact."""
        factor = products.operator.parts.factor
        if not (factor and factor.weights and self._num_aimed(products)):
            return None
        weights = jax.tree.map(
            lambda w, spec: jnp.broadcast_to(w.real, spec.shape),
            lax.stop_gradient(factor.weights()),
            products.like,
        )

        def next_largest(last: jax.Array, _: None) -> tuple[jax.Array, PyTree]:
            level = trees.largest(jax.tree.map(lambda w: jnp.where(w < last, w, 0), weights))
            return level, jax.tree.map(lambda w: w >= level, weights)

        return lax.scan(next_largest, 2 * trees.largest(weights), length=self._num_aimed(products))[
            1
        ]

    def _decays(self, pilot: RootPair) -> jax.Array:
        """Whether tr(A)² / ‖A‖², about how many eigenvalues matter, is too many to deflate."""
        once, twice = (trees.norm(stack) for stack in lax.stop_gradient(pilot[:2]))
        rank = (once / twice * once) ** 2 * self.design.colors / stacks.width(pilot.once)
        return pilot.is_valid.all() & ~(rank < self.size)

    def _by_colors(self, products: Products, signs: Stack, pairs: RootPair) -> Summary:
        factor, has_root = products.operator.parts.factor, pairs.is_valid.all()
        assert factor is not None
        weights = factor.weights and factor.weights()

        def tally(number: jax.Array, probe: PyTree, once: PyTree, twice: PyTree) -> Tally:
            squares, plain = tallies.term(probe, once, True), tallies.term(probe, twice, False)
            parts = trees.select(
                has_root,
                (trees.cast_like(squares, plain), squares),
                (plain, jax.tree.map(jnp.abs, twice)),
            )
            if factor.weights:
                parts = [trees.conj_multiply(weights, part) for part in parts]
            return Tally.of(self.design, number, parts[0], parts[1], products.reduction)

        columns = jnp.arange(self.size), signs, pairs.once, pairs.twice
        start = trees.zeros(jax.eval_shape(lambda: tally(*trees.take(columns, 0))))
        total, _ = lax.scan(
            lambda total, column: (trees.add(total, tally(*column)), None), start, columns
        )
        return total.summary(self.design, factor.bias, products.reduction, has_root)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoFactor(Rounds):
    """The factor's squares, unless the matrix has a heavy diagonal or a low rank."""

    # What the products after the pilot go to.
    squares: Method

    has_checks: ClassVar[bool] = True

    def one_round(self, products: Products, draw: Draw, first: Any) -> Summary:
        factor, block = products.operator.parts.factor, pilot_size(self.size)
        assert factor is not None
        noise = products.of(factor.product)
        signs = sign_stack(draw, first, block)
        pilot = Columns.of(signs, products.stack(signs))

        def by_products() -> Summary:
            more = sign_stack(draw, first + block, self.size - block)
            both = jax.tree.map(
                lambda *parts: jnp.concatenate(parts),
                (signs, pilot.images),
                (more, trees.cast_like(products.stack(more), pilot.images)),
            )
            deflated = positive_nystrom(
                Columns.of(*both), jnp.array(True), reductions.as_function(products.reduction)
            )
            return _in_types(deflated.summary(self.size, products.reduction, True), products)

        def by_squares() -> Summary:
            summary = self.squares.summary(noise, draw.of(noise, first + block), self.size - block)
            return _in_types(summary, products)._replace(
                num_matvecs=jnp.int32(self.size),
                kind=Kind.UNBIASED.value | common_traits(summary.kind, summary.kind),
            )

        return batching.cond(
            self._prefers_products(lax.stop_gradient(pilot)), by_products, by_squares
        )

    def _prefers_products(self, pilot: Columns) -> jax.Array:
        """Every row is brought to length 1 first, so that small entries count as much as large."""
        width, images = stacks.width(pilot.signs), trees.multiply(pilot.images, pilot.gain)
        lengths = jax.tree.map(lambda x: jnp.sqrt(x.real), stacks.sum_products(images, images))
        rows = jax.tree.map(
            lambda y, x: y / jnp.where(x == 0, 1, x).astype(y.dtype)[None], images, lengths
        )
        count = trees.total(jax.tree.map(lambda x: (x > 0).astype(x.dtype), lengths))
        # Each of the two statistics is corrected for what so few probes show by chance.
        sums = jax.tree.map(trees.abs_squared, stacks.sum_products(pilot.signs, rows))
        heaviness = (trees.total(sums) / count - 1) / (width - 1)
        gram = stacks.inner(rows, rows)
        overlap = (factorizations.frobenius(gram) / count) ** 2 * width / (width - 1) - 1 / (
            width - 1
        )
        if not isinstance(self.squares, MeanSquare):
            return overlap * self.size > 4
        return (heaviness > _HEAVY_DIAGONAL) | (overlap * self.size > 4)


def _in_types(summary: Summary, products: Products) -> Summary:
    """So that the branches of a choice agree."""
    like = trees.zeros(products.reported_specs)
    return summary._replace(
        diag=trees.cast_like(summary.diag, like),
        stderr=trees.cast_like(summary.stderr, jax.tree.map(jnp.real, like)),
    )
