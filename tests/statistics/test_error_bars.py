"""Error bars, against NumPy on the very probes that were drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    assert_mean_is,
    assert_summarizes,
    drawn,
    error_norms,
    flat,
    hutchinson_samples,
    offdiag_norm,
    over_keys,
    random_matrix,
    temporary_bytes,
)

import jaxdiag as jd

A = random_matrix(12)
TWO_BY_TWO = np.array([[0, 1], [0, 0]], np.float32)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("matrix", "kind", "chunk_size"),
    [
        (A, "rademacher", None),
        (A, "gaussian", 5),
        (random_matrix(12, dtype=np.complex64), "rademacher", 1),
    ],
)
def test_error_bars_are_the_samples_standard_errors(matrix, kind, chunk_size):
    options = {"method": jd.Hutchinson(kind), "chunk_size": chunk_size}
    estimate = jd.diag_with_error(matrix, KEY, 23, **options)
    assert_summarizes(estimate, hutchinson_samples(matrix, KEY, 23, kind))
    np.testing.assert_allclose(estimate.diag, jd.diag_estimate(matrix, KEY, 23, **options), 1e-5)


def test_error_bars_of_a_stencil():
    estimate = jd.diag_with_error(lambda v: 3 * v + jnp.pad(v, (0, 1))[1:] + v[0], KEY, 30, like=9)
    matrix = 3 * np.eye(9) + np.eye(9, k=1) + np.eye(9)[:1]
    assert_summarizes(estimate, hutchinson_samples(matrix, KEY, 30))
    shifted = jd.diag_with_error(lambda v: 3 * v + jnp.pad(v, (0, 1))[1:], KEY, 30, like=9)
    assert_summarizes(shifted, hutchinson_samples(3 * np.eye(9) + np.eye(9, k=1), KEY, 30))


def test_normalised_error_bars_are_those_of_a_regression():
    g = drawn(KEY, 40, 12, "gaussian")
    y = g @ A.T
    slope = (g * y).sum(0) / (g**2).sum(0)
    stderr = np.sqrt(((y - slope * g) ** 2).sum(0) / 39 / (g**2).sum(0))
    method = jd.Hutchinson("gaussian", normalize=True)
    estimate = jd.diag_with_error(A, KEY, 40, method=method, chunk_size=1)
    np.testing.assert_allclose([estimate.diag, estimate.stderr], [slope, stderr], rtol=1e-4)


def test_standard_error_is_not_the_standard_deviation():
    estimate = jd.diag_with_error(np.array([[2, 1], [1, 3]]), KEY, 400)
    np.testing.assert_allclose(estimate.stderr, 1 / 20, rtol=0.02)


def test_squared_error_is_unbiased():
    errors = over_keys(lambda key: jd.diag_with_error(A, key, 3).error, 4000)
    assert_mean_is(errors**2, offdiag_norm(A) ** 2 / 3)


def test_a_large_diagonal_does_not_cancel_the_variance():
    matrix = (A + 1e4 * offdiag_norm(A) * np.eye(12)).astype(np.float32)
    estimate = jd.diag_with_error(matrix, KEY, 3000, chunk_size=8)
    assert_summarizes(estimate, hutchinson_samples(matrix.astype(float), KEY, 3000), rtol=2e-3)


@pytest.mark.parametrize("factor", [1e20, 1e-20])
def test_error_bars_scale_with_the_matrix(factor):
    def run(matrix):
        parts = [jd.diag_with_error(matrix, jax.random.key(i), 23) for i in (0, 1)]
        return [(e.diag, e.stderr, e.error, e.bound(0.05)) for e in (*parts, jd.merge(*parts))]

    np.testing.assert_allclose(flat(run(A * np.float32(factor))), factor * flat(run(A)), 1e-4)


@pytest.mark.slow
def test_pytrees_of_mixed_precision():
    like = {"a": jnp.zeros((2, 4), jnp.bfloat16), "b": jnp.zeros(4), "c": None, "d": jnp.zeros(0)}
    with jax.numpy_dtype_promotion("strict"):
        estimate = jd.diag_with_error(
            lambda v: jax.tree.map(lambda x: x * jnp.cumsum(x * x).reshape(x.shape), v),
            KEY,
            8,
            like=like,
        )
        radius = estimate.bound(0.05)
    assert jax.tree.map(jnp.result_type, (estimate.diag, estimate.stderr)) == jax.tree.map(
        jnp.result_type, (like, like)
    )
    # No spread, so the radius is bfloat16's rounding alone.
    assert estimate.error == 0 and 0.03 < radius < 0.1
    assert "bfloat16[2, 4]" in repr(estimate) and "converged=True" in repr(estimate)


def test_memory_does_not_grow_with_m():
    def peak(m):
        return temporary_bytes(lambda k: jd.diag_with_error(jnp.cumsum, k, m, like=2**16), KEY)

    assert peak(64_000) <= 1.5 * peak(640)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        (TWO_BY_TWO, "rademacher"),
        (np.ones((40, 40), np.float32), "rademacher"),
        (random_matrix(40) + 100 * np.eye(40, dtype=np.float32), "rademacher"),
        (np.diag([1, 0]).astype(np.float32), "gaussian"),
    ],
)
def test_bound_covers_the_truth(matrix, kind):
    found = over_keys(lambda k: jd.diag_with_error(matrix, k, 16, method=jd.Hutchinson(kind)), 3000)
    errors, radii = error_norms(found.diag, matrix), found.bound(0.05)
    assert np.mean(errors <= radii) >= 0.95
    assert kind == "gaussian" or radii.mean() <= 3 * np.sqrt(np.mean(errors**2))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("m", [2, 5, 6])
def test_bound_is_honest_with_few_probes(m):
    found = over_keys(lambda key: jd.diag_with_error(TWO_BY_TWO, key, m), 3000)
    assert np.mean(error_norms(found.diag, TWO_BY_TWO) <= found.bound(0.05)) >= 0.95
    assert np.isfinite(found.bound(0.05)).all() == (m == 6)


def test_an_operator_that_is_not_finite_does_not_converge():
    estimate = jd.diag_with_error(np.where(A > 3, np.inf, A), KEY, 23)
    assert not estimate.converged and not np.isfinite(estimate.bound(0.05))


def one(matrix=A):
    return jd.diag_with_error(matrix, KEY, 23)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.diag_with_error(A, KEY, 1), "`m` is 1.*error bars. Pass at least 2"),
        (lambda: jd.diag_estimate(A, KEY, 29, method=jd.MedianOfMeans()), "Pass at least 30"),
        (lambda: jd.MedianOfMeans(delta=1.0), "`delta`"),
        (lambda: one().bound(0), "`delta`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
