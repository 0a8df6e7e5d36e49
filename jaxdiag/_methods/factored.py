"""`Auto` for A = F Fᴴ, where the factor F is no symmetric root.

A product with F then tells nothing about A's dominant eigenvectors, and one with A gives no square.
So a first block of products with A decides between the two. The rule is jaxdiag's own.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.probing import routes
from jaxdiag._methods.protocol import Method, Request, Rounds, round_size
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.leave_one_out import pool
from jaxdiag._methods.sketching.samples import nystrom_samples
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing import batching
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor

_BLOCKS = 8
_LARGEST_BLOCK = 16
# The fraction of a row's squared norm on the diagonal above which products with A are preferred. At
# 1/3, Hutchinson's relative variance equals the factor's worst case, 2/m.
_HEAVY_DIAGONAL = 0.5


def for_factor(operator: Operator, factor: Factor, request: Request) -> tuple[Method, Operator]:
    size, (noise,) = round_size(request), factor.product.argument_specs
    if trees.size(operator.like) <= size:
        return Exact(), operator.bare()
    if trees.size(noise) <= size:
        return Exact(squares=True), Operator.of(factor.product)
    if size < _BLOCKS:
        return MeanSquare(), Operator.of(factor.product)
    squares: Method = MeanSquare()
    if factor.pattern:
        squares = routes.on_factor(factor, size - _pilot_size(size))
    return AutoFactor(size, factor, squares), operator.bare()


def _pilot_size(m: int) -> int:
    return min(max(m // _BLOCKS // 2, 1) * 2, _LARGEST_BLOCK)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoFactor(Rounds):
    """Averages |Fω|², unless A is nearly diagonal or of low rank, where XNysDiag does better."""

    factor: Factor
    # The method for products with F, if those are chosen after the pilot.
    squares: Method

    has_checks: ClassVar[bool] = True

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        factor, block = self.factor, _pilot_size(self.size)
        noise = sampler.of(factor.product, first + block)
        omega = sampler.probes(first, block)
        pilot = Columns.of(omega, sampler.matmat(omega))

        def by_products() -> Summary:
            more = sampler.probes(first + block, self.size - block)
            both = jax.tree.map(
                lambda *parts: jnp.concatenate(parts),
                (omega, pilot.y),
                (more, trees.cast_like(sampler.matmat(more), pilot.y)),
            )
            columns = Columns.of(*both)._replace(reduction=sampler.reduction)
            samples, is_psd = nystrom_samples(columns, columns.with_probes(columns.y))
            result = pool(samples, columns, blend=True, is_valid=is_psd)
            # 0 ≼ Â ≼ A, so the Nyström approximation's diagonal can replace a negative entry.
            bound = trees.multiply(samples.common, jnp.where(is_psd, 1 / columns.scale, 0))
            diag = jax.tree.map(lambda x, low: jnp.where(x.real < 0, low, x), result.diag, bound)
            summary = result._replace(diag=diag).summary(self.size, sampler.reduction, True)
            return summary.in_types(sampler.reported_specs)

        def by_squares() -> Summary:
            summary = self.squares.summary(noise, self.size - block)
            return summary.in_types(sampler.reported_specs)._replace(
                num_matvecs=jnp.int32(self.size),
                is_sample_mean=False,
            )

        return batching.cond(
            self._prefers_products(lax.stop_gradient(pilot)), by_products, by_squares
        )

    def _prefers_products(self, pilot: Columns) -> jax.Array:
        """Whether the pilot favors products with A over products with F.

        The rows of AΩ are normalized, so that small entries count as much as large ones.
        `heaviness` estimates the mean fraction of a row's squared norm that lies on the diagonal.
        `overlap` estimates the mean squared cosine between rows, the reciprocal of an effective
        rank.
        """
        width, y = stacks.width(pilot.omega), trees.multiply(pilot.y, pilot.scale)
        lengths = jax.tree.map(lambda x: jnp.sqrt(x.real), stacks.sum_products(y, y))
        rows = jax.tree.map(
            lambda leaf, x: trees.quotient(leaf, x.astype(leaf.dtype)[None]), y, lengths
        )
        count = trees.total(jax.tree.map(lambda x: (x > 0).astype(x.dtype), lengths))
        # Both statistics are corrected for the value that so few probes would give by chance.
        sums = jax.tree.map(trees.abs_squared, stacks.sum_products(pilot.omega, rows))
        heaviness = (trees.total(sums) / count - 1) / (width - 1)
        gram = stacks.inner(rows, rows)
        overlap = (width * (factorizations.frobenius(gram) / count) ** 2 - 1) / (width - 1)
        if not isinstance(self.squares, MeanSquare):
            return overlap * self.size > 4
        return (heaviness > _HEAVY_DIAGONAL) | (overlap * self.size > 4)
