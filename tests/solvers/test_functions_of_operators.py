"""Inverses and matrix functions, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, flat, on_tree, random_matrix, with_spectrum
from jax.experimental import sparse

import jaxdiag as jd
from jaxdiag.operators import inverse, matrix_function

N = 24
PSD = with_spectrum(np.linspace(0.5, 4, N))
GENERAL = random_matrix(N) + 6 * np.eye(N, dtype=np.float32)
V, W = np.random.default_rng(1).normal(size=(2, N)).astype(np.float32)
DIRECTION = with_spectrum(np.linspace(-1, 1, N), seed=2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (PSD, {"psd": True}),
        (GENERAL, {}),
        (GENERAL, {"solver": "bicgstab", "preconditioner": lambda v: v / np.diag(GENERAL)}),
        (with_spectrum(np.linspace(0.5, 4, N), dtype=np.complex64), {"psd": True}),
        (random_matrix(N, dtype=np.complex64) + 9 * np.eye(N, dtype=np.float32), {}),
    ],
)
@pytest.mark.exhaustive_cases("matrix1", "matrix3")
def test_inverse_and_its_gradient(matrix, options):
    def ours(a):
        return (jd.diag_exact(inverse(a, **options)) @ V).real

    def dense(a):
        return (jnp.diag(jnp.linalg.inv(a)) @ V).real

    found, expected = (jax.jit(jax.value_and_grad(f))(matrix) for f in (ours, dense))
    np.testing.assert_allclose(flat(found), flat(expected), atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{"psd": True}, {}])
def test_inverse_at_extreme_scales(options):
    solve = jax.jit(lambda a: inverse(a, **options)(V))
    for factor in (2.0**70, 2.0**-70):
        found = solve(PSD * np.float32(factor)) * np.float32(factor)
        np.testing.assert_allclose(found, np.linalg.solve(PSD, V), atol=1e-4)


@pytest.mark.slow
def test_inverse_has_an_adjoint_for_sketches():
    dense = np.linalg.inv(GENERAL)
    operator = inverse(sparse.BCOO.fromdense(GENERAL))
    found, expected = (jd.diag_estimate(a, KEY, 8, method=jd.XDiag()) for a in (operator, dense))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_a_solve_that_does_not_converge_is_nan():
    size = np.logspace(0, 2, N).astype(np.float32)
    matrix = size[:, None] * PSD * size[None]
    assert not jd.diag_with_error(inverse(matrix, psd=True, maxiter=2), KEY, 4).converged
    helped = inverse(matrix, psd=True, maxiter=15, preconditioner=np.diag(size**-2))
    np.testing.assert_allclose(helped(V), np.linalg.solve(matrix, V), atol=1e-4)
    assert np.isnan(inverse(with_spectrum(np.arange(N)))(V)).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "matrix",
    [
        PSD,
        2 * np.eye(N, dtype=np.float32),
        with_spectrum(1.0 + (np.arange(N) < 2)),
        with_spectrum(np.linspace(-1, 2, N), dtype=np.complex64),
    ],
    ids=["general", "identity", "two eigenvalues", "complex"],
)
def test_matrix_function_and_its_derivatives(matrix):
    (value, gradient), tangent = derivatives_of_exp(matrix)
    dense, slope = scipy.linalg.expm_frechet(matrix, DIRECTION)
    expected = W @ dense @ V, W @ slope @ V, W @ dense @ matrix @ V, W @ dense @ W
    np.testing.assert_allclose([value, *gradient], np.real(expected), rtol=1e-3)
    np.testing.assert_allclose(tangent, np.real(sum(expected[1:])), rtol=1e-3)


@jax.jit
def derivatives_of_exp(matrix):
    def form(steps):
        rate = 1 + steps[1]
        operator = matrix_function(lambda x: jnp.exp(rate * x), matrix + steps[0] * DIRECTION, 14)
        return (W @ operator(V + steps[2] * W)).real

    return jax.value_and_grad(form)(jnp.zeros(3)), jax.jvp(form, (jnp.zeros(3),), (jnp.ones(3),))[1]


@pytest.mark.slow
def test_gradient_through_the_diagonal_of_a_matrix_function_on_a_pytree():
    like = {"a": jnp.zeros((4, 5)), "b": jnp.zeros(4)}

    def log_determinant(matrix):
        diagonal = jd.diag_exact(matrix_function(jnp.log, on_tree(matrix, like), 20, like=like))
        return sum(leaf.sum() for leaf in diagonal.values())

    value, gradient = jax.jit(jax.value_and_grad(log_determinant))(PSD)
    np.testing.assert_allclose(value, np.linalg.slogdet(PSD)[1], rtol=1e-4)
    np.testing.assert_allclose(gradient, np.linalg.inv(PSD), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_matrix_function_is_nan_rather_than_wrong():
    assert np.isnan(matrix_function(jnp.exp, 10 * PSD, 3)(V)).all()
    assert np.isnan(matrix_function(jnp.exp, GENERAL / 10, 12)(V)).all()
    np.testing.assert_allclose(matrix_function(jnp.square, PSD, 3)(V), PSD @ PSD @ V, atol=1e-4)
    np.testing.assert_array_equal(matrix_function(jnp.log, PSD, 3)(0 * V), 0)
    with pytest.raises(NotImplementedError, match="only once"):
        jax.eval_shape(jax.hessian(lambda t: W @ matrix_function(jnp.exp, t * PSD, 3)(V)), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inverse(PSD, solver="lu"), "`solver`"),
        (lambda: inverse(PSD, rtol=0), "`rtol`"),
        (lambda: inverse(PSD, preconditioner=np.eye(3)), "`preconditioner`"),
        (lambda: inverse(jnp.cumsum), "`A` is a bare function"),
        (lambda: inverse(lambda v: 1j * v, like=3), "`A` mixes real and complex"),
        (lambda: matrix_function(PSD, jnp.exp, 3, like=N), "`f` must be a function"),
        (lambda: matrix_function(jnp.sum, PSD, 3), "`f` returned"),
        (lambda: matrix_function(jnp.exp, PSD, 0), "`steps`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
