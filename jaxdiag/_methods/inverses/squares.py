"""Samples the variances that are left once a block is eliminated: those from S_RR⁻¹.

For a Rademacher probe g on R, h = S_RR^(−½) g has that covariance, so its squares would do. But
most of their noise comes from what the diagonal of S explains, and that can be taken out.

For the entries themselves, S⁻¹ = 2I − S + (I − S) S⁻¹ (I − S) gives the sample

    2 − diag(S) + (h − Sh)²,    where diag(S) = 1,

whose mean over m probes has a relative error of at most (1 − 1/(S⁻¹)ᵢᵢ) √(2/m). This is
Rao-Blackwellization. For derived quantities Jx, the squares of Jg are a control variate:

    (Jh)² − β ((Jg)² − the mean of (Jg')² over further probes g', which need no solve).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Refinement
from jaxdiag._sampling import probes
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.moments import GradedMoments
from jaxdiag._statistics.summary import Summary, summarize_samples
from jaxdiag._tracing.program import Program

# The most samples whose vectors are stored at a time, and how many a loop to a tolerance adds.
_LARGEST_BATCH = 256
_BATCH_TO_TOLERANCE = 32
# The further probes for each solve. A product with J is about half of one with S, so they cost
# about as much as the solve, and leave a sixth of the error that plain squares have.
_FURTHER_PROBES = 32
_PILOT_PROBES = 8


class Squares(NamedTuple):
    """An estimate in two steps, so that the solver is compiled once however it is summed."""

    # Of a probe's index: the vector that takes a solve.
    solve: Callable[[jax.Array], PyTree]
    solver_loop: Loop
    # Of that vector and the index: an unbiased estimate of the variances.
    sample: Callable[[Vector, jax.Array], PyTree]
    sample_loop: Loop
    reduction: Program | None

    def summary(self, count: int) -> Summary:
        num_further, first_size = divmod(count - 2, _LARGEST_BATCH)
        moments = self._add(None, first_size + 2)
        if num_further > 0:
            moments, _ = lax.scan(
                lambda last, _: (self._add(last, _LARGEST_BATCH), None), moments, length=num_further
            )
        return self._summarize(moments)

    def refinement(self, budget: int) -> Refinement:
        def advance(moments: GradedMoments) -> tuple[GradedMoments, Summary]:
            moments = self._add(moments, _BATCH_TO_TOLERANCE)
            return moments, self._summarize(moments)

        # The first batch takes the odd samples, so that the last one ends on the budget.
        moments = self._add(None, min(_BATCH_TO_TOLERANCE + budget % _BATCH_TO_TOLERANCE, budget))
        return Refinement(moments, self._summarize(moments), advance, budget - _BATCH_TO_TOLERANCE)

    def _add(self, moments: GradedMoments | None, count: int) -> GradedMoments:
        """`moments` with the next `count` samples. None stands for no samples."""
        first: Any = 0
        if moments is not None:
            first = moments.num_samples
        vectors = self.solver_loop.map(self.solve, count, first)

        def sample(index: jax.Array) -> PyTree:
            return self.sample(Vector(trees.take(vectors, index - first)), index)

        update = GradedMoments.gather
        if moments is not None:
            update = moments.extend
        return self.sample_loop.per_backend(
            lambda loop: update(loop, sample, count, self.reduction), count
        )

    def _summarize(self, moments: GradedMoments) -> Summary:
        mean, stderr = moments.mean_and_stderr(self.reduction)
        # A sample is about the square of a normal number, with the tails that Gaussian probes give.
        count = moments.num_samples
        summary = summarize_samples(mean, stderr, count, count, "gaussian")
        if self.reduction is not None:
            return reductions.marked(summary)
        # A control variate could take a variance below zero.
        nonnegative = jax.tree.map(lambda x: jnp.where(x < 0, 0, x), mean)
        return summary._replace(diag=nonnegative, is_nonnegative=True)


class Rest(NamedTuple):
    """S_RR, as vectors of the whole length see it."""

    # One on R, and zero on B.
    mask: Vector
    # Its `matvec` is S_RR, and its probes are shaped for that.
    products: Sampler
    # Its `matvec` gives the `RootPair` of S_RR⁻¹.
    roots: Sampler
    # For the solves, and for the products that follow them.
    loop: Loop

    def probe(self, index: jax.Array) -> Vector:
        return self.mask * Vector(self.products.probe(index))

    def draw(self, index: jax.Array) -> PyTree:
        """h, or NaN if the solve failed."""
        h, _, is_valid = self.roots.matvec(self.probe(index).tree)
        return trees.nan_unless(is_valid, h)


def of_entries(
    rest: Rest, weights: Vector, diagonal: Vector | None, reduction: Program | None
) -> Squares:
    """For `weights` times the diagonal of S_RR⁻¹. `diagonal` is that of S, if it is known exactly.

    It is 1 in value, but has a derivative. An error in it would go straight into the result, so
    without it the squares are plain.
    """

    def sample(h: Vector, _: jax.Array) -> PyTree:
        if diagonal is None:
            return (weights * h**2).tree
        unexplained = h - Vector(rest.products.matvec(h.tree))
        return (weights * (rest.mask * (2 - diagonal) + unexplained**2)).tree

    return Squares(rest.draw, rest.loop, sample, rest.loop, reduction)


def of_quantities(rest: Rest, J: Sampler, reduction: Program | None) -> Squares:
    """For the diagonal of J S_RR⁻¹ Jᵀ."""

    def squares(v: Vector) -> Vector:
        return Vector(J.matvec(v.tree)) ** 2

    def further_probe(stream: jax.Array, number: jax.Array) -> Vector:
        key = jax.random.fold_in(stream, number)
        return rest.mask * Vector(probes.draw("rademacher", key, rest.products.like))

    def pilot(number: jax.Array) -> tuple[Vector, Vector]:
        g = further_probe(J.spare_key(0), number)
        return squares(g), squares(Vector(rest.products.matvec(g.tree)))

    # A row j of J has j S⁻¹ jᵀ ≥ ‖j‖³ / ‖Sj‖. With β = 2 ‖j‖ / ‖Sj‖, the control variate is never
    # far above the variance. For most rows that exceeds 1, which is about the best β.
    plain, through_S = lax.stop_gradient(rest.products.sum(pilot, _PILOT_PROBES))
    beta = plain.map(lambda a, b: jnp.minimum(2 * jnp.sqrt(trees.quotient(a, b)), 1), through_S)

    def sample(h: Vector, index: jax.Array) -> PyTree:
        stream = J.spare_key(1 + index)
        norms = J.local().mean(lambda k: squares(further_probe(stream, k)), _FURTHER_PROBES)
        return (squares(h) - beta * (squares(rest.probe(index)) - norms)).tree

    return Squares(rest.draw, rest.loop, sample, _one_at_a_time(J), reduction)


def _one_at_a_time(loop: Loop) -> Loop:
    """For samples that each hold a batch of products."""
    return loop.local(lambda _: 1)
