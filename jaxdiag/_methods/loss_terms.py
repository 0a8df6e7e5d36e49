"""`Auto`'s algorithm for the Hessian of a loss, in which each term takes its own route.

    diag(H) = the exact terms + the mean of the sampled terms' replicates + diag(remainder)

`_curvature` finds the first two. The terms with no structure form one matrix, the remainder, which
goes to whatever `Auto` chooses for it. No other file of `_methods` calls `_curvature`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature import exact as exact_routes
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint, LossHessian
from jaxdiag._curvature.hessian.remainder import Remainder
from jaxdiag._methods.protocol import Algorithm, Refinement, Request, Rounds, products_at_once
from jaxdiag._sampling import probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import pooling, reductions
from jaxdiag._statistics.summary import Summary, summarize, summarize_exact
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace

# In eps. An entry is a sum over examples, each of them through the layers of a model. This is an
# allowance, not a bound.
_ROUNDING_UNITS = 64
# The errors of a layer's entries move together, whatever their variances suggest. So `bound`
# counts on few directions. This is a cautious choice, and is not derived.
_MOST_ERROR_DOF = 4.0


def read(loss: LossAtPoint, request: Request) -> "ByTerms | None":
    """The algorithm for `loss`, still without one for its remainder.

    It is None if no term of the loss has a structure.
    """
    hessian = LossHessian(loss)
    if not hessian.has_structure:
        return None
    m = products_at_once(request)

    def estimate(key: jax.Array) -> tuple[PyTree, Stack | None]:
        return hessian.estimate(Budget(key, m, request.with_error), request.chunk_size)

    return ByTerms(m, trace(estimate, probes.key_spec()), hessian.remainder())


def read_exactly(product: Program, request: Request) -> "ByTerms | None":
    """The same for a derivative that is one exact term, if the budget covers its route."""
    route = exact_routes.of_product(product, request.chunk_size)
    m = products_at_once(request)
    if route.passes > m:
        return None
    return ByTerms(m, trace(lambda _: (route.compute(), None), probes.key_spec()), None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByTerms(Rounds):
    # From a key: the exact part, and the sampled part's independent replicates or None.
    structured_terms: Program
    remainder: Remainder | None
    remainder_algorithm: Algorithm | None = None

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        exact, replicates = staging.stage(self.structured_terms)(sampler.spare_key(0))
        diagonal = Vector(exact)
        if replicates is not None:
            diagonal += _mean(replicates)
        if self.remainder is not None:
            assert self.remainder_algorithm is not None
            remainder_sampler = sampler.of(self.remainder.product, symmetric=True)
            rest = self.remainder_algorithm.diagonal(remainder_sampler, m)
            diagonal += Vector(self.remainder.embed(rest))
        return diagonal.tree

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        exact, replicates = staging.stage(self.structured_terms)(sampler.spare_key(first))
        if replicates is None:
            summary = self._summarize_exact(exact, sampler.reduction)
        else:
            summary = self._summarize_sampled(exact, replicates, sampler.reduction)
        if self.remainder is None:
            return summary
        return pooling.sum_of_independent(summary, self._summarize_remainder(sampler, first))

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        size = trees.size(sampler.like)
        if budget < size:
            return super().refinement(sampler, budget)
        # The budget holds the exact diagonal, so the rounds leave room for it as a last resort.
        # Beyond the first round, they spend no more than it would.
        for_rounds = min(budget - size, max(size, self.size))
        return super().refinement(sampler, for_rounds)._replace(ends_exactly=True)

    def _summarize_exact(self, exact: PyTree, reduction: Program | None) -> Summary:
        summary = summarize_exact(exact, self.size, _ROUNDING_UNITS)
        if reduction is None:
            return summary
        return reductions.of_entries(reduction, summary)

    def _summarize_sampled(
        self, exact: PyTree, replicates: Stack, reduction: Program | None
    ) -> Summary:
        count = stacks.width(replicates)
        mean = _mean(replicates)
        # Scaled so that an entry's standard error is the 2-norm of its deviations.
        deviations = Vector(replicates) - stacks.repeat(mean, 1)
        deviations = (deviations / (count * (count - 1)) ** 0.5).tree
        summary = summarize(
            (Vector(exact) + mean).tree,
            reductions.lengths(deviations),
            self.size,
            variance_dof=count - 1,
            rounding_units=_ROUNDING_UNITS,
        )
        if reduction is None:
            return summary._replace(error_dof=jnp.minimum(summary.error_dof, _MOST_ERROR_DOF))
        reduced_deviations = jax.vmap(lambda x: reductions.apply(reduction, x))(deviations)
        return reductions.of_entries(reduction, summary, reductions.lengths(reduced_deviations))

    def _summarize_remainder(self, sampler: Sampler, first: Any) -> Summary:
        """The remainder's summary, shaped like the parameters or like their reduction."""
        assert self.remainder is not None and self.remainder_algorithm is not None
        embed, reduction = self.remainder.embed, sampler.reduction
        remainder_sampler = sampler.of(self.remainder.product, first, symmetric=True)
        if reduction is None:
            summary = self.remainder_algorithm.summary(remainder_sampler, self.size)
            return summary._replace(diag=embed(summary.diag), stderr=embed(summary.stderr))
        remainder_sampler.reduction = trace(lambda d: reduction(embed(d)), *embed.argument_specs)
        return self.remainder_algorithm.summary(remainder_sampler, self.size)


def _mean(replicates: Stack) -> Vector:
    return Vector(replicates).map(lambda leaf: leaf.mean(0))
