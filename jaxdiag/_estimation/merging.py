"""Pools estimates of one diagonal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._estimation import stored_format
from jaxdiag._estimation.result import Estimate, from_summary
from jaxdiag._estimation.stored_format import NO_RUN, NUM_RUN_IDS
from jaxdiag._statistics.pooling import as_one_run, weighted_mean
from jaxdiag._statistics.summary import Summary


def merge(*estimates: Estimate) -> Estimate:
    r"""Pools estimates of the same diagonal, made with different keys.

    Plain Hutchinson estimates pool as if they were one run. Other unbiased ones give the mean
    $\sum_j m_j \hat d_j / \sum_j m_j$, weighted by their products, with its error bars. An exact
    diagonal takes all the weight. The result is `converged` if every estimate is.

    Raises:
        ValueError: If the estimates do not match, if one is a `MedianOfMeans`, whose bias would
            survive, or if two share a key. Under `jit` the last two give NaN and
            `converged=False`. An estimate remembers up to 64 of the keys behind it.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> both = jd.merge(*(jd.diag_with_error(A, jax.random.key(i), 50) for i in (0, 1)))
        >>> print(both.num_matvecs, f"{both.error:.2f}")
        100 0.14
    """
    _check_match(estimates)
    if not trees.is_traced([(e.kind, e.run_ids) for e in estimates]):
        _check_independent_and_unbiased(estimates)
    return functools.reduce(_merge_two, estimates)


@jax.jit
def _merge_two(first: Estimate, second: Estimate) -> Estimate:
    a, b = _widened(first), _widened(second)
    products_a = a.num_matvecs.astype(a.error.dtype)
    products_b = b.num_matvecs.astype(a.error.dtype)
    share_of_b = products_b / (products_a + products_b)
    are_sample_means = a.is_sample_mean & b.is_sample_mean
    merged = trees.select(are_sample_means, as_one_run(a, b), weighted_mean(a, b, share_of_b))

    # An exact diagonal takes all the weight.
    exact = trees.select(a.is_exact, a, b)._replace(num_matvecs=merged.num_matvecs)
    merged = trees.select(a.is_exact | b.is_exact, exact, merged)

    # Under `jit`, these two mistakes could not raise an error.
    run_ids = jnp.sort(jnp.concatenate([first.run_ids, second.run_ids]))
    repeats_a_key = jnp.any((run_ids[1:] == run_ids[:-1]) & (run_ids[1:] != NO_RUN))
    is_valid = ~(repeats_a_key | a.has_unknown_bias | b.has_unknown_bias)
    diag, stderr, error = trees.nan_unless(is_valid, (merged.diag, merged.stderr, merged.error))
    merged = merged._replace(diag=diag, stderr=stderr, error=error)

    converged = first.converged & second.converged
    return from_summary(merged, first.diag, run_ids[:NUM_RUN_IDS], converged)


def _widened(estimate: Estimate) -> Summary:
    summary = stored_format.unpack(estimate)
    return summary._replace(diag=trees.widen(summary.diag), stderr=trees.widen(summary.stderr))


def _check_match(estimates: tuple[Estimate, ...]) -> None:
    if not estimates:
        raise ValueError("`estimates` is empty. Pass at least one Estimate.")
    for i, estimate in enumerate(estimates):
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"`estimates[{i}]` is {checks.describe(estimate)}, not an Estimate. Pass results "
                "of diag_with_error or diag_to_tolerance, and unpack a list: merge(*estimates)."
            )
        if np.ndim(estimate.error):
            raise ValueError(
                f"`estimates[{i}]` is a batch of estimates. Pass them one by one: "
                "merge(*(jax.tree.map(lambda x: x[i], batch) for i in range(count)))."
            )
        difference = mismatch(estimates[0].diag, estimate.diag)
        dtypes, expected_dtypes = _dtype_names(estimate), _dtype_names(estimates[0])
        if difference is None and dtypes != expected_dtypes:
            difference = f"dtypes {dtypes} where {expected_dtypes} are expected"
        if difference is not None:
            raise ValueError(
                f"`estimates[{i}]` does not match the first: its diagonal has {difference}. "
                "Merge only estimates of the same operator."
            )


def _dtype_names(estimate: Estimate) -> list[str]:
    return [leaf.dtype.name for leaf in jax.tree.leaves(estimate.diag)]


def _check_independent_and_unbiased(estimates: tuple[Estimate, ...]) -> None:
    seen: set[int] = set()
    for i, estimate in enumerate(estimates):
        if stored_format.flags_of(np.asarray(estimate.kind))["has_unknown_bias"]:
            raise ValueError(
                f"`estimates[{i}]` is a MedianOfMeans, whose bias would survive the merge. "
                "Run it once with the whole budget, or merge Hutchinson estimates."
            )
        ids = set(np.asarray(estimate.run_ids).tolist()) - {int(NO_RUN)}
        if not seen.isdisjoint(ids):
            raise ValueError(
                f"`estimates[{i}]` shares a key with an earlier one, so it repeats its probes. "
                "Give each run its own key, from jax.random.split or fold_in."
            )
        seen |= ids
