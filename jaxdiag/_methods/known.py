"""What `Auto` becomes where a direct method has already found the diagonal."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._methods.protocol import Method
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary, summarize
from jaxdiag._tracing.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Known(Method):
    """Its only error is rounding, which is reported as a bias, since no pooling reduces it."""

    result: Program

    def summary(self, sampler: Sampler, m: int) -> Summary:
        diag, errors = self.result()
        summary = summarize(diag, trees.zeros(errors), m, variance_dof=jnp.inf)
        if (reduction := sampler.reduction) is None:
            return summary._replace(is_nonnegative=True).with_bias(errors)
        # Rounding errors may all have one sign, or not.
        common = jax.tree.map(jnp.abs, reductions.apply(reduction, errors))
        errors = jax.tree.map(jnp.maximum, common, reductions.if_independent(reduction, errors))
        return reductions.of_entries(reduction, summary).with_bias(errors)
