"""The estimator inside JAX's transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, random_matrix
from jax.experimental import sparse

import jaxdiag as jd

MATRIX = random_matrix(6)
WRAPPERS = {
    "matrix": lambda a: a,
    "closure": lambda a: lambda v: a @ v,
    "jitted closure": lambda a: jax.jit(lambda v: a @ v),
    "operator": lambda a: jd.operators.from_function(lambda v: a @ v, 6),
    "bcoo": lambda a: sparse.BCOO((a.ravel(), np.argwhere(np.ones((6, 6)))), shape=(6, 6)),
}


def estimate(operator, key=KEY):
    return jd.diag_estimate(operator, key, 7, like=6, chunk_size=3)


class Variants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_arrays_and_operators_as_arguments(self):
        for kind in ("matrix", "operator"):
            result = self.variant(estimate)(WRAPPERS[kind](MATRIX), KEY)
            chex.assert_trees_all_close(result, estimate(MATRIX), atol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", WRAPPERS)
def test_derivatives_follow_from_linearity_in_the_matrix(kind):
    def fn(a):
        return estimate(WRAPPERS[kind](a))

    tangent, weights = random_matrix(6, 1), np.arange(6.0, dtype=np.float32)
    np.testing.assert_allclose(jax.jvp(fn, (MATRIX,), (tangent,))[1], estimate(tangent), atol=1e-5)
    gradient = jax.grad(lambda a: weights @ fn(a))(MATRIX)
    np.testing.assert_allclose(np.vdot(gradient, tangent), weights @ estimate(tangent), rtol=1e-5)
    np.testing.assert_allclose(np.diag(gradient), weights, atol=1e-5)


def test_gradient_of_a_long_sum():
    gradient = jax.grad(lambda a: jd.diag_estimate(a, KEY, 300, chunk_size=1).sum())(MATRIX)
    np.testing.assert_allclose(np.diag(gradient), 1, rtol=1e-5)


def test_gradient_with_respect_to_an_operator():
    gradient = jax.grad(lambda op: jd.diag_exact(op).sum())(WRAPPERS["operator"](MATRIX))
    np.testing.assert_allclose(jax.tree.leaves(gradient)[0], np.eye(6))


def test_gradient_through_a_hessian():
    def total(x):
        return jd.diag_estimate(jd.operators.hessian(lambda x: jnp.sum(x**4), x), KEY, 2).sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.array([1.0, 2.0])), [24, 48])


def test_vmap_and_scan_over_keys():
    keys = jax.random.split(KEY, 3)
    expected = np.stack([estimate(MATRIX, key) for key in keys])
    np.testing.assert_allclose(jax.vmap(lambda k: estimate(MATRIX, k))(keys), expected, atol=1e-5)
    scanned = jax.lax.scan(lambda a, key: (a, estimate(a, key)), MATRIX, keys)[1]
    np.testing.assert_allclose(scanned, expected, atol=1e-5)


def test_vmap_over_operators():
    matrices = np.stack([MATRIX, MATRIX.T])
    expected = np.stack([estimate(matrix) for matrix in matrices])
    for stack in (matrices, jax.vmap(WRAPPERS["operator"])(matrices)):
        np.testing.assert_allclose(jax.vmap(estimate)(stack), expected, atol=1e-5)
    closures = jax.vmap(lambda a: estimate(lambda v: a @ v))(matrices)
    np.testing.assert_allclose(closures, expected, atol=1e-5)


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        result = jax.jit(lambda a: estimate(lambda v: a @ v))(MATRIX)
    np.testing.assert_allclose(result, estimate(MATRIX), atol=1e-5)
