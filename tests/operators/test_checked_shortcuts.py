"""Adjoints, promises of symmetry and solves are checked, and a NaN comes with its reason."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import KEY, assert_mean_is, over_keys, random_matrix, with_spectrum
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import jaxdiag as jd
from jaxdiag.operators import from_function, inverse, matrix_function

N = 20
RANK_ONE = np.outer(np.arange(1, N + 1), np.ones(N)).astype(np.float32)
PSD = with_spectrum(np.linspace(1, 2, N)) + 100 * with_spectrum(1.0 * (np.arange(N) < 1), seed=1)
V = np.cos(np.arange(N, dtype=np.float32))


def guarded_cg(b):
    """Its derivative at zero is zero."""

    def ratio(top, bottom):
        return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))

    def step(state, _):
        x, r, p = state
        image = jnp.asarray(np.linalg.inv(PSD)) @ p
        rest = r - (alpha := ratio(r @ r, p @ image)) * image
        return (x + alpha * p, rest, rest + ratio(rest @ rest, r @ r) * p), None

    return jax.lax.scan(step, (0 * b, b, b), length=30)[0][0]


WRONG_ADJOINTS = {
    "stop_gradient": (lambda v: jax.lax.stop_gradient(RANK_ONE @ v), RANK_ONE),
    "guarded cg": (guarded_cg, PSD),
    "false promise": (from_function(lambda v: RANK_ONE @ v, N, symmetric=True), RANK_ONE),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", WRONG_ADJOINTS)
@pytest.mark.exhaustive_cases("guarded cg")
def test_a_wrong_adjoint_is_refused_or_done_without(name):
    product, matrix = WRONG_ADJOINTS[name]
    with pytest.raises((TypeError, ValueError), match="adjoint="):
        method = jd.DiagPP() if name == "false promise" else jd.XDiag()
        jd.diag_estimate(product, KEY, 8, like=N, method=method)
    found = over_keys(
        lambda key: jd.diag_with_error(product, key, 8, like=N, method=jd.Auto()), 400
    )
    assert found.converged.all()
    assert_mean_is(found.diag, np.diag(matrix), atol=0.03 * found.error.mean())


def test_an_adjoint_that_is_wrong_in_a_small_part_brings_no_bias():
    small = 1e-2 * np.diag(np.arange(N, dtype=np.float32))

    def run(key):
        product = lambda v: RANK_ONE @ v + jax.lax.stop_gradient(small @ v)  # noqa: E731
        return jd.diag_estimate(product, key, 12, like=N, method=jd.XDiag())

    assert_mean_is(over_keys(run, 2000), np.diag(RANK_ONE + small))


def test_a_backward_rule_that_cannot_be_transposed():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (jax.lax.stop_gradient(2 * g),))
    with pytest.warns(RuntimeWarning, match="custom_vjp"):
        assert np.isnan(jd.diag_exact(jd.operators.jacobian(double, V))).all()
    np.testing.assert_array_equal(jd.jacobian_diag(double, 1)(KEY, V), 2)


@pytest.mark.slow
def test_a_solvers_name_is_no_promise_of_symmetry():
    matrix = np.array([[4, 0.2], [0, 4]], np.float32)
    found = jax.grad(lambda b: inverse(matrix, solver="cg")(b)[0])(jnp.ones(2))
    np.testing.assert_allclose(found, [0.25, -0.0125], rtol=1e-3)
    assert np.isnan(jax.grad(lambda b: inverse(matrix, psd=True)(b)[0])(jnp.ones(2))).all()


def network_laplacian(n=80):
    """A chain with conductances from 1 to 1,000, on which restarted GMRES stalls."""
    links = 10 ** np.random.default_rng(0).uniform(0, 3, n - 1)
    degrees = np.r_[links, 0] + np.r_[0, links] + 0.05
    return scipy.sparse.diags_array([-links, degrees, -links], offsets=[-1, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "function"])
def test_inverse_works_with_its_defaults(form):
    dense = network_laplacian().toarray()
    operator = (
        inverse(network_laplacian())
        if form == "sparse"
        else inverse(lambda v: dense.astype(np.float32) @ v, like=80)
    )
    np.testing.assert_allclose(jd.diag_exact(operator), np.diag(np.linalg.inv(dense)), rtol=5e-3)
    assert operator.symmetric == (form == "sparse")


def test_inverse_falls_back_where_conjugate_gradients_break_down():
    np.testing.assert_allclose(inverse(np.array([[0.0, 1], [1, 0]]))(jnp.array([1.0, 0])), [0, 1])


def nested(v):
    return 2 * inverse(PSD, psd=True, maxiter=1)(v)


CAUSES = {
    "iterations": (
        lambda: jd.diag_estimate(inverse(PSD, psd=True, maxiter=1), KEY, 3),
        "maxiter=1",
    ),
    "inside a function": (
        lambda: jd.diag_with_error(nested, KEY, 3, like=N).diag,
        "raise `maxiter`",
    ),
    "float32": (
        lambda: inverse(with_spectrum(np.r_[1e-7, np.ones(N - 1)]), psd=True)(V),
        "float32.*x64",
    ),
    "lanczos": (lambda: matrix_function(jnp.exp, PSD / 3, 2)(V), "Raise `steps`"),
    "asymmetry": (lambda: matrix_function(jnp.exp, RANK_ONE / 99, 3)(V), "not symmetric"),
    "domain": (
        lambda: jd.diag_exact(matrix_function(jnp.log, -PSD, 3)),
        "not finite on the spectrum",
    ),
    "indefinite": (lambda: jd.diag_estimate(-PSD, KEY, 4, method=jd.XNysDiag()), "Use Auto"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cause", CAUSES)
def test_one_warning_says_why_a_result_is_nan(cause):
    call, message = CAUSES[cause]
    with pytest.warns(RuntimeWarning, match=message) as caught:
        assert np.isnan(call()).all()
    assert [warning.filename for warning in caught] == [__file__]


def test_under_jit_there_is_neither_a_warning_nor_a_callback():
    run = jax.jit(CAUSES["iterations"][0])
    with warnings.catch_warnings(action="error"):
        assert np.isnan(run()).all()
    assert "callback" not in run.lower().as_text()


def test_a_factorised_inverse_from_scipy():
    matrix = network_laplacian(30).tocsc()
    operator = LinearOperator((30, 30), matvec=splu(matrix).solve)
    np.testing.assert_allclose(
        jd.diag_exact(operator), np.diag(np.linalg.inv(matrix.toarray())), 1e-5
    )
    with pytest.raises(TypeError, match="adjoint="):
        jd.diag_estimate(operator, KEY, 8, method=jd.XDiag())


def test_scipys_matmat_and_rmatvec_are_used():
    matrix, widths = random_matrix(N), []

    def matmat(columns):
        widths.append(columns.shape[1])
        return matrix @ columns

    operator = LinearOperator((N, N), matrix.__matmul__, matrix.T.__matmul__, matmat, np.float32)
    found, expected = (jd.diag_estimate(a, KEY, 8, method=jd.XDiag()) for a in (operator, matrix))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert widths == [4]


def test_scipy_operators_that_are_complex_composed_or_inverted():
    weights = np.arange(1, N + 1) * (1 + 1j)
    operator = 2 * LinearOperator((N, N), lambda v: weights * v, dtype=complex)
    np.testing.assert_allclose(jd.diag_estimate(operator, KEY, 3), 2 * weights, 1e-6)
    found = inverse(aslinearoperator(PSD), psd=True)(V)
    np.testing.assert_allclose(found, np.linalg.solve(PSD, V), atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "permute",
    [
        lambda v: v.reshape(3, 4).ravel(order="F"),
        lambda v: jax.lax.reshape(v.reshape(2, 6), (12,), (1, 0)),
    ],
)
def test_a_reshape_that_transposes_is_no_scaling(permute):
    inner = inverse(np.diag(np.arange(1.0, 13)), psd=True)
    found = jd.diag_estimate(jd.operators.sandwich(permute, inner), KEY, 10, method=jd.Auto())
    np.testing.assert_allclose(found, permute(1 / jnp.arange(1.0, 13)), 1e-2)


@pytest.mark.parametrize(
    "fn", [lambda v: v.astype(int).astype(v.dtype), lambda v: (v, jnp.ones(3).reshape(3, 1))]
)
def test_a_cast_to_integers_or_a_constant_is_not_linear(fn):
    with pytest.raises(ValueError, match="`factor` is not linear"):
        jd.operators.from_factor(fn, 3)


def path_laplacian(n):
    return scipy.sparse.diags_array(
        [-np.ones(n - 1), np.r_[1, 2 * np.ones(n - 2), 1], -np.ones(n - 1)], offsets=[-1, 0, 1]
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("f", "steps"),
    [
        (lambda x: (x < 0.003) * 1.0, 20),
        (lambda x: (x > 0.003) * 1.0, 20),
        (lambda x: jnp.exp(-1e4 * x), 10),
        (lambda x: jnp.exp(-(((x - 2) / 0.02) ** 2)), 10),
    ],
)
@pytest.mark.exhaustive_cases("20_1", "10_1")
def test_a_feature_of_f_that_no_ritz_value_shows(f, steps):
    with pytest.warns(RuntimeWarning, match="Raise `steps`"):
        found = jd.diag_with_error(matrix_function(f, path_laplacian(200), steps), KEY, 8)
    assert not found.converged


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("f", "shift", "steps"),
    [
        (lambda x: (x < 0.003) * 1.0, 0, 200),
        (lambda x: (x < 0) * 1.0, 1, 20),
        (jnp.reciprocal, 0.01, 70),
    ],
)
@pytest.mark.exhaustive_cases("0-200")
def test_a_step_or_a_pole_does_not_stop_a_run_that_has_converged(f, shift, steps):
    matrix = path_laplacian(200).toarray() + shift * np.eye(200)
    (values, vectors), v = np.linalg.eigh(matrix), np.cos(np.arange(200.0) ** 2)
    expected = vectors @ (np.asarray(f(values)) * (v @ vectors))
    error = matrix_function(f, matrix, steps)(v) - expected
    assert np.linalg.norm(error) <= 1e-2 * np.linalg.norm(expected)


TRUE_CAUSES = {
    "Laplacian": (lambda: inverse(path_laplacian(40), psd=True), "is singular"),
    "singular": (lambda: inverse(with_spectrum(np.arange(40) // 2), psd=True), "singular"),
    "triangle": (
        lambda: inverse(scipy.sparse.triu(path_laplacian(40)) / 2 - np.eye(40, k=1), psd=True),
        "not symmetric.*whole matrix",
    ),
    "directed": (lambda: matrix_function(jnp.exp, np.eye(40, k=1), 9, psd=True), "directed graph"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [jd.Hutchinson(), jd.Auto()], ids=repr)
@pytest.mark.parametrize("name", TRUE_CAUSES)
@pytest.mark.exhaustive_cases("singular-Auto", "triangle-Auto", "directed-Auto")
def test_no_advice_changes_the_quantity(name, method):
    make, words = TRUE_CAUSES[name]
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert np.isnan(jd.diag_estimate(make(), KEY, 4, method=method)).all()
    assert not re.search("Raise `rtol`|identity|symmetric part", str(caught[0].message))


def test_a_solver_compiles_a_long_product_once():
    def loss(x):
        for _ in range(12):
            x = x + jnp.sin(jnp.roll(x, 1)) / 20
        return x @ x

    def variances(x):
        return jd.diag_exact(inverse(jd.operators.hessian(loss, x)))

    expected = np.diag(np.linalg.inv(jax.jit(jax.hessian(loss))(V[:7])))
    np.testing.assert_allclose(variances(V[:7]), expected, 1e-3)
    # The solver holds the matrix, and not the loss's residuals.
    operator = inverse(jd.operators.hessian(loss, V[:7]))
    assert [leaf.shape for leaf in jax.tree.leaves(operator)] == [(7, 7)]
