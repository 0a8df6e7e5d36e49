"""Factors, colors and deflation: each entry against a dense matrix, with its interval."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    KEY,
    assert_mean_is,
    counting,
    error_norms,
    flat,
    make_mesh,
    on_tree,
    over_keys,
    random_matrix,
    with_spectrum,
)

import jaxdiag as jd
from jaxdiag.operators import from_factor, from_function, inverse, matrix_function

SIDE = 14
N = SIDE**2
LINE = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
GRID = scipy.sparse.csr_array(
    scipy.sparse.kronsum(LINE, LINE) + scipy.sparse.diags_array(np.linspace(0.3, 1, N))
)
ORDER = np.random.default_rng(0).permutation(N)
SHUFFLED = GRID[ORDER][:, ORDER]
SPIKED = with_spectrum(np.r_[np.geomspace(1e-3, 0.3, 8), np.linspace(1, 2, N - 8)])
WIDE = random_matrix(2 * N)[:N] / N**0.5


def on_grid(matrix):
    dense = jnp.asarray(matrix.toarray())
    return lambda v: (dense @ v.ravel()).reshape(SIDE, SIDE)


def lattice():
    operator = inverse(on_grid(GRID), like=(SIDE, SIDE), psd=True, solver="cg")
    return operator, np.linalg.inv(GRID.toarray())


def graph():
    return inverse(SHUFFLED, psd=True, solver="cg"), np.linalg.inv(SHUFFLED.toarray())


def wrong_pattern():
    product = from_function(on_tree(SHUFFLED.toarray(), jnp.zeros(N)), N, psd=True, pattern=GRID)
    return inverse(product), np.linalg.inv(SHUFFLED.toarray())


def spiked():
    return inverse(SPIKED, psd=True, solver="cg"), np.linalg.inv(SPIKED)


def exponential():
    return matrix_function(jnp.exp, -2 * GRID, 16, psd=True), scipy.linalg.expm(-2 * GRID.toarray())


def wide():
    return from_factor(WIDE), WIDE @ WIDE.T


def dense_factor():
    factor = np.tri(N, dtype=np.float32) * np.cos(np.arange(N) ** 2) + WIDE[:, N:]
    return from_factor(factor), factor @ factor.T


# An operator, a method, and the most relative error of an entry at 32 products.
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
CASES = [
    (lattice, jd.RowNorms(), 0.01),
    (graph, jd.Probing(), 0.02),
    slow(graph, jd.RowNorms(), 0.01),
    slow(wrong_pattern, jd.RowNorms(), 0.2),
    slow(graph, jd.RowNorms(jd.coloring(SHUFFLED, num_colors=16)), 0.03),
    slow(graph, jd.Probing(num_colors=16), 0.06),
    slow(exponential, jd.RowNorms(), 0.05),
    slow(spiked, jd.RowNorms(deflate=True), 0.05),
    (wide, jd.RowNorms(), 0.25),
    slow(dense_factor, jd.RowNorms(deflate=True), 0.2),
    slow(lattice, jd.Auto(), 0.01),
    slow(spiked, jd.Auto(), 0.05),
    slow(wide, jd.Auto(), 0.27),
    slow(dense_factor, jd.Auto(), 0.27),
]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "method", "most"), CASES)
@pytest.mark.exhaustive_cases("method2-", "method5-", "method12-")
def test_unbiased_with_honest_intervals(make, method, most):
    operator, dense = make()
    found = over_keys(lambda key: jd.diag_with_error(operator, key, 32, method=method), 200)
    low, high = np.array(jax.vmap(jd.Estimate.interval)(found)).reshape(2, 200, N)
    diag, truth = found.diag.reshape(200, N), np.diag(dense)
    rms = np.sqrt(np.mean((diag / truth - 1) ** 2))
    assert_mean_is(diag / truth, 1, sigmas=5, atol=4e-4)
    assert rms <= most and found.converged.all() and (found.num_matvecs <= 32).all()
    assert np.mean((low <= truth) & (truth <= high)) >= 0.93
    assert np.median((high - low) / 2 / truth) <= 6 * rms
    assert isinstance(method, jd.Probing) or low.min() >= 0
    if method.__dict__.get("num_colors") is None:
        radii = found.bound(0.05)
        assert np.isfinite(radii).all() and np.mean(error_norms(diag, dense) <= radii) >= 0.9


@pytest.mark.parametrize("method", [jd.Hutchinson(), slow(jd.XDiag()), slow(jd.MedianOfMeans())])
def test_intervals_of_the_other_methods(method):
    matrix = random_matrix(100)
    low, high = over_keys(
        lambda k: jd.diag_with_error(matrix, k, 60, method=method).interval(), 100
    )
    assert 0.95 <= np.mean((low <= np.diag(matrix)) & (np.diag(matrix) <= high)) < 1


def test_probing_takes_an_exact_coloring_from_a_sparse_matrix():
    found = jd.diag_with_error(SHUFFLED, KEY, 16, method=jd.Probing())
    np.testing.assert_allclose(found.interval(), [SHUFFLED.diagonal()] * 2, rtol=1e-5)
    assert found.error == 0 and np.isfinite(found.bound(0.05))


def test_neighbors_travel_through_jit_and_over_pytrees():
    like = {"a": jnp.zeros((4, 24)), "b": jnp.zeros(N - 96)}
    operator = from_function(on_tree(SHUFFLED.toarray(), like), like, pattern=SHUFFLED)
    found = jax.jit(lambda a: jd.diag_estimate(a, KEY, 12, method=jd.Probing()))(operator)
    np.testing.assert_allclose(flat(found), SHUFFLED.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("count", [1, 5, 13, N])
def test_exactly_so_many_colors_spread_apart(count):
    colors = jd.coloring(SHUFFLED, num_colors=count)
    assert set(colors) == set(range(count))
    rows, columns = scipy.sparse.triu(SHUFFLED, 1).coords
    assert count == 1 or (colors[rows] != colors[columns]).all()
    with pytest.raises(ValueError, match="`num_colors`"):
        jd.coloring(SHUFFLED, num_colors=N + 1)


@pytest.mark.slow
def test_auto_does_without_a_root_that_needs_more_steps():
    matrix = with_spectrum(np.r_[np.linspace(3, 9, 4), np.linspace(-1, 1, N - 4)])
    product, calls = counting(matrix)
    operator = matrix_function(jnp.square, product, 4, like=N, psd=True, rtol=1e-3)
    found = jd.diag_with_error(operator, KEY, 32, method=jd.Auto())
    assert found.converged and len(calls) == 4 * found.num_matvecs == 4 * 32
    found = over_keys(
        lambda key: jd.diag_estimate(
            matrix_function(jnp.square, matrix, 4, psd=True, rtol=1e-3), key, 32, method=jd.Auto()
        ),
        200,
    )
    assert_mean_is(found, np.diag(matrix @ matrix), sigmas=5, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_auto_does_without_a_loss_that_has_no_root(wrap):
    def run(w):
        operator = jd.operators.ggn(
            lambda w, x: x @ w, lambda z, _: jnp.cos(z).sum(), w, WIDE[:3], None
        )
        return jd.diag_estimate(operator, KEY, 16, method=jd.Auto())

    np.testing.assert_allclose(wrap(run)(jnp.zeros(2 * N)), -np.sum(WIDE[:3] ** 2, 0), atol=1e-4)


@pytest.mark.slow
def test_auto_with_a_root_under_grad_and_a_mesh():
    def total(shift, **options):
        operator = inverse(SPIKED[:40, :40] + shift * jnp.eye(40), psd=True, solver="cg")
        return jd.diag_estimate(operator, KEY, 16, method=jd.Auto(), **options).sum()

    both = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(both(0.1)[1], (both(0.11)[0] - both(0.09)[0]) / 0.02, rtol=0.02)
    chex.assert_trees_all_close(total(0.1, mesh=make_mesh("Auto")), both(0.1)[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (wide, jd.RowNorms()),
        slow(lattice, jd.Auto()),
        slow(graph, jd.Probing()),
        slow(wide, jd.Hutchinson()),
    ],
)
@pytest.mark.exhaustive_cases("graph")
def test_a_tolerance_for_every_entry(make, method):
    operator, dense = make()
    options = {"rtol": 0.2 if make is wide else 0.01, "max_matvecs": 4000, "method": method}
    found = over_keys(
        lambda key: jd.diag_to_tolerance(operator, key, per_entry=True, **options), 20
    )
    worst = np.abs(found.diag.reshape(20, N) / np.diag(dense) - 1).max(1)
    assert found.converged.all() and np.mean(worst <= options["rtol"]) >= 0.95


def test_merging_keeps_what_is_known_of_the_sign():
    operator = from_factor(WIDE)
    a, b = (
        jd.diag_with_error(operator, jax.random.key(i), 4, method=jd.RowNorms()) for i in (1, 2)
    )
    assert jd.merge(a, b).interval()[0].min() == 0
    assert jd.merge(a, jd.diag_with_error(operator, KEY, 4)).interval()[0].min() < 0
