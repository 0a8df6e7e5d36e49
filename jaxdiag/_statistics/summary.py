"""What a method reports: a diagonal, and what its samples say about the error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling.probes import Probes

# A boolean that may be traced, since a method may choose its route from the products. It may also
# be a Python bool, so negate it with `jnp.logical_not`.
Flag = Any

# The worst kurtosis of one entry's samples. With Rademacher probes a sample is a sum of random
# signs, whose kurtosis is below the normal curve's 3. With the others, the worst case is a product
# of two probe entries or the square of one: 15 is the kurtosis of a squared normal number. The
# uniform probes' 5.4 is their own 9/5 times that of a normal number.
_KURTOSIS = {"rademacher": 3.0, "uniform": 5.4, "gaussian": 15.0}


class Summary(NamedTuple):
    """An estimate with all that is known of its error. Its trees are in at least float32.

    Each field has one meaning. `_estimation/stored_format.py` packs them into an `Estimate`.
    """

    diag: PyTree
    # Each entry's standard error, and the 2-norm of those.
    stderr: PyTree
    error: jax.Array
    num_matvecs: jax.Array

    # Over how many directions the error spreads, at least.
    error_dof: jax.Array
    # The degrees of freedom behind each entry's standard error. It is infinite if that is known
    # rather than estimated.
    variance_dof: jax.Array
    # The chance that the samples show no spread although there is an error.
    blind_chance: jax.Array

    # Three errors that more samples do not average away, each as a 2-norm.
    rounding: jax.Array
    # The bias is also a part of `stderr`, and is spread over the entries as that is.
    bias: jax.Array
    # What may lie in a few unknown entries, whose color was probed only once.
    unseen_error: jax.Array

    # With colors: the chance that a strongly coupled pair of entries, if there is one, would not
    # have shown in their standard errors. It is 0 where no such pair is feared. It serves only a
    # tolerance for every entry, and is not stored.
    hidden_chance: Any = np.float32(0)

    # Whether there is proven to be no error but rounding.
    is_exact: Flag = np.False_
    # Whether it is the plain mean of independent samples, one for each product.
    is_sample_mean: Flag = np.False_
    # Whether the method has a bias, even if `bias` happens to be 0.
    has_bias: Flag = np.False_
    # Whether it has a bias of unknown size, which rules out merging it.
    has_unknown_bias: Flag = np.False_
    # Whether it comes from a few rounds of colored probes.
    is_colored: Flag = np.False_
    # With colors: whether the standard errors were fitted to all entries together, rather than
    # found from each entry's own few samples.
    has_fitted_stderr: Flag = np.False_
    # Whether it is a linear function of the diagonal, rather than the diagonal itself.
    is_reduced: Flag = np.False_
    # What is known of the true entries.
    is_nonnegative: Flag = np.False_
    is_at_most_one: Flag = np.False_

    @property
    def systematic_error(self) -> jax.Array:
        """The 2-norm of all that the spread of the samples does not show, at most."""
        return self.rounding + self.bias + self.unseen_error

    @property
    def norm_dof(self) -> jax.Array:
        """The degrees of freedom behind `error`.

        With colors, each entry's variance is poorly known. The more directions the error spreads
        over, the more their sum is credited with.
        """
        return self.variance_dof * jnp.where(self.is_colored, jnp.sqrt(self.error_dof), 1)

    def with_error(self, extra: PyTree) -> "Summary":
        """With a further, independent error in each entry."""
        stderr = jax.tree.map(jnp.hypot, self.stderr, extra)
        return self._replace(stderr=stderr, error=trees.norm(stderr))

    def with_bias(self, bias: PyTree) -> "Summary":
        """With a further error in each entry, which pooling will not reduce."""
        total = self.bias + trees.norm(bias).astype(self.bias.dtype)
        return self.with_error(bias)._replace(bias=total, has_bias=np.True_)

    def in_types(self, specs: PyTree) -> "Summary":
        """In the widened dtypes of `specs`, because the branches of a `cond` must agree in them."""
        like = trees.widen(trees.zeros(specs))
        stderr = trees.cast_like(self.stderr, jax.tree.map(jnp.real, like))
        return self._replace(diag=trees.cast_like(self.diag, like), stderr=stderr)


def summarize(
    diag: PyTree,
    stderr: PyTree,
    num_matvecs: Any,
    *,
    variance_dof: Any,
    blind_chance: Any = 0.0,
    rounding_units: Any = 1.0,
) -> Summary:
    """For an unbiased estimate, whose rounding is `rounding_units` times eps times its norm."""
    error, error_dof = _norm_and_least_dof(stderr)
    rounding = rounding_units * trees.eps(error) * trees.norm(diag)
    return Summary(
        diag=diag,
        stderr=stderr,
        error=error,
        num_matvecs=jnp.asarray(num_matvecs, jnp.int32),
        error_dof=error_dof,
        variance_dof=jnp.asarray(variance_dof, jnp.float32),
        blind_chance=jnp.asarray(blind_chance, jnp.float32),
        rounding=rounding,
        bias=jnp.zeros((), rounding.dtype),
        unseen_error=jnp.zeros((), rounding.dtype),
    )


def summarize_exact(diag: PyTree, num_matvecs: Any, rounding_units: Any = 1.0) -> Summary:
    """For a diagonal with no error but rounding."""
    stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    summary = summarize(
        diag, stderr, num_matvecs, variance_dof=jnp.inf, rounding_units=rounding_units
    )
    return summary._replace(is_exact=np.True_)


def summarize_samples(
    diag: PyTree, stderr: PyTree, num_matvecs: Any, num_samples: Any, probes: Probes
) -> Summary:
    """For error bars from the spread of independent samples, which were made with `probes`."""
    sample_dof = jnp.asarray(num_samples - 1, jnp.float32)

    # The variance of k samples with the kurtosis κ is as noisy as that of 2k/(κ − 1) normal ones.
    # Nothing is known of a user's own probes, so they get the largest kurtosis.
    if isinstance(probes, str):
        kurtosis = _KURTOSIS[probes]
    else:
        kurtosis = max(_KURTOSIS.values())
    variance_dof = sample_dof * 2 / (kurtosis - 1)

    # Signs can agree in every sample, and so show no spread. A user's probes may be signs.
    if probes in ("gaussian", "uniform"):
        return summarize(diag, stderr, num_matvecs, variance_dof=variance_dof)
    all_agree = jnp.exp2(-sample_dof)
    return summarize(diag, stderr, num_matvecs, variance_dof=variance_dof, blind_chance=all_agree)


def unknown(like: PyTree) -> Summary:
    """What is known before the first product."""
    diag = trees.widen(trees.zeros(like))
    zero = jnp.zeros((), trees.real_dtype(like))
    return Summary(
        diag=diag,
        stderr=jax.tree.map(jnp.real, diag),
        error=zero,
        num_matvecs=jnp.int32(0),
        error_dof=jnp.float32(1),
        variance_dof=jnp.float32(1),
        blind_chance=jnp.float32(1),
        rounding=zero,
        bias=zero,
        unseen_error=zero,
    )


def _norm_and_least_dof(stderr: PyTree) -> tuple[jax.Array, jax.Array]:
    """The 2-norm of `stderr`, and a lower bound on tr(Σ)²/tr(Σ²) for the error's covariance Σ.

    Two entries' errors have the covariance AᵢⱼAⱼᵢ, so what lies off Σ's diagonal weighs no more
    than what lies on it. Thus tr(Σ²) is at most twice the sum of the squared variances.
    """
    scale = trees.unit_scale(stderr)
    variances = (scale * Vector(trees.widen(stderr))) ** 2
    trace = trees.total(variances)
    sum_of_squares = trees.total(variances**2)
    dof = jax.lax.stop_gradient(trees.quotient(trace**2, 2 * sum_of_squares))
    return trees.sqrt(trace) / scale, jnp.maximum(dof, 1).astype(jnp.float32)
