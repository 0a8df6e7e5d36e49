"""Error bars, merging and the median, against NumPy on the very probes that were drawn."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from helpers import (
    KEY,
    assert_mean_is,
    drawn,
    error_norms,
    flat,
    offdiag_norm,
    on_tree,
    over_keys,
    random_matrix,
    temporary_bytes,
)

import jaxdiag as jd

A = random_matrix(12)
TWO_BY_TWO = np.array([[0, 1], [0, 0]], np.float32)


def samples_of(matrix, key, m, kind="rademacher"):
    g = drawn(key, m, len(matrix), kind)
    return g * (g @ matrix.T)


def assert_matches(estimate, samples, rtol=1e-4):
    stderr = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_allclose(estimate.diag, samples.mean(0), rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(estimate.stderr, stderr, rtol=rtol)
    np.testing.assert_allclose(estimate.error, np.linalg.norm(stderr), rtol=rtol)
    assert estimate.num_matvecs == len(samples) and estimate.converged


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
    assert_matches(estimate, samples_of(matrix, KEY, 23, kind))
    np.testing.assert_allclose(estimate.diag, jd.diag_estimate(matrix, KEY, 23, **options), 1e-5)


def test_error_bars_of_a_stencil():
    estimate = jd.diag_with_error(lambda v: 3 * v + jnp.pad(v, (0, 1))[1:] + v[0], KEY, 30, like=9)
    matrix = 3 * np.eye(9) + np.eye(9, k=1) + np.eye(9)[:1]
    assert_matches(estimate, samples_of(matrix, KEY, 30))
    shifted = jd.diag_with_error(lambda v: 3 * v + jnp.pad(v, (0, 1))[1:], KEY, 30, like=9)
    assert_matches(shifted, samples_of(3 * np.eye(9) + np.eye(9, k=1), KEY, 30))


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
    assert_matches(estimate, samples_of(matrix.astype(float), KEY, 3000), rtol=2e-3)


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


def test_merge_pools_as_one_run():
    keys, budgets = jax.random.split(KEY, 3), (23, 2, 23)
    parts = [jd.diag_with_error(A, key, m) for key, m in zip(keys, budgets, strict=True)]
    merged = jax.jit(jd.merge)(*parts)
    samples = [samples_of(A, key, m) for key, m in zip(keys, budgets, strict=True)]
    assert_matches(merged, np.concatenate(samples))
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


def test_median_is_the_papers():
    groups = samples_of(A, KEY, 90, "gaussian").reshape(3, 30, 12).mean(0)
    distances = np.linalg.norm(groups[:, None] - groups[None], axis=2)
    radii = [np.sort(np.delete(row, i))[15 - 1] for i, row in enumerate(distances)]
    estimate = jd.diag_with_error(A, KEY, 100, method=jd.MedianOfMeans(0.05, "gaussian"))
    np.testing.assert_allclose(estimate.diag, groups[np.argmin(radii)], rtol=1e-4)
    miss = np.hypot(estimate.diag - groups.mean(0), groups.std(0, ddof=1) / 30**0.5)
    np.testing.assert_allclose(estimate.stderr, miss, rtol=1e-3)
    assert estimate.num_matvecs == 90


def test_estimate_survives_checkpoints(tmp_path):
    like = {"w": jnp.zeros((2, 6))}
    a, b = (jd.diag_with_error(on_tree(A, like), jax.random.key(i), 8, like=like) for i in (0, 1))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "estimate", a)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "estimate", b)
    for restored in (from_orbax, flax.serialization.from_bytes(b, flax.serialization.to_bytes(a))):
        assert restored.bound(0.05) == a.bound(0.05)
        assert jd.merge(restored, b).error == jd.merge(a, b).error


def test_the_stored_layout_does_not_change():
    estimate = jd.diag_with_error(A, KEY, 23)
    assert [f"{name}:{x.dtype}{list(x.shape)}" for name, x in estimate._asdict().items()] == [
        *("diag:float32[12]", "stderr:float32[12]", "error:float32[]", "num_matvecs:int32[]"),
        *("converged:bool[]", "error_dof:float32[]", "variance_dof:float32[]"),
        *("blind_chance:float32[]", "rounding:float32[]", "kind:int32[]", "run_ids:uint32[64]"),
    ]


def one(matrix=A):
    return jd.diag_with_error(matrix, KEY, 23)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.diag_with_error(A, KEY, 1), "`m` is 1.*error bars. Pass at least 2"),
        (lambda: jd.diag_estimate(A, KEY, 29, method=jd.MedianOfMeans()), "Pass at least 30"),
        (lambda: jd.MedianOfMeans(delta=1.0), "`delta`"),
        (lambda: one().bound(0), "`delta`"),
        (lambda: jd.merge(), "`estimates` is empty"),
        (lambda: jd.merge([one()]), "unpack"),
        (lambda: jd.merge(one(), one(A[:2, :2])), r"`estimates\[1\]` does not match.*shape"),
        (lambda: jd.merge(jax.tree.map(lambda x: x[None], one())), "batch"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
