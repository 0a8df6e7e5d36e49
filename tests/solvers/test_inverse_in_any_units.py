"""`inverse` scales its matrix, factorizes a small one, and gives up early on a hopeless one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import conjugate_gradients
from jaxdiag.operators import hessian, inverse

KEY = jax.random.key(0)
UNEVEN = np.array([[1e10, 0.9e5], [0.9e5, 1]], np.float32)
FORMS = {
    "factorized": lambda: inverse(UNEVEN, psd=True),
    "cg": lambda: inverse(UNEVEN, solver="cg"),
    "function": lambda: inverse(lambda v: UNEVEN @ v, like=2, psd=True, solver="cg"),
    "function with no promise": lambda: inverse(lambda v: UNEVEN @ v, like=2),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS)
def test_uneven_units(form):
    np.testing.assert_allclose(jd.diag_exact(FORMS[form]()), np.array([1e-10, 1]) / 0.19, rtol=1e-3)


@pytest.mark.slow
def test_rounding_shows_in_the_error_bars():
    from sklearn.datasets import load_breast_cancer

    X = np.c_[np.ones(569), load_breast_cancer().data].astype(np.float32)
    H = hessian(lambda w: jax.nn.softplus(X @ w).sum() + w @ w / 2, jnp.zeros(31))
    truth = np.diag(np.linalg.inv(X.T.astype(float) @ X / 4 + np.eye(31)))
    estimate = jd.diag_with_error(inverse(H, psd=True), KEY, 8, method=jd.Auto())
    low, high = estimate.interval(0.05)
    np.testing.assert_allclose(estimate.diag, truth, rtol=0.01)
    assert np.all((low <= truth) & (truth <= high) & (high < 1.1 * truth))
    assert estimate.num_matvecs == 8


@pytest.mark.slow
def test_a_middling_matrix_is_factorized_for_its_diagonal_but_not_for_one_solve():
    Q = 2.1 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)
    covariance = 2 * inverse(Q, psd=True)
    found = jd.diag_estimate(covariance, KEY, 8, method=jd.Auto())
    np.testing.assert_allclose(found, 2 * np.diag(np.linalg.inv(Q)), rtol=1e-4)
    assert "cholesky" not in str(jax.make_jaxpr(lambda q: inverse(q, psd=True)(q[0]))(Q))
    assert "cholesky" in str(jax.make_jaxpr(lambda q: inverse(q, solver="cholesky")(q[0]))(Q))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("least", "is_negative"), [(0.0, False), (-0.5, True)])
def test_a_hopeless_solve_stops_early(least, is_negative):
    spectrum = Vector(np.r_[least, np.linspace(1, 2, 999)].astype(np.float32))
    stops = conjugate_gradients.Stops(if_flat=True, if_negative=True)
    run = jax.jit(
        lambda b: conjugate_gradients.iterate(lambda v: spectrum * v, None, b, 1e-5, 9999, stops)
    )
    end = run(Vector(np.ones(1000, np.float32)))
    assert end.iterations < 20 and end.curvatures.is_negative == is_negative
    assert np.argmax(np.abs(end.p.tree)) == 0


@pytest.mark.parametrize(
    "options", [{"psd": False}, {"null_space": "constant"}, {"preconditioner": "jacobi"}]
)
def test_options_that_rule_out_a_factorization(options):
    with pytest.raises(ValueError, match="cholesky"):
        inverse(UNEVEN, solver="cholesky", **options)
