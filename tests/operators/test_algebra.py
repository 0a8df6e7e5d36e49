"""Sums, multiples and products of operators, and what they know, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import KEY, counting, random_matrix, with_spectrum
from jax.experimental import sparse
from scipy.sparse.linalg import aslinearoperator

import jaxdiag as jd
from jaxdiag.operators import (
    diagonal,
    from_factor,
    from_function,
    from_matrix,
    inverse,
    matrix_function,
)

N = 10
A, B, PSD = random_matrix(N), random_matrix(N, 1), with_spectrum(np.linspace(0.5, 4, N))
D, V = np.arange(1, N + 1, dtype=np.float32), np.cos(np.arange(N, dtype=np.float32))
CHAIN = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(N, N))

EXPRESSIONS = {
    "sum": (lambda: from_matrix(A) + from_matrix(B), A + B),
    "with a matrix": (lambda: B - from_matrix(A) + CHAIN, B - A + CHAIN.toarray()),
    "sum()": (lambda: sum([from_matrix(A), diagonal(D)]), A + np.diag(D)),
    "multiples": (lambda: -(np.float32(2) * from_matrix(A)) / 4 * jnp.array(3.0), -1.5 * A),
    "product": (lambda: from_matrix(A) @ from_matrix(PSD, psd=True), A @ PSD),
    "complex": (lambda: 2j * from_matrix(A) + from_matrix(B), 2j * A + B),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions(name):
    make, dense = EXPRESSIONS[name]
    np.testing.assert_allclose(make() @ V, dense @ V, atol=1e-4)


def test_promised_adjoints_carry_over():
    opaque = from_function(lambda v: jax.lax.stop_gradient(PSD @ v), N, symmetric=True)
    found = jd.diag_estimate(2 * (opaque @ from_matrix(A)) + opaque, KEY, 6, method=jd.XDiag())
    expected = jd.diag_estimate(2 * PSD @ A + PSD, KEY, 6, method=jd.XDiag())
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_what_carries_over():
    def knows(operator):
        return (
            operator.symmetric,
            operator.psd,
            operator.parts.factor is not None,
            operator.pattern is not None,
        )

    covariance = inverse(CHAIN, psd=True, solver="cg")
    assert knows(2 * covariance + diagonal(D)) == (True, True, True, True)
    assert knows(covariance - diagonal(D)) == knows(-1 * covariance) == (True, False, False, True)
    assert knows(covariance @ from_matrix(A)) == (False, False, False, True)
    assert knows(from_function(jnp.cumsum, N) + diagonal(-D)) == (False, False, False, False)
    assert knows(jax.jit(lambda c, a: c * a)(2.0, covariance)) == (True, False, False, True)
    # Traced values hide no pattern, but traced indices do.
    stored = sparse.BCOO.from_scipy_sparse(CHAIN)
    assert jax.jit(lambda x: from_matrix(sparse.BCOO((x, stored.indices), shape=(N, N))))(
        stored.data
    ).pattern
    assert jax.jit(from_matrix)(stored).pattern is None


def test_an_operator_holds_each_array_once():
    assert len(jax.tree.leaves(2.0 * from_factor(jnp.asarray(A)))) == 1


def logistic_ggn():
    return jd.operators.ggn(
        lambda w, x: x @ w, lambda z, _: jax.nn.softplus(z).sum(), V, A[:7] / 4, None
    )


def logistic_dense():
    p = jax.nn.sigmoid(A[:7] / 4 @ V)
    return A[:7].T @ np.diag(p * (1 - p)) @ A[:7] / 16


COMPLEX = with_spectrum(np.linspace(0.5, 4, N), dtype=np.complex64)
FACTORED = {
    "wide": (lambda: from_factor(np.c_[A, B]), lambda: A @ A.T + B @ B.T),
    "function": (
        lambda: from_factor(lambda g: A[:, :3] @ g["x"], {"x": V[:3]}),
        lambda: A[:, :3] @ A[:, :3].T,
    ),
    "scipy": (lambda: from_factor(aslinearoperator(A[:, :3])), lambda: A[:, :3] @ A[:, :3].T),
    "inverse": (
        lambda: 3 * inverse(CHAIN, psd=True, solver="cg"),
        lambda: 3 * np.linalg.inv(CHAIN.toarray()),
    ),
    "complex inverse": (
        lambda: inverse(COMPLEX, psd=True, solver="cg"),
        lambda: np.linalg.inv(COMPLEX),
    ),
    "exp": (lambda: matrix_function(jnp.exp, PSD, N, psd=True), lambda: scipy.linalg.expm(PSD)),
    "ggn plus a diagonal": (
        lambda: logistic_ggn() + diagonal(D / 9),
        lambda: logistic_dense() + np.diag(D / 9),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FACTORED)
def test_a_factor_times_its_adjoint_is_the_operator(name):
    operator, dense = (make() for make in FACTORED[name])
    np.testing.assert_allclose(operator(V), dense @ V, rtol=1e-3, atol=1e-3)
    found = jd.diag_with_error(operator, KEY, 32, method=jd.RowNorms())
    np.testing.assert_allclose(found.diag, np.diag(dense), rtol=5e-4)
    assert found.error == 0


@pytest.mark.slow_after_first
@pytest.mark.parametrize("condition", [30, 3000])
def test_an_inverses_factor_costs_about_a_solve(condition):
    matrix = with_spectrum(np.geomspace(1, condition, 200))
    product, calls = counting(matrix)
    operator = inverse(product, like=200, psd=True, solver="cg")
    probe = np.sign(np.cos(np.arange(200.0) ** 2))
    jax.jit(lambda a: a(probe))(operator).block_until_ready()
    for_a_solve = len(calls)
    found = jax.jit(lambda a: a.parts.factor.product(jnp.asarray(probe)))(operator)
    values, vectors = np.linalg.eigh(matrix.astype(float))
    np.testing.assert_allclose(found, vectors * values**-0.5 @ vectors.T @ probe, atol=1e-3)
    assert len(calls) - for_a_solve <= 1.5 * for_a_solve


def test_a_preconditioner_is_not_lost():
    size = np.logspace(0, 2, 60).astype(np.float32)
    matrix = size[:, None] * with_spectrum(np.linspace(1, 2, 60)) * size[None]

    def covariance(preconditioner):
        return inverse(
            lambda v: matrix @ v, like=60, psd=True, maxiter=15, preconditioner=preconditioner
        )

    assert not covariance(np.linalg.inv(matrix)).parts.factor.pays
    found = jd.diag_estimate(covariance(lambda v: v / size**2), KEY, 32, method=jd.RowNorms())
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(matrix)), rtol=0.15)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: inverse(with_spectrum(np.linspace(-1, 3, N)), psd=True, solver="cg"),
            "negative curvature",
        ),
        (lambda: inverse(PSD, psd=True, maxiter=2), "raise `maxiter`"),
        (lambda: matrix_function(jnp.log, PSD, N, psd=True), "negative on the spectrum"),
    ],
)
def test_a_factor_that_fails_is_nan_with_a_warning(make, message):
    with pytest.warns(RuntimeWarning, match=message):
        assert np.isnan(jd.diag_estimate(make(), KEY, 2, method=jd.RowNorms())).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inverse", "exp"])
def test_the_gradient_through_a_root(name):
    ours, dense = {
        "inverse": (lambda a: inverse(a, psd=True, solver="cg"), jnp.linalg.inv),
        "exp": (
            lambda a: matrix_function(jnp.exp, a / 4, N, psd=True),
            lambda a: jax.scipy.linalg.expm(a / 4),
        ),
    }[name]
    found = jax.grad(
        lambda a: V @ jd.diag_estimate(ours((a + a.T) / 2), KEY, N, method=jd.RowNorms())
    )(PSD)
    expected = jax.grad(lambda a: V @ jnp.diag(dense((a + a.T) / 2)))(PSD)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_matrix(A) + from_matrix(A[:3, :3]), "`A \\+ B` do not fit each other"),
        (lambda: from_matrix(A) @ diagonal({"a": V}), "`A @ B` do not fit each other"),
        (lambda: from_matrix(A) + 1.0, "operators.diagonal"),
        (lambda: from_matrix(A) * from_matrix(A), "use `@`"),
        (lambda: from_matrix(A) @ B, "`vector` does not fit"),
        (lambda: from_matrix(jnp.cumsum), "`M`.*from_function"),
        (lambda: from_factor(jnp.cumsum), "`factor` is a bare function"),
        (lambda: from_factor(V), "`factor` has shape"),
        (lambda: diagonal(V, psd=True), "`d` has an entry that is negative"),
        (lambda: diagonal([1, 2]), r"`d\[0\]` is 1"),
        (lambda: from_function(jnp.cumsum, 3, pattern=CHAIN), "`pattern`.*3 entries"),
        (
            lambda: jd.diag_estimate(A, KEY, 4, method=jd.RowNorms()),
            "no factor.*from_factor.*psd=True",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
