"""The error bars of one round of colors: on graphs, on a grid that is a guess, and in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from helpers import KEY, optimized, over_keys

import jaxdiag as jd
from jaxdiag._methods.probing.schedule import Grounds, Schedule
from jaxdiag._sparsity.coloring import Colorings
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag.operators import from_function, from_matrix, hessian, inverse

slow = pytest.mark.slow


def laplacian(links):
    links = (links | links.T) & ~np.eye(len(links), dtype=bool)
    return scipy.sparse.csr_array(np.diag(links.sum(1)) - 1.0 * links)


def counties(n=140):
    """A small planar map, in which some regions are enclosed by one other."""
    rng, inner = np.random.default_rng(0), n * 4 // 5
    corners = scipy.spatial.Delaunay(rng.random((inner, 2))).simplices
    links = np.zeros((n, n), bool)
    links[corners, np.roll(corners, 1, 1)] = True
    links[np.arange(inner, n), rng.integers(inner, size=n - inner)] = True
    return laplacian(links)


def routes(n=400):
    """A dense network, whose degrees range from a few to nearly all of the nodes."""
    rng = np.random.default_rng(0)
    traffic = rng.random(n) ** 2
    links = np.triu(rng.random((n, n)) < 3 * np.outer(traffic, traffic))
    links[:, traffic.argmax()] = True
    return laplacian(links)


@slow
@pytest.mark.parametrize("method", [jd.Auto(), jd.RowNorms()], ids=["Auto", "RowNorms"])
@pytest.mark.parametrize("graph", [counties, routes])
@pytest.mark.exhaustive_cases("routes-RowNorms")
def test_intervals_hold_each_entry_of_a_pseudo_inverse(graph, method):
    matrix = graph()
    # A dense product is faster here than a sparse one.
    dense = jnp.asarray(matrix.toarray(), jnp.float32)
    product = from_function(lambda v: dense @ v, len(dense), psd=True, pattern=matrix)
    operator = inverse(product, null_space="constant")
    truth = np.diag(np.linalg.pinv(matrix.toarray(), 1e-10, hermitian=True))

    @optimized
    def run(key):
        estimate = jd.diag_with_error(operator, key, 64, method=method)
        return estimate.diag, *estimate.interval(0.05)

    diag, low, high = np.stack([run(key) for key in jax.random.split(KEY, 40)], 1)
    is_held = (low <= truth) & (truth <= high)
    assert is_held.mean() >= 0.95 and is_held.mean(0).min() > 0.5
    errors = diag / truth - 1
    rms = np.sqrt(np.mean(errors**2))
    assert np.median((high - low) / 2 / truth) <= 4 * rms
    # The squared mean exceeds the squared bias by the mean's own variance.
    squared_bias = np.mean(errors.mean(0) ** 2 - errors.var(0, ddof=1) / 40)
    assert squared_bias <= (rms / 2) ** 2


def test_the_standard_errors_match_the_variance_of_the_colors():
    n, count = 600, Schedule.within(32, np.zeros(600), None).colors
    matrix = np.random.default_rng(0).normal(size=(n, n)) + 30 * np.eye(n)
    share_a_color = (np.arange(n)[:, None] - np.arange(n)) % count == 0
    variances = np.sum(share_a_color * matrix**2, 1) - np.diag(matrix) ** 2

    found = over_keys(lambda key: jd.diag_with_error(matrix, key, 32, method=jd.Probing()), 200)
    # A run has about 60 normal gaps, so the root of the mean of 200 variances has a relative
    # deviation of 1/√(2·12,000), or 0.6%. The gaps are divided by a noisy model, which can only
    # raise it.
    assert 0.98 < np.sqrt(np.mean(found.stderr**2) / variances.mean()) < 1.07


def with_a_coupled_pair(i, j):
    def product(x):
        v = x.ravel()
        return v.at[i].add(0.9 * v[j]).at[j].add(0.9 * v[i]).reshape(x.shape)

    return product


def pair_of_one_color(like, m):
    """Entry 35 and another, which the first coloring of a round of `m` products joins."""
    count = Schedule.within(m, like, None, even=True).colors
    colors = np.ravel(Colorings(None).choose(like, count))
    return 35, np.flatnonzero(colors == colors[35])[-1]


@slow
@pytest.mark.parametrize("shape", [(20, 20), (400,)])
@pytest.mark.exhaustive_cases("shape1")
def test_a_guessed_grid_does_not_meet_a_tolerance_with_a_wrong_entry(shape):
    like = jnp.zeros(shape)
    # The budget makes seven rounds of 55 products.
    options = {"atol": 0.01, "per_entry": True, "max_matvecs": 390, "method": jd.Auto()}
    product = with_a_coupled_pair(*pair_of_one_color(like, 55))
    found = over_keys(lambda key: jd.diag_to_tolerance(product, key, like=like, **options), 40)
    is_wrong = np.abs(found.diag - 1).reshape(40, -1).max(1) > 0.01
    assert is_wrong.any() and np.mean(found.converged & is_wrong) <= 0.05


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [jd.Probing(), jd.Probing(num_colors=64)])
def test_a_tolerance_for_every_entry_checks_a_guessed_grid_seven_times(method):
    options = {"atol": 0.01, "per_entry": True, "max_matvecs": 640, "method": method}
    found = jd.diag_to_tolerance(lambda x: x + jnp.roll(x, 1, 0), KEY, like=(30, 30), **options)
    assert found.converged and found.num_matvecs == 7 * 64


@slow
def test_a_coupled_pair_on_a_grid_is_apart_for_most_keys():
    like = jnp.zeros((20, 20))
    product = with_a_coupled_pair(*pair_of_one_color(like, 64))
    found = over_keys(
        lambda key: jd.diag_with_error(product, key, 64, like=like, method=jd.Auto()), 40
    )
    assert 0 < np.mean(np.abs(found.diag[:, 1, 15] - 1) > 0.01) < 0.5
    assert (found.stderr > 0).all()


def test_few_pairs_of_a_dense_graph_share_a_color_in_every_coloring():
    matrix = routes()
    colorings = Colorings.of(Pattern.of(matrix), np.zeros(matrix.shape[0]), 48).stored
    is_joined = np.triu(colorings[:, :, None] == colorings[:, None], 1)
    assert is_joined.all(0).sum() < 0.02 * is_joined[0].sum()


CHAIN = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))


def with_a_hint():
    return from_function(lambda v: jnp.asarray(CHAIN.toarray(), v.dtype) @ v, 60, pattern=CHAIN)


def with_a_dense_term():
    return from_matrix(CHAIN) + from_matrix(np.zeros((60, 60), np.float32))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (with_a_hint, jd.Probing()),
        (with_a_dense_term, jd.Probing()),
        (CHAIN.toarray, jd.Probing(np.arange(60) % 3)),
    ],
)
def test_without_a_proof_no_standard_error_is_zero(make, method):
    found = jd.diag_with_error(make(), KEY, 12, method=method)
    np.testing.assert_array_equal(found.diag, 3)
    assert (found.stderr > 0).all() and (found.stderr < 1e-6).all()


def test_a_stored_pattern_is_a_proof_only_if_no_neighbors_share_a_color():
    for matrix, grounds in (CHAIN, Grounds.PROOF), (routes(), Grounds.PATTERN):
        like, pattern = np.zeros(matrix.shape[0]), Pattern.of(matrix)
        assert Schedule.within(16, like, pattern, is_whole_pattern=True).grounds is grounds


@slow
def test_an_exact_stencil_beside_an_exact_penalty_has_narrow_intervals():
    image, kernel = jax.random.uniform(KEY, (24, 24)), np.outer([1, 2, 1], [1, 2, 1]) / 16

    def loss(x):
        return jnp.sum(jnp.cosh(jax.scipy.signal.convolve2d(x, kernel, "same"))) + jnp.sum(x**4)

    truth = jax.jit(jax.hessian(loss))(image).reshape(576, 576).diagonal().reshape(24, 24)
    low, high = jd.diag_with_error(hessian(loss, image), KEY, 64, method=jd.Auto()).interval()
    assert (low <= truth).all() and (truth <= high).all() and (high - low < 1e-3 * truth).all()


@slow
@pytest.mark.parametrize("method", [jd.Auto(), jd.RowNorms(), jd.Probing()], ids=repr)
@pytest.mark.parametrize("reduce", [None, jnp.sum])
@pytest.mark.exhaustive_cases("sum", "RowNorms")
def test_the_units_change_nothing(method, reduce):
    matrix = counties() + 0.05 * scipy.sparse.eye_array(140)

    @jax.jit
    def run(unit):
        def product(v):
            return jnp.asarray(matrix.toarray(), v.dtype) @ v / unit

        operator = inverse(from_function(product, 140, psd=True, pattern=matrix), solver="cg")
        found = jd.diag_with_error(operator, KEY, 32, method=method, reduce=reduce)
        return found.diag / unit, found.stderr / unit, found.bound(0.05) / unit

    # Powers of four, of about 10⁻¹² and 10¹², round nothing even under a root.
    for unit in (4.0**-20, 4.0**20):
        for found, expected in zip(run(unit), run(1.0), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-3)
