"""Combines independent estimates: their weighted mean, their sum, and a pool of equal rounds.

The scatter of a group is the root of its summed squared deviations. Two groups' scatters combine
by the pairwise update of Chan, Golub and LeVeque:

    S² = Sₐ² + S_b² + mn/(m + n) · |meanₐ − mean_b|²

Errors are added with `hypot`, and never squared, so that they may be in any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._statistics.summary import Summary, summarize, unknown

# The rounding of a mean of colored rounds, in eps. It is what `intervals.py` allows each entry.
COLORED_ROUNDING_UNITS = 8


def weighted_mean(a: Summary, b: Summary, share: jax.Array) -> Summary:
    """The mean of two independent estimates, in which `b` has the weight `share`."""
    bias_fraction_a, bias_fraction_b = _bias_fraction(a), _bias_fraction(b)

    def mean_of(x: PyTree, y: PyTree) -> PyTree:
        return ((1 - share) * Vector(x) + share * Vector(y)).tree

    def stderr_of(x: PyTree, y: PyTree) -> PyTree:
        """The noise in two standard errors adds in squares, but their biases add as they are."""
        part_a, part_b = (1 - share) * Vector(x), share * Vector(y)
        noise_a = jnp.sqrt(1 - bias_fraction_a**2) * part_a
        noise_b = jnp.sqrt(1 - bias_fraction_b**2) * part_b
        bias = bias_fraction_a * part_a + bias_fraction_b * part_b
        return _hypot(_hypot(noise_a, noise_b), bias).tree

    # The mean can be trusted as far as the worse of the two.
    return Summary(
        diag=mean_of(a.diag, b.diag),
        stderr=stderr_of(a.stderr, b.stderr),
        error=stderr_of(a.error, b.error),
        num_matvecs=a.num_matvecs + b.num_matvecs,
        error_dof=jnp.minimum(a.error_dof, b.error_dof),
        variance_dof=jnp.minimum(a.variance_dof, b.variance_dof),
        blind_chance=jnp.maximum(a.blind_chance, b.blind_chance),
        rounding=mean_of(a.rounding, b.rounding),
        bias=mean_of(a.bias, b.bias),
        unseen_error=mean_of(a.unseen_error, b.unseen_error),
        hidden_chance=jnp.maximum(a.hidden_chance, b.hidden_chance),
        is_exact=a.is_exact & b.is_exact,
        has_bias=a.has_bias | b.has_bias,
        is_colored=a.is_colored | b.is_colored,
        has_fitted_stderr=a.has_fitted_stderr & b.has_fitted_stderr,
        is_reduced=a.is_reduced | b.is_reduced,
        is_nonnegative=a.is_nonnegative & b.is_nonnegative,
        is_at_most_one=a.is_at_most_one & b.is_at_most_one,
    )


def empty_mean(specs: PyTree) -> Summary:
    """The mean of no estimates. With no weight in a `weighted_mean`, it changes no field."""
    return unknown(specs)._replace(
        error_dof=jnp.float32(jnp.inf),
        variance_dof=jnp.float32(jnp.inf),
        blind_chance=jnp.float32(0),
        is_exact=np.True_,
        has_fitted_stderr=np.True_,
        is_nonnegative=np.True_,
        is_at_most_one=np.True_,
    )


def _bias_fraction(summary: Summary) -> jax.Array:
    """The fraction of each standard error that is bias."""
    fraction = jnp.minimum(trees.quotient(summary.bias, summary.error), 1)
    return jax.lax.stop_gradient(jnp.where(summary.has_bias, fraction, 0))


def sum_of_independent(a: Summary, b: Summary) -> Summary:
    """The sum of two independent estimates that were made within the budget of the first."""
    # An exact estimate has no say in how far the error bars can be trusted.
    error_dof = jnp.minimum(a.error_dof, b.error_dof)
    error_dof = jnp.where(b.is_exact, a.error_dof, error_dof)
    error_dof = jnp.where(a.is_exact, b.error_dof, error_dof)

    # The sum is colored if a part is, so that an unseen error is not spread over all entries.
    is_colored = a.is_colored | b.is_colored
    variance_dof = jnp.minimum(a.variance_dof, b.variance_dof)
    stderr = _hypot(Vector(a.stderr), Vector(b.stderr))
    # Colored intervals allow for little rounding, so that of the parts joins the standard errors.
    with_rounding = _hypot(stderr, _rounding_of_entries(a) + _rounding_of_entries(b))
    return Summary(
        diag=trees.add(a.diag, b.diag),
        stderr=trees.select(is_colored, with_rounding, stderr).tree,
        error=trees.map_promoted(jnp.hypot, a.error, b.error),
        num_matvecs=a.num_matvecs,
        error_dof=error_dof,
        variance_dof=variance_dof,
        blind_chance=jnp.maximum(a.blind_chance, b.blind_chance),
        rounding=trees.map_promoted(jnp.add, a.rounding, b.rounding),
        bias=trees.map_promoted(jnp.add, a.bias, b.bias),
        unseen_error=trees.map_promoted(jnp.add, a.unseen_error, b.unseen_error),
        hidden_chance=jnp.maximum(a.hidden_chance, b.hidden_chance),
        is_exact=a.is_exact & b.is_exact,
        has_bias=a.has_bias | b.has_bias,
        is_colored=is_colored,
        has_fitted_stderr=a.has_fitted_stderr | b.has_fitted_stderr,
        is_reduced=a.is_reduced,
    )


def _rounding_of_entries(summary: Summary) -> Vector:
    """`summary.rounding`, shared among the entries by their magnitudes."""
    diag, rounding = jax.lax.stop_gradient((summary.diag, summary.rounding))
    return trees.quotient(rounding, trees.norm(diag)) * abs(Vector(diag))


def as_one_run(a: Summary, b: Summary) -> Summary:
    """What one run would report from the samples of two sample means."""
    m = a.num_matvecs.astype(a.error.dtype)
    n = b.num_matvecs.astype(a.error.dtype)
    mean = weighted_mean(a, b, n / (m + n))

    # The scatter of k samples is their standard error times √(k(k − 1)). Each part is divided by
    # that factor of the whole at once, so that no scatter overflows.
    num_pairs = (m + n) * (m + n - 1)
    within_a = jnp.sqrt(m * (m - 1) / num_pairs) * Vector(a.stderr)
    within_b = jnp.sqrt(n * (n - 1) / num_pairs) * Vector(b.stderr)
    between = jnp.sqrt(m * n / (m + n) / num_pairs) * abs(Vector(a.diag) - Vector(b.diag))
    stderr = _hypot(_hypot(within_a, within_b), between).tree

    # The degrees of freedom for each sample depend on the probes, so the fewer are taken.
    m, n = m.astype(jnp.float32), n.astype(jnp.float32)
    dof_for_each_sample = jnp.minimum(a.variance_dof / (m - 1), b.variance_dof / (n - 1))
    one_run = summarize(
        mean.diag, stderr, mean.num_matvecs, variance_dof=(m + n - 1) * dof_for_each_sample
    )
    return mean._replace(
        stderr=stderr,
        error=one_run.error,
        error_dof=jnp.where(mean.is_reduced, 1, one_run.error_dof),
        variance_dof=one_run.variance_dof,
        # The signs must agree within each run, and also between the two.
        blind_chance=a.blind_chance * b.blind_chance / 2,
        is_sample_mean=np.True_,
    )


class Pool(NamedTuple):
    """Rounds of equal weight, added one at a time."""

    mean: Summary
    scatter: PyTree
    num_rounds: jax.Array

    @classmethod
    def empty(cls, specs: PyTree) -> "Pool":
        nothing = empty_mean(specs)
        return cls(nothing, nothing.stderr, jnp.int32(0))

    def add(self, latest: Summary) -> "Pool":
        latest = latest._replace(diag=trees.cast_like(latest.diag, self.mean.diag))
        num_rounds = self.num_rounds + 1
        share = 1 / num_rounds.astype(latest.error.dtype)
        distance = jax.lax.stop_gradient(abs(Vector(latest.diag) - Vector(self.mean.diag)))
        scatter = _hypot(Vector(self.scatter), jnp.sqrt(1 - share) * distance)
        return Pool(weighted_mean(self.mean, latest, share), scatter.tree, num_rounds)

    def summary(self) -> Summary:
        """The mean, with error bars that also use the spread between the rounds."""
        mean = self.mean
        extra_dof = (self.num_rounds - 1).astype(jnp.float32)
        stderr = self._stderr(extra_dof)
        # Without colors, the further rounds are credited as `Summary.norm_dof` credits colors.
        credit = jnp.where(mean.is_colored, 1, jnp.sqrt(mean.error_dof))
        summary = mean._replace(
            stderr=stderr,
            error=trees.norm(stderr),
            variance_dof=mean.variance_dof + credit * extra_dof,
            # A pair stays hidden only if every round joins it, and with the sign of the first.
            hidden_chance=mean.hidden_chance * (mean.hidden_chance / 2) ** extra_dof,
        )

        # Once every color is probed twice, no error is unseen unless its signs agreed by chance.
        is_all_seen = mean.is_colored & jnp.logical_not(mean.has_bias) & (self.num_rounds > 1)
        may_be_blind = is_all_seen & (mean.unseen_error > 0)
        rounding = COLORED_ROUNDING_UNITS * trees.eps(mean.error) * trees.norm(mean.diag)
        return summary._replace(
            rounding=jnp.where(is_all_seen, rounding, mean.rounding),
            unseen_error=jnp.where(is_all_seen, 0, mean.unseen_error),
            blind_chance=jnp.where(may_be_blind, jnp.exp2(-extra_dof), mean.blind_chance),
        )

    def _stderr(self, extra_dof: jax.Array) -> PyTree:
        """From the rounds' own error bars, and from the spread between the rounds."""
        count = self.num_rounds.astype(self.mean.error.dtype)
        within = Vector(self.mean.stderr)
        between = Vector(self.scatter) / jnp.sqrt(count * jnp.maximum(count - 1, 1))

        # An entry's own error bar may rest on a model, so the spread overrules it if it is larger.
        larger = within.map(jnp.maximum, between)
        # A reduction's is measured within each round too, so the larger of the two would overstate
        # it. They are averaged instead, by their degrees of freedom.
        share = extra_dof / (extra_dof + self.mean.variance_dof * count.astype(jnp.float32))
        averaged = _hypot(jnp.sqrt(1 - share) * within, jnp.sqrt(share) * between)
        return trees.select(self.mean.is_reduced, averaged, larger).tree


def _hypot(x: Vector, y: Vector) -> Vector:
    return x.map(jnp.hypot, y)
