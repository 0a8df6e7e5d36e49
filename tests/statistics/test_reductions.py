"""`reduce`: error bars for linear functions of the diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, drawn, make_mesh, over_keys, with_spectrum

import jaxdiag as jd

N = 120
SYMMETRIC = with_spectrum(1 / np.arange(1, N + 1))
STEEP = with_spectrum(0.8 ** np.arange(N))
FLAT = with_spectrum(np.linspace(1, 2, N))
SLIM = np.random.default_rng(0).normal(size=(N, 60))
CHAIN = scipy.sparse.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(N, N))
SPREAD = CHAIN + scipy.sparse.diags_array(np.linspace(0.01, 0.2, N))


def sums(d):
    return {"all": d.sum(), "groups": d.reshape(3, -1).sum(1), "negated": -d[:40].sum()}


def as_vector(tree):
    return np.concatenate([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(tree)], 1)


def case(name, method, operator=SYMMETRIC, dense=SYMMETRIC):
    marks = [] if name == "Hutchinson" else [pytest.mark.slow]
    return pytest.param(method, operator, dense, id=name, marks=marks)


def square_of(factor):
    return lambda: jd.operators.from_factor(factor), factor @ factor.T


def inverse_of(matrix):
    truth = np.linalg.inv(matrix.toarray())
    return lambda: jd.operators.inverse(matrix, psd=True, solver="cg"), truth


@pytest.mark.parametrize(
    ("method", "operator", "dense"),
    [
        case("Hutchinson", jd.Hutchinson()),
        case("normalized", jd.Hutchinson("gaussian", normalize=True)),
        case("median", jd.MedianOfMeans(0.5)),
        case("DiagPP", jd.DiagPP()),
        case("Auto", jd.Auto()),
        case("XNysDiag, correlated samples", jd.XNysDiag(), STEEP, STEEP),
        case("XDiag, correlated samples", jd.XDiag(), STEEP, STEEP),
        case("given colors", jd.Probing(np.arange(N) % 4)),
        case("own colors", jd.Probing()),
        case("squares", jd.RowNorms(), *square_of(SYMMETRIC)),
        case("Auto's squares", jd.Auto(), *square_of(SLIM)),
        case("deflated factor", jd.RowNorms(deflate=True), *square_of(FLAT)),
        case(
            "Auto's factor, of low rank", jd.Auto(), *square_of(with_spectrum(0.9 ** np.arange(N)))
        ),
        case("a root's colors", jd.RowNorms(), *inverse_of(CHAIN)),
        case(
            "a root with weights",
            jd.RowNorms(deflate=True),
            lambda: 30 * inverse_of(SPREAD)[0](),
            30 * inverse_of(SPREAD)[1],
        ),
        case("Auto's root", jd.Auto(), *inverse_of(CHAIN)),
    ],
)
@pytest.mark.exhaustive_cases("a root's colors", "Auto's factor")
def test_the_error_bars_of_sums(method, operator, dense):
    operator = operator() if callable(operator) else operator

    def run(key):
        estimate = jd.diag_with_error(operator, key, 36, method=method, reduce=sums)
        return estimate.diag, estimate.stderr, *estimate.interval()

    found, stderr, low, high = map(as_vector, over_keys(run, 600))
    expected = as_vector(jax.tree.map(lambda x: x[None], sums(np.diag(dense))))
    ratios = np.sqrt(np.mean(stderr**2, 0) / np.mean((found - expected) ** 2, 0))
    # The error bars of a blend also allow for a bias.
    most = 1.25 if isinstance(method, jd.Auto) else 1.15
    assert ratios.min() >= 0.85 and ratios.max() <= most, ratios
    assert np.mean((low <= expected) & (expected <= high)) > 0.94


@pytest.mark.slow
def test_hutchinsons_trace_is_the_mean_of_the_quadratic_forms():
    probes = drawn(KEY, 10, N)
    forms = np.einsum("ki,ij,kj->k", probes, SYMMETRIC, probes)
    np.testing.assert_allclose(jd.trace_estimate(SYMMETRIC, KEY, 10), forms.mean(), 1e-5)
    found = jd.diag_with_error(SYMMETRIC, KEY, 10, reduce=jnp.sum, mesh=make_mesh("Auto"))
    np.testing.assert_allclose(
        [found.diag, found.stderr], [forms.mean(), forms.std(ddof=1) / 10**0.5], 1e-4
    )


def test_merging_pools_the_reduced_samples():
    keys = jax.random.split(KEY)
    merged = jd.merge(*(jd.diag_with_error(SYMMETRIC, key, 10, reduce=jnp.cumsum) for key in keys))
    probes = np.concatenate([drawn(key, 10, N) for key in keys])
    samples = np.cumsum(probes * (probes @ SYMMETRIC), 1)
    np.testing.assert_allclose(merged.stderr, samples.std(0, ddof=1) / 20**0.5, 1e-3)
    assert merged.error_dof == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.Hutchinson(), jd.Auto(), jd.Probing()], ids=repr)
@pytest.mark.exhaustive_cases("Probing")
def test_a_tolerance_for_the_trace(method):
    matrix = with_spectrum(1 / np.arange(1, 401))
    found = over_keys(
        lambda k: jd.diag_to_tolerance(
            matrix, k, rtol=0.15, max_matvecs=390, method=method, reduce=jnp.sum
        ),
        50,
    )
    assert found.converged.all() and found.num_matvecs.mean() < 200
    assert np.mean(np.abs(found.diag / np.trace(matrix) - 1) < 0.15) > 0.95


def test_an_exact_diagonal_is_reduced_too():
    found = jd.diag_with_error(SYMMETRIC, KEY, N, method=jd.XDiag(), reduce=jnp.sum)
    low, high = found.interval()
    assert found.error == 0 and low <= np.trace(SYMMETRIC, dtype=float) <= high < low + 1e-4


@pytest.mark.parametrize("fn", [jnp.max, jnp.linalg.norm, lambda d: d.sum() + 1, jnp.argmax])
def test_a_reduction_that_is_not_linear_is_refused_even_under_jit(fn):
    with pytest.raises(ValueError, match="`reduce` is not linear"):
        jax.jit(lambda a: jd.diag_with_error(a, KEY, 4, reduce=fn))(SYMMETRIC)
