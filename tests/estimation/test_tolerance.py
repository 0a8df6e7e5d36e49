"""Stopping at a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    counting,
    error_norms,
    offdiag_norm,
    over_keys,
    random_matrix,
    with_spectrum,
)

import jaxdiag as jd

A = random_matrix(300)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("matrix", "atol", "rtol"),
    [
        (np.array([[0, 1], [0, 0]], np.float32), 0.5, 0.0),
        (np.array([[0, 1], [0, 0]], np.float32), 0.15, 0.0),
        (np.ones((2, 2), np.float32), 0.0, 0.5),
    ],
)
def test_the_tolerance_is_met_where_the_error_has_one_degree_of_freedom(matrix, atol, rtol):
    found = over_keys(
        lambda key: jd.diag_to_tolerance(matrix, key, atol=atol, rtol=rtol, max_matvecs=2000), 1000
    )
    tolerance = atol + rtol * np.linalg.norm(np.diag(matrix))
    assert found.converged.all() and np.mean(error_norms(found.diag, matrix) <= tolerance) >= 0.95


def test_a_spread_error_costs_at_most_twice_the_ideal():
    tolerance = offdiag_norm(A) / 10
    rtol = tolerance / np.linalg.norm(np.diag(A))
    found = over_keys(lambda key: jd.diag_to_tolerance(A, key, rtol=rtol, max_matvecs=10**6), 40)
    assert (error_norms(found.diag, A) <= tolerance).all() and found.num_matvecs.max() <= 200


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("method", "budget"), [(jd.Hutchinson(), 5), (jd.Hutchinson(), 333), (jd.MedianOfMeans(), 90)]
)
def test_a_spent_budget_returns_the_whole_run(method, budget):
    product, calls = counting(A)
    options = {"like": 300, "method": method}
    found = jd.diag_to_tolerance(product, KEY, atol=1e-3, max_matvecs=budget, **options)
    assert not found.converged and found.num_matvecs == budget == len(calls)
    whole = jd.diag_with_error(A, KEY, budget, **options)
    np.testing.assert_allclose(found[:2], whole[:2], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_stop_does_not_depend_on_the_chunk_size():
    a, b = (jd.diag_to_tolerance(A, KEY, rtol=0.1, max_matvecs=999, chunk_size=c) for c in (3, 64))
    assert a.num_matvecs == b.num_matvecs < 999
    np.testing.assert_allclose(a.diag, b.diag, rtol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_product_that_is_not_finite_ends_the_loop(bad):
    def product(v):
        return jnp.where(v[:8].sum() == 8, bad, A @ v)

    found = jd.diag_to_tolerance(product, KEY, like=300, atol=1e-3, max_matvecs=10**6)
    assert not found.converged and 16 < found.num_matvecs < 3000


def test_progress_is_the_only_callback(capsys):
    def run(progress):
        return jax.jit(
            lambda key: jd.diag_to_tolerance(A, key, rtol=0.1, max_matvecs=999, progress=progress)
        )

    assert "callback" not in run(False).lower(KEY).as_text()
    spent = int(run(True)(KEY).num_matvecs)
    jax.effects_barrier()
    assert f"{spent}/999" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "symmetric"),
    [(jd.Auto(), False), (jd.XDiag(), False), (jd.XNysDiag(), True), (jd.DiagPP(), False)],
)
@pytest.mark.slow
def test_sketches_reuse_their_products(method, symmetric):
    matrix = with_spectrum(0.7 ** np.arange(300), symmetric=symmetric)
    (product, forward), (adjoint, backward) = counting(matrix), counting(matrix.T)
    operator = jd.operators.from_function(product, 300, adjoint=adjoint)
    found = jd.diag_to_tolerance(operator, KEY, rtol=0.01, max_matvecs=200, method=method)
    assert found.converged and 32 < found.num_matvecs == len(forward) + len(backward) <= 100
    assert error_norms(found.diag, matrix) <= 0.01 * np.linalg.norm(np.diag(matrix))
    at_once = jd.diag_estimate(matrix, KEY, int(found.num_matvecs), method=method)
    assert np.linalg.norm(found.diag - at_once) <= 0.3 * found.error + 5 * found.rounding


def test_sketches_end_with_the_exact_diagonal_if_the_budget_allows():
    options = {"rtol": 1e-4, "method": jd.XNysDiag()}
    matrix = with_spectrum(np.linspace(1, 3, 100))
    for budget, spent in [(100, 100), (10**6, 148)]:
        found = jd.diag_to_tolerance(matrix, KEY, max_matvecs=budget, **options)
        assert found.converged and found.num_matvecs == spent
        np.testing.assert_array_equal(found.diag, np.diag(matrix))


@pytest.mark.slow
def test_large_budgets_average_sketches_of_bounded_size():
    def product(v):
        return 3 * v + jnp.roll(v, 1) + jnp.roll(v, -1)

    options = {"like": 1500, "method": jd.XNysDiag(), "atol": 1e-3}
    found = jd.diag_to_tolerance(product, KEY, max_matvecs=1024, **options)
    assert found.num_matvecs == 1024 and not found.converged
    # Two equal sketches would have an error √2 times what is reported.
    np.testing.assert_allclose(np.linalg.norm(found.diag - 3), found.error, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`rtol` and `atol` are both 0"),
        ({"rtol": -0.1}, "`rtol`"),
        ({"atol": -1.0, "rtol": 0.1}, "`atol`"),
        ({"rtol": 0.1, "delta": 1.5}, "`delta`"),
        ({"rtol": 0.1, "max_matvecs": 1}, "`max_matvecs` is 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=f"{message}.*Pass"):
        jd.diag_to_tolerance(A, KEY, **{"max_matvecs": 100, **options})
