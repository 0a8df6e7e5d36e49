"""From standard errors to statements that hold with a given probability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxdiag._arrays import trees

# A sum of signs has tails up to about three times as heavy as the normal curve's.
_TAIL_MARGIN = 3


class Level(NamedTuple):
    """A chance of failure, with the normal curve's quantile for it."""

    delta: jax.Array
    normal: jax.Array

    @classmethod
    def of(cls, delta: Any) -> "Level":
        delta = jnp.asarray(delta, jnp.float32)
        return cls(delta, ndtri(delta / (2 * _TAIL_MARGIN)))

    def student_squared(self, dof: Any) -> jax.Array:
        """The square of Student's two-sided quantile, by Wallace's upper bound."""
        dof = jnp.asarray(dof)
        return dof * jnp.expm1(self.normal**2 / jnp.maximum(dof - 0.5, 0))


def radius(estimate: Any, level: Level) -> jax.Array:
    """For an `Estimate` or a `Summary`."""
    error = jnp.asarray(estimate.error)
    stretch = 1 + (level.student_squared(estimate.variance_dof) - 1) / jnp.sqrt(estimate.error_dof)
    finite = jnp.sqrt(stretch).astype(error.dtype) * error + estimate.rounding
    unknown = (estimate.blind_chance > level.delta) | jnp.isinf(stretch)
    return jnp.where(
        unknown & ~jnp.isnan(error), jnp.inf, trees.nan_unless(level.delta < 1, finite)
    )
