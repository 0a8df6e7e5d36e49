"""`Auto`'s algorithm for A = F Fᴴ, where the factor F is no symmetric root.

There are two estimators, and they cannot share products:

    the mean of |Fω|²    has a relative variance of at most 2/m in every entry
    XNysDiag             does better if A is nearly diagonal, or of low rank

So a pilot of a few products with A decides between them. The rule is jaxdiag's own.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing import routes as colored_routes
from jaxdiag._methods.protocol import Algorithm, Rounds
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching import factorizations, leave_one_out
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._methods.sketching.xnysdiag import xnysdiag_samples
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing import batching
from jaxdiag.operators._parts import Factor

# The pilot is lost if the squares win. An eighth of the products raises their error by 7%.
_PRODUCTS_FOR_EACH_PILOT_PROBE = 8
# The pilot's statistics are means over all rows, so they need few probes however large the budget.
_LARGEST_PILOT = 16
# A counts as nearly diagonal if this fraction of a row's squared norm lies on the diagonal. At 1/3,
# Hutchinson's relative variance equals the worst case of the squares, and at 1/2 it is half that.
_HEAVY_DIAGONAL = 0.5
# A counts as of low rank if the budget is this many times its effective rank. It is a margin for
# the tail of the spectrum, which the effective rank hardly counts, and is not derived.
_PRODUCTS_FOR_EACH_RANK = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SquaresOrSketch(Rounds):
    """Averages |Fω|², unless a pilot shows that XNysDiag does better."""

    factor: Factor
    # The algorithm for products with F.
    squares: Algorithm

    has_checks: ClassVar[bool] = True

    @classmethod
    def of(cls, factor: Factor, size: int) -> "SquaresOrSketch":
        """For rounds of `size` products. The squares are colored if the factor has a pattern."""
        if factor.pattern:
            return cls(size, factor, colored_routes.on_factor(factor, size - _pilot_size(size)))
        return cls(size, factor, MeanSquare())

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        pilot_size = _pilot_size(self.size)
        factor_sampler = sampler.of(self.factor.product, first + pilot_size)
        omega = sampler.probes(first, pilot_size)
        pilot = Columns.of(omega, sampler.matmat(omega))

        def by_sketch() -> Summary:
            return self._by_sketch(sampler, pilot, first).in_types(sampler.reported_specs)

        def by_squares() -> Summary:
            summary = self.squares.summary(factor_sampler, self.size - pilot_size)
            # The pilot's products count, although they gave no sample.
            summary = summary._replace(num_matvecs=jnp.int32(self.size), is_sample_mean=False)
            return summary.in_types(sampler.reported_specs)

        return batching.cond(self._prefers_sketch(lax.stop_gradient(pilot)), by_sketch, by_squares)

    def _by_sketch(self, sampler: Sampler, pilot: Columns, first: Any) -> Summary:
        """XNysDiag from the pilot and the rest of the round, blended with Hutchinson's estimate."""
        pilot_size = stacks.width(pilot.omega)
        omega = sampler.probes(first + pilot_size, self.size - pilot_size)
        y = trees.cast_like(sampler.matmat(omega), pilot.y)
        columns = Columns.of(stacks.join(pilot.omega, omega), stacks.join(pilot.y, y))
        columns = columns._replace(reduction=sampler.reduction)
        samples, is_psd = xnysdiag_samples(columns, columns.with_probes(columns.y))
        average = leave_one_out.average(samples, columns, blend=True, is_valid=is_psd)

        # 0 ≼ Â ≼ A, so the Nyström approximation's diagonal can replace a negative entry.
        lower_bound = Vector(samples.common) * jnp.where(is_psd, 1 / columns.scale, 0)
        diag = Vector(average.diag).map(lambda x, low: jnp.where(x.real < 0, low, x), lower_bound)
        average = average._replace(diag=diag.tree)
        return average.summary(self.size, sampler.reduction, is_nonnegative=True)

    def _prefers_sketch(self, pilot: Columns) -> jax.Array:
        diagonal_share, inverse_rank = _row_statistics(pilot)
        has_low_rank = inverse_rank * self.size > _PRODUCTS_FOR_EACH_RANK
        if isinstance(self.squares, MeanSquare):
            return has_low_rank | (diagonal_share > _HEAVY_DIAGONAL)
        # Colored squares gain from a heavy diagonal too.
        return has_low_rank


def _pilot_size(round_size: int) -> int:
    """An even number of probes, and at least two."""
    num_pairs = max(round_size // _PRODUCTS_FOR_EACH_PILOT_PROBE // 2, 1)
    return min(2 * num_pairs, _LARGEST_PILOT)


def _row_statistics(pilot: Columns) -> tuple[jax.Array, jax.Array]:
    """Two means over the rows of A, estimated from the rows of AΩ.

    The first is the fraction of a row's squared norm that lies on the diagonal. The second is the
    squared cosine between two rows, which is the reciprocal of an effective rank. The rows are
    normalized, so that small entries count as much as large ones.
    """
    k = stacks.width(pilot.omega)
    y = pilot.scale * Vector(pilot.y)
    lengths = stacks.sum_products(y, y).real.map(jnp.sqrt)
    rows = y.map(lambda x, length: trees.quotient(x, length.astype(x.dtype)[None]), lengths)
    num_rows = trees.total(lengths.map(lambda length: (length > 0).astype(length.dtype)))

    # Each is k times a mean squared cosine in k dimensions, and so is 1 by chance alone.
    with_own_probe = trees.total(stacks.sum_products(Vector(pilot.omega), rows).abs_squared())
    with_own_probe = with_own_probe / num_rows
    with_other_rows = k * (factorizations.frobenius(stacks.inner(rows, rows)) / num_rows) ** 2
    return (with_own_probe - 1) / (k - 1), (with_other_rows - 1) / (k - 1)
