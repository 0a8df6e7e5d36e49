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

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.probing import deflation
from jaxdiag._methods.probing.blended_rounds import Blending
from jaxdiag._methods.probing.blending import Blender, plain_terms
from jaxdiag._methods.probing.colored_probes import Schedule
from jaxdiag._methods.probing.terms import Term, Terms
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns, Overlaps
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing import batching
from jaxdiag.operators._parts import Factor

# The adjoint is used if projection leaves less than this fraction of the error. Twice the colors
# would leave at most 1/√2.
_WORTH_THE_ADJOINT = 0.6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoRoot(Blending):
    """For A = W^½ F² W^½, with a symmetric root F and diagonal weights W.

    One Krylov run returns both Fg and F²g. They deflate the squares, but that amplifies their
    rounding errors, and fails if A has low numerical rank. The Nyström approximation needs only
    F²g and is then at its best, so it is a third estimate. It also serves if F fails its check.
    """

    factor: Factor

    has_checks: ClassVar[bool] = True

    def estimates(self, sampler: Sampler, first: Any, schedule: Schedule) -> list[Summary]:
        assert self.factor.root is not None
        roots = sampler.of(self.factor.root)
        omega = self.colored_probes(roots, first, schedule)
        y, full, is_valid = roots.matmat(omega)
        has_root = is_valid.all()

        squares, products = plain_terms(omega, y, squares=True), plain_terms(omega, full)
        deflated = deflation.of_symmetric_root(Columns.of(omega, y), full, schedule.colors)
        by_nystrom = deflation.by_nystrom(Columns.of(omega, full), schedule.colors)

        def plain_term(number: jax.Array) -> Term:
            fallback = products.of_probe(number)
            return trees.select(
                has_root, trees.cast_like(squares.of_probe(number), fallback), fallback
            )

        plain = Terms(plain_term, squares=has_root)
        deflated = deflated._replace(noise=jnp.where(has_root, deflated.noise, jnp.inf))
        weights = self.factor.weights and self.factor.weights()
        blender = Blender(schedule, sampler.reduction, weights, self.factor.bias)
        return blender.blend(plain, by_nystrom, deflated)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoColors(Blending):
    """For a matrix with no root. It is deflated by its Nyström approximation, or by XDiag's.

    XDiag's needs half of the products for the adjoint. So the colors are first probed in pairs,
    which gives the sketch of a coloring with half as many. The other half of the products either
    goes to the adjoint, or probes one color of each pair, which separates the two.
    """

    may_be_psd: bool = dataclasses.field(metadata={"static": True})
    uses_adjoint: bool = dataclasses.field(metadata={"static": True})

    def estimates(self, sampler: Sampler, first: Any, schedule: Schedule) -> list[Summary]:
        omega = self.colored_probes(sampler, first, schedule)
        if not self.uses_adjoint:
            return self._by_nystrom(sampler, schedule, omega, sampler.matmat(omega))

        even, odd = trees.take(omega, slice(0, None, 2)), trees.take(omega, slice(1, None, 2))
        coarse, both = Schedule(schedule.colors // 2, schedule.repeats // 2), trees.add(even, odd)
        pairs = Columns.of(both, sampler.matmat(both))
        sketch = trees.take(pairs.y, slice(coarse.colors))
        basis = factorizations.orthonormalize(trees.multiply(sketch, pairs.scale))

        def with_adjoint() -> list[Summary]:
            z = trees.cast_like(sampler.matmat(basis.q, sampler.rmatvec), basis.q)
            fits = Overlaps(basis.r, pairs.with_probes(z)[:, : coarse.colors]).agree
            z = trees.select(fits, z, trees.zeros(z))
            deflated = deflation.by_projection(pairs, basis, z, fits)
            estimates = Blender(coarse, sampler.reduction).blend(
                plain_terms(both, pairs.y), deflated
            )
            return [x._replace(num_matvecs=x.num_matvecs + coarse.colors) for x in estimates]

        def with_all_colors() -> list[Summary]:
            y_odd = trees.cast_like(sampler.matmat(odd), pairs.y)
            y = jax.tree.map(_interleave, trees.subtract(pairs.y, y_odd), y_odd)
            return self._by_nystrom(sampler, schedule, omega, y)

        needs_adjoint = self._needs_adjoint(*lax.stop_gradient((pairs, basis)), coarse)
        return batching.cond(needs_adjoint, with_adjoint, with_all_colors)

    def _by_nystrom(
        self, sampler: Sampler, schedule: Schedule, omega: Stack, y: Stack
    ) -> list[Summary]:
        columns = Columns.of(omega, y)
        deflated = deflation.by_nystrom(columns, schedule.colors)
        if not self.may_be_psd:
            deflated = deflated._replace(noise=jnp.inf)
        return Blender(schedule, sampler.reduction).blend(plain_terms(omega, columns.y), deflated)

    def _needs_adjoint(self, pairs: Columns, basis: Basis, schedule: Schedule) -> jax.Array:
        """Whether the matrix is of low rank, as the repeats show, and not positive semidefinite."""
        count = schedule.colors
        core = pairs.with_probes(pairs.y)[:count, :count]
        is_psd = nystrom(core, pairs.used[:count]).is_psd & self.may_be_psd
        s, _ = downdate_vectors(basis.r_inverse)
        # The probes of the repeated colors, and what projection would leave of their products.
        numbers = np.r_[: schedule.repeats, count : schedule.size]
        omega, y = trees.take((pairs.omega, pairs.y), numbers)
        y = trees.multiply(y, pairs.scale)
        kept = downdated(pairs.coordinates(basis.q), s)[:, numbers]
        residuals = trees.subtract(y, stacks.combine(basis.q, kept))

        def gap(y: Stack) -> jax.Array:
            halves = jax.tree.map(lambda x: jnp.subtract(*jnp.split(x, 2)), trees.times(omega, y))
            return trees.norm(halves)

        return ~is_psd & (gap(residuals) < _WORTH_THE_ADJOINT * gap(y))


def _interleave(even: jax.Array, odd: jax.Array) -> jax.Array:
    return lax.collapse(jnp.stack([even, odd], 1), 0, 2)
