"""`diag_sparse` and Jacobi's preconditioner, against the matrices' own diagonals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import KEY, counting, flat, on_tree, over_keys, random_matrix
from jax.experimental import sparse

import jaxdiag as jd

RNG = np.random.default_rng(0)


def random_sparse(n, diagonal):
    rest = scipy.sparse.random_array((n, n), density=5 / n, rng=0).tolil()
    rest.setdiag(diagonal)
    return rest.tocsr().astype(np.float32)


def bare(matrix):
    stored = sparse.BCOO.from_scipy_sparse(matrix)
    return lambda v: stored @ v


def laplacian(u):
    padded = jnp.pad(u, 1)
    return 4 * u - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def test_zero_and_tiny_entries_in_a_matrix_of_many_scales():
    scales = scipy.sparse.diags_array(10 ** RNG.uniform(-4, 4, 2000))
    matrix = scales @ random_sparse(2000, RNG.choice([0, 1e-9, -1, 3], 2000)) @ scales
    found = over_keys(lambda key: jd.diag_sparse(bare(matrix), key, like=2000), 20)
    assert found.converged.all() and found.num_matvecs.max() < 150
    np.testing.assert_allclose(found.diag, np.tile(matrix.diagonal(), (20, 1)), 2e-6)


def test_a_stencil_takes_its_lattice():
    weights = RNG.lognormal(size=(31, 30)).astype(np.float32)
    found = jd.diag_sparse(lambda u: weights * laplacian(u), KEY, like=weights)
    assert found.num_matvecs == 4 + 4 * 3
    np.testing.assert_array_equal(found.diag, 4 * weights)


@pytest.mark.parametrize("share", [0.6, 1])
def test_entries_that_are_the_difference_of_large_terms(share):
    shifts = np.where(RNG.random((40, 40)) < share, 4 - 2**-18, 1).astype(np.float32)

    def product(v):
        u = v.reshape(40, 40)
        return (3 * laplacian(u) - 3 * shifts * u).ravel()

    found = jd.diag_sparse(product, KEY, like=1600)
    np.testing.assert_allclose(found.diag, 3 * (4 - shifts.ravel()), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.complex64])
def test_other_dtypes_on_a_pytree(dtype):
    matrix = jnp.asarray(random_sparse(120, RNG.normal(size=120)).toarray(), dtype)
    like = {"a": jnp.zeros((7, 17), dtype), "b": jnp.zeros((), dtype)}
    found = jd.diag_sparse(on_tree(matrix, like), KEY, like=like)
    assert found.diag["a"].dtype == dtype
    np.testing.assert_allclose(
        *(np.asarray(x, complex) for x in (flat(found.diag), jnp.diag(matrix))), 1e-6
    )


def test_neighbors_save_products_and_wrong_ones_do_no_harm():
    matrix = random_sparse(500, 1 + RNG.random(500))
    right, wrong = (
        jd.diag_sparse(jd.operators.from_function(bare(matrix), 500, pattern=pattern), KEY)
        for pattern in (matrix, scipy.sparse.eye_array(500, k=1))
    )
    assert right.num_matvecs <= 4 + 3 * (jd.coloring(matrix).max() + 1) < wrong.num_matvecs
    np.testing.assert_allclose([right.diag, wrong.diag], [matrix.diagonal()] * 2, 1e-6)


def test_a_callback():
    matrix = random_sparse(200, 2.0)
    found = jd.diag_sparse(scipy.sparse.linalg.aslinearoperator(matrix), KEY)
    np.testing.assert_allclose(found.diag, 2, 1e-6)


def test_a_dense_matrix_is_nan_where_the_budget_ends():
    matrix = random_matrix(150)
    product, calls = counting(matrix)
    with pytest.warns(RuntimeWarning, match="max_matvecs=99 did not confirm"):
        found = jd.diag_sparse(product, KEY, like=150, max_matvecs=99)
    known = ~np.isnan(found.diag)
    assert not found.converged and 0 < known.sum() < 99 and len(calls) == found.num_matvecs == 99
    np.testing.assert_array_equal(found.diag[known], np.diag(matrix)[known])
    np.testing.assert_array_equal(jd.diag_sparse(matrix, KEY).diag, np.diag(matrix))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "fn", [jnp.tanh, jnp.abs, lambda v: v + 1e-3, lambda v: v + v * jnp.roll(v, 1)]
)
def test_a_function_that_is_not_linear(fn):
    with pytest.warns(RuntimeWarning, match="not linear"):
        assert np.isnan(jd.diag_sparse(fn, KEY, like=50).diag).all()


def test_a_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(lambda a: jd.diag_sparse(a, KEY).diag.sum())(jnp.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.exhaustive_cases("True")
def test_jacobi_makes_a_solve_converge_and_keeps_the_factor(is_stored):
    # The rows are too nearly alike for a bare function to be equilibrated.
    scales = scipy.sparse.diags_array(10 ** np.random.default_rng(0).uniform(-0.35, 0.35, 300))
    chain = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    matrix = (scales @ chain @ scales).tocsr()
    given, expected = matrix if is_stored else bare(matrix), np.linalg.inv(matrix.toarray())

    def inverse(preconditioner):
        return jd.operators.inverse(
            given, like=300, psd=True, maxiter=16, preconditioner=preconditioner
        )

    if is_stored:
        # Its diagonal is known, and scales it unasked.
        np.testing.assert_allclose(inverse(None) @ jnp.ones(300), expected.sum(1), 1e-3)
    else:
        with pytest.warns(RuntimeWarning, match="did not converge"):
            inverse(None) @ jnp.ones(300)
    np.testing.assert_allclose(inverse("jacobi") @ jnp.ones(300), expected.sum(1), 1e-3)
    found = jd.diag_with_error(inverse("jacobi"), KEY, 16, method=jd.Auto())
    np.testing.assert_allclose(found.diag, np.diag(expected), 1e-2)
    assert inverse("jacobi").parts.factor.pays
    with pytest.raises(ValueError, match="`preconditioner` is 'ilu'"):
        inverse("ilu")


@pytest.mark.slow
def test_the_gradient_through_jacobi():
    matrix = jnp.asarray(random_sparse(30, -9.0).toarray())

    def total(a):
        inverse = jd.operators.inverse(lambda v: a @ v, like=30, preconditioner="jacobi")
        return (inverse @ jnp.ones(30)).sum()

    expected = jax.grad(lambda a: jnp.linalg.inv(a).sum())(matrix)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(matrix), expected, 1e-3)
