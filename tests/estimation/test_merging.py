"""`merge`, against one run on all of the samples."""

import jax
import numpy as np
import pytest
from helpers import (
    KEY,
    assert_summarizes,
    hutchinson_samples,
    random_matrix,
)

import jaxdiag as jd

A = random_matrix(12)


def test_merge_pools_as_one_run():
    keys, budgets = jax.random.split(KEY, 3), (23, 2, 23)
    parts = [jd.diag_with_error(A, key, m) for key, m in zip(keys, budgets, strict=True)]
    merged = jax.jit(jd.merge)(*parts)
    samples = [hutchinson_samples(A, key, m) for key, m in zip(keys, budgets, strict=True)]
    assert_summarizes(merged, np.concatenate(samples))
    np.testing.assert_allclose([merged.variance_dof, merged.blind_chance], [47, 2.0**-47], 1e-5)


def test_merge_of_other_methods_is_a_weighted_mean():
    a = jd.diag_with_error(A, jax.random.key(1), 23)
    b = jd.diag_with_error(A, KEY, 8, method=jd.XDiag())
    merged = jd.merge(a, b)
    np.testing.assert_allclose(merged.diag, (23 * a.diag + 8 * b.diag) / 31, rtol=1e-5)
    np.testing.assert_allclose(merged.stderr, np.hypot(23 * a.stderr, 8 * b.stderr) / 31, 1e-5)
    exact = jd.merge(merged, jd.diag_with_error(A, jax.random.key(2), 12, method=jd.XDiag()))
    np.testing.assert_array_equal(exact.diag, np.diag(A))
    assert exact.num_matvecs == 43 and exact.bound(0.05) < 1e-5


def test_merge_refuses_repeated_runs_and_the_median():
    a, b = (jd.diag_with_error(A, jax.random.key(i), 23) for i in (0, 1))
    legacy = jd.diag_with_error(A, jax.random.PRNGKey(0), 2)
    median = jd.diag_with_error(A, jax.random.key(2), 60, method=jd.MedianOfMeans())
    for first, second in [(a, a), (jd.merge(a, b), b), (a, legacy), (a, median)]:
        with pytest.raises(ValueError, match="bias" if second is median else "shares a key"):
            jd.merge(first, second)
        merged = jax.jit(jd.merge)(first, second)
        assert not merged.converged and np.isnan(merged.error) and np.isnan(merged.diag).all()


def one(matrix=A):
    return jd.diag_with_error(matrix, KEY, 23)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.merge(), "`estimates` is empty"),
        (lambda: jd.merge([one()]), "unpack"),
        (lambda: jd.merge(one(), one(A[:2, :2])), r"`estimates\[1\]` does not match.*shape"),
        (lambda: jd.merge(jax.tree.map(lambda x: x[None], one())), "batch"),
    ],
)
def test_merge_refuses_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
