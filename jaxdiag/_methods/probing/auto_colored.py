"""`Auto` on colored probes: plain and deflated estimates from the same products, blended.

1. Draw one Rademacher probe g_c for each color c, and a second for a few colors.
2. The plain estimate is Σ_c |F g_c|² for a root F of A, and Σ_c g_c ⊙ A g_c without one.
3. The deflated estimates first subtract what the other colors reveal (`deflation.py`).
4. The repeated colors give each estimate's error, by which it is weighted, entry by entry.

Colors remove the noise from nearby entries, and deflation that from dominant eigenvalues, so
nothing has to be chosen in advance. The blend is jaxdiag's own.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing import deflation
from jaxdiag._methods.probing.blended_rounds import BlendedRounds, Report
from jaxdiag._methods.probing.blending import Blend
from jaxdiag._methods.probing.color_sums import ColoredEstimator, Term, plain_term
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns, Overlaps
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import batching
from jaxdiag.operators._parts import Factor

# The adjoint is used if projection leaves less than this fraction of the error. Twice the colors
# would leave at most 1/√2, or 0.71, and often far less.
_WORTH_THE_ADJOINT = 0.6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoRoot(BlendedRounds):
    """For A = W^½ F² W^½, with a symmetric root F and diagonal weights W.

    One Krylov run returns both Fg and F²g. They deflate the squares, but that amplifies their
    rounding errors, and fails if A has low numerical rank. The Nyström approximation needs only
    F²g and is then at its best, so it is a third estimate. It also serves if F fails its check.
    """

    factor: Factor

    has_checks: ClassVar[bool] = True

    def blend(self, sampler: Sampler, first: Any, schedule: Schedule, report: Report) -> Any:
        assert self.factor.root is not None
        roots = sampler.of(self.factor.root)
        omega = self.colored_probes(roots, first, schedule)
        root_products, full_products, is_valid = roots.matmat(omega)
        has_root = is_valid.all()

        def squares_or_products(number: jax.Array) -> Term:
            g, fg, ag = trees.take((omega, root_products, full_products), number)
            of_squares = plain_term(g, fg, squares=True)
            of_products = plain_term(g, ag, squares=False)
            return trees.select(has_root, trees.cast_like(of_squares, of_products), of_products)

        plain = ColoredEstimator(squares_or_products, squares=has_root)
        by_nystrom = deflation.by_nystrom(Columns.of(omega, full_products), schedule.colors)
        deflated_squares = deflation.of_symmetric_root(
            Columns.of(omega, root_products), full_products, schedule.colors
        )
        estimators = [plain, by_nystrom, deflated_squares._replace(is_valid=has_root)]

        scaling = None
        if self.factor.weights is not None:
            scaling = Vector(self.factor.weights()).real
        blend = Blend(
            estimators,
            schedule,
            sampler.reduction,
            scaling=scaling,
            relative_error=self.factor.bias,
        )
        return report(blend)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoColors(BlendedRounds):
    """For a matrix with no root. It is deflated by its Nyström approximation, or by XDiag's.

    XDiag's needs half of the products for the adjoint. So the colors are first probed in pairs,
    which gives the sketch of a coloring with half as many. The other half of the products either
    goes to the adjoint, or probes one color of each pair, which separates the two.
    """

    may_be_psd: bool = dataclasses.field(metadata={"static": True})
    uses_adjoint: bool = dataclasses.field(metadata={"static": True})

    def blend(self, sampler: Sampler, first: Any, schedule: Schedule, report: Report) -> Any:
        omega = self.colored_probes(sampler, first, schedule)
        if not self.uses_adjoint:
            return report(self._with_nystrom(sampler, schedule, omega, sampler.matmat(omega)))

        paired = schedule.paired()
        even_probes = trees.take(omega, slice(0, None, 2))
        odd_probes = trees.take(omega, slice(1, None, 2))
        pair_probes = trees.add(even_probes, odd_probes)
        pairs = Columns.of(pair_probes, sampler.matmat(pair_probes))
        sketch = pairs.scale * Vector(trees.take(pairs.y, slice(paired.colors)))
        basis = factorizations.orthonormalize(sketch.tree)

        def spend_on_adjoint() -> Any:
            return report(_with_projection(sampler, paired, pairs, basis))

        def separate_the_pairs() -> Any:
            odd_products = Vector(trees.cast_like(sampler.matmat(odd_probes), pairs.y))
            even_products = Vector(pairs.y) - odd_products
            products = even_products.map(_interleave, odd_products)
            return report(self._with_nystrom(sampler, schedule, omega, products.tree))

        needs_adjoint = self._needs_adjoint(paired, *lax.stop_gradient((pairs, basis)))
        return batching.cond(needs_adjoint, spend_on_adjoint, separate_the_pairs)

    def _with_nystrom(self, sampler: Sampler, schedule: Schedule, omega: Stack, y: Stack) -> Blend:
        columns = Columns.of(omega, y)
        deflated = deflation.by_nystrom(columns, schedule.colors)
        if not self.may_be_psd:
            deflated = deflated._replace(is_valid=False)
        return Blend([_plain(columns), deflated], schedule, sampler.reduction)

    def _needs_adjoint(self, schedule: Schedule, pairs: Columns, basis: Basis) -> jax.Array:
        """Whether the matrix is of low rank, as the repeats show, and not positive semidefinite."""
        count = schedule.colors
        core = pairs.with_probes(pairs.y)[:count, :count]
        is_psd = nystrom(core, pairs.used[:count]).is_psd & self.may_be_psd

        # The first and then the second probes of the repeated colors, with their products.
        numbers = np.concatenate([np.arange(schedule.repeats), np.arange(count, schedule.size)])
        probes = Vector(trees.take(pairs.omega, numbers))
        products = pairs.scale * Vector(trees.take(pairs.y, numbers))
        # What is left of each product outside the span of the other colors' products.
        s, _ = downdate_vectors(basis.r_inverse)
        projections = downdated(pairs.coordinates(basis.q), s)[:, numbers]
        residuals = products - Vector(basis.q) @ projections

        def norm_of_gaps(terms: Vector) -> jax.Array:
            return trees.norm(terms.map(lambda x: x[: schedule.repeats] - x[schedule.repeats :]))

        plain_error = norm_of_gaps(probes * products)
        deflated_error = norm_of_gaps(probes * residuals)
        return ~is_psd & (deflated_error < _WORTH_THE_ADJOINT * plain_error)


def _with_projection(sampler: Sampler, schedule: Schedule, columns: Columns, basis: Basis) -> Blend:
    """Spends a product with the adjoint on each column of the basis."""
    z = trees.cast_like(sampler.matmat(basis.q, sampler.rmatvec), basis.q)
    adjoint_fits = Overlaps(basis.r, columns.with_probes(z)[:, : schedule.colors]).agree
    z = trees.select(adjoint_fits, z, trees.zeros(z))
    deflated = deflation.by_projection(columns, basis, z)._replace(is_valid=adjoint_fits)
    estimators = [_plain(columns), deflated]
    return Blend(estimators, schedule, sampler.reduction, extra_products=schedule.colors)


def _plain(columns: Columns) -> ColoredEstimator:
    """Σ_c g_c ⊙ A g_c."""

    def term(number: jax.Array) -> Term:
        g, y = trees.take((columns.omega, columns.y), number)
        return plain_term(g, y, squares=False)

    return ColoredEstimator(term)


def _interleave(even: jax.Array, odd: jax.Array) -> jax.Array:
    return lax.collapse(jnp.stack([even, odd], 1), 0, 2)
