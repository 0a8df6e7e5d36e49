"""What a method reports: a diagonal, and what its samples say about the error."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.probes import Probes

# The worst kurtosis of one entry's samples. It is that of g² for Gaussian probes, which also
# stand in for a user's own.
_KURTOSIS: dict[Any, float] = {"rademacher": 3.0, "uniform": 5.4, "gaussian": 15.0}


class Kind(enum.IntEnum):
    """How an estimate may be merged. A stored format: the numbers must not change."""

    MEAN = 0  # of independent samples, one for each product
    UNBIASED = 1
    EXACT = 2
    BIASED = 3


class Trait(enum.IntFlag):
    """Bits that are added to a `Kind`. A stored format too."""

    NONNEGATIVE = 8
    # From few rounds of colors. Each entry has variance_dof / √error_dof degrees of freedom.
    COLORED = 16
    AT_MOST_ONE = 32
    # A linear function of the diagonal, so that error_dof is 1.
    REDUCED = 64
    # The standard errors include a bias. `rounding` is its 2-norm, and it is spread as they are.
    HAS_BIAS = 128


def base_kind(kind: Any) -> Any:
    return kind % min(Trait).value


def has(kind: Any, trait: Trait) -> Any:
    return kind & trait.value != 0


class Summary(NamedTuple):
    """The fields are those of the same name in `Estimate`, with trees in at least float32."""

    diag: PyTree
    stderr: PyTree
    error: jax.Array
    num_matvecs: jax.Array
    error_dof: jax.Array
    variance_dof: jax.Array
    blind_chance: jax.Array
    rounding: jax.Array
    kind: jax.Array

    def with_trait(self, trait: Trait, holds: Any = True) -> "Summary":
        return self._replace(kind=jnp.where(holds, self.kind | trait.value, self.kind))

    def with_error(self, extra: PyTree) -> "Summary":
        """With a further, independent error in each entry."""
        stderr = jax.tree.map(jnp.hypot, self.stderr, extra)
        return self._replace(stderr=stderr, error=trees.norm(stderr))

    def with_bias(self, bias: PyTree) -> "Summary":
        """With a further error that pooling will not reduce."""
        rounding = self.rounding + trees.norm(bias).astype(self.rounding.dtype)
        return self.with_error(bias)._replace(rounding=rounding).with_trait(Trait.HAS_BIAS)

    def in_types(self, specs: PyTree) -> "Summary":
        """In the widened dtypes of `specs`, because the branches of a `cond` must agree in them."""
        like = trees.widen(trees.zeros(specs))
        stderr = trees.cast_like(self.stderr, jax.tree.map(jnp.real, like))
        return self._replace(diag=trees.cast_like(self.diag, like), stderr=stderr)


def summarize(
    diag: PyTree,
    stderr: PyTree,
    num_matvecs: Any,
    kind: Any,
    *,
    variance_dof: Any,
    blind_chance: Any = 0.0,
    rounding_units: Any = 1.0,
) -> Summary:
    error, error_dof = _norm_and_least_dof(stderr)
    return Summary(
        diag=diag,
        stderr=stderr,
        error=error,
        num_matvecs=jnp.asarray(num_matvecs, jnp.int32),
        error_dof=error_dof,
        variance_dof=jnp.asarray(variance_dof, jnp.float32),
        blind_chance=jnp.asarray(blind_chance, jnp.float32),
        rounding=rounding_units * trees.eps(error) * trees.norm(diag),
        kind=jnp.asarray(kind, jnp.int32),
    )


def summarize_exact(diag: PyTree, num_matvecs: Any, rounding_units: Any = 1.0) -> Summary:
    """For a diagonal with no error but rounding."""
    stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    return summarize(
        diag, stderr, num_matvecs, Kind.EXACT, variance_dof=1e9, rounding_units=rounding_units
    )


def summarize_samples(
    diag: PyTree, stderr: PyTree, num_matvecs: Any, count: Any, kind: Kind, probes: Probes
) -> Summary:
    """For error bars from `count` independent samples, made with `probes`."""
    free = jnp.asarray(count - 1, jnp.float32)
    kurtosis = _KURTOSIS[probes if isinstance(probes, str) else "gaussian"]
    # Signs can agree in every sample, and so show no spread. A user's probes may be signs.
    blind_chance = 0.0 if probes in ("gaussian", "uniform") else jnp.exp2(-free)
    dof = free * 2 / (kurtosis - 1)
    return summarize(diag, stderr, num_matvecs, kind, variance_dof=dof, blind_chance=blind_chance)


def unknown(like: PyTree) -> Summary:
    """What is known before the first product."""
    diag = trees.widen(trees.zeros(like))
    zero, one = jnp.zeros((), trees.real_dtype(like)), jnp.float32(1)
    kind = jnp.int32(Kind.UNBIASED)
    return Summary(
        diag, jax.tree.map(jnp.real, diag), zero, jnp.int32(0), one, one, one, zero, kind
    )


def _norm_and_least_dof(stderr: PyTree) -> tuple[jax.Array, jax.Array]:
    """The second is a lower bound on tr(Σ)²/tr(Σ²), for the error's covariance Σ.

    Two entries' errors have the covariance AᵢⱼAⱼᵢ, so what lies off Σ's diagonal weighs no more
    than what lies on it.
    """
    scale = trees.unit_scale(stderr)
    variances = jax.tree.map(jnp.square, trees.multiply(trees.widen(stderr), scale))
    total, squares = trees.total(variances), trees.total(jax.tree.map(jnp.square, variances))
    dof = jax.lax.stop_gradient(total**2 / jnp.where(squares > 0, 2 * squares, 1))
    return trees.sqrt(total) / scale, jnp.maximum(dof, 1).astype(jnp.float32)
