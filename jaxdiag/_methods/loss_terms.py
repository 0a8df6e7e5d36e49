"""What `Auto` becomes on a Hessian that knows its loss: each term takes its own route.

Terms with a structure are estimated by `_curvature/loss_hessian.py`. The others form one matrix,
which goes to what `Auto` does for any operator.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.loss_hessian import Loss, LossHessian, Remainder
from jaxdiag._curvature.propagation import Budget
from jaxdiag._methods.protocol import Method, Refinement, Request, Rounds, round_size
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import pooling, reductions
from jaxdiag._statistics.summary import Summary, summarize, summarize_exact
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._operator import Operator

# An entry is a sum over examples, each of them through the layers of a model.
_ROUNDING_UNITS = 64
# The errors of a layer's entries move together, whatever their variances suggest.
_MOST_ERROR_DOF = 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AutoTerms(Rounds):
    # From a key: the exact part, and the sampled part's independent replicates or None.
    structured: Program
    remainder: Remainder | None
    # What estimates the remainder's diagonal.
    method: Method | None

    @classmethod
    def of(cls, loss: Loss, general: Method, request: Request) -> "AutoTerms | None":
        """None if no term of the loss has a structure."""
        if not (hessian := LossHessian(loss)).has_structure:
            return None
        m = round_size(request) if request.has_tolerance else request.budget
        structured = trace(
            lambda key: hessian.estimate(Budget(key, m, request.with_error), request.chunk_size),
            jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")),
        )
        if (remainder := hessian.remainder()) is None:
            return cls(m, structured, None, None)
        matrix = Operator.of(remainder.product, symmetric=True)
        method, _ = general.prepare(matrix, Request(m, request.with_error))
        return cls(m, structured, remainder, method)

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        exact, replicates = staging.stage(self.structured)(sampler.spare_key(0))
        diagonal = exact if replicates is None else trees.add(exact, _mean(replicates))
        if not (self.remainder and self.method):
            return diagonal
        rest = self.method.diagonal(sampler.of(self.remainder.product, symmetric=True), m)
        return trees.add(diagonal, self.remainder.embed(rest))

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        exact, replicates = staging.stage(self.structured)(sampler.spare_key(first))
        summary = self._summarize(exact, replicates, sampler.reduction)
        if not (self.remainder and self.method):
            return summary
        (product, embed), reduction = self.remainder, sampler.reduction
        own = sampler.of(product, first, symmetric=True)
        own.reduction = reduction and trace(lambda d: reduction(embed(d)), *embed.argument_specs)
        rest = self.method.summary(own, self.size)
        if reduction is None:
            rest = rest._replace(diag=embed(rest.diag), stderr=embed(rest.stderr))
        return pooling.sum_of_independent(summary, rest)

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        """Where the budget holds the exact diagonal, rounds leave room for it as a last resort."""
        if (spare := budget - trees.size(sampler.like)) < 0:
            return super().refinement(sampler, budget)
        rounds = super().refinement(sampler, min(spare, max(budget - spare, self.size)))
        return rounds._replace(ends_exactly=True)

    def _summarize(self, exact: PyTree, replicates: PyTree, reduction: Program | None) -> Summary:
        if replicates is None:
            summary = summarize_exact(exact, self.size, _ROUNDING_UNITS)
            return reductions.of_entries(reduction, summary) if reduction else summary
        count, mean = stacks.width(replicates), _mean(replicates)
        deviations = jax.tree.map(lambda x, center: x - center[None], replicates, mean)
        deviations = trees.divide(deviations, (count * (count - 1)) ** 0.5)
        stderr = reductions.lengths(deviations)
        diag, dof, units = trees.add(exact, mean), count - 1, _ROUNDING_UNITS
        summary = summarize(diag, stderr, self.size, variance_dof=dof, rounding_units=units)
        if reduction:
            reduced = jax.vmap(lambda x: reductions.apply(reduction, x))(deviations)
            return reductions.of_entries(reduction, summary, reductions.lengths(reduced))
        return summary._replace(error_dof=jnp.minimum(summary.error_dof, _MOST_ERROR_DOF))


def _mean(replicates: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.mean(0), replicates)
