"""The main paths under an imitation of a GPU's and a TPU's default precision.

A product that asks for no precision has its operands rounded, whether the user's function holds it
or JAX derived it. The rounding is added when the program is lowered for the CPU.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, with_spectrum
from jax import lax
from jax._src.interpreters import mlir

import jaxdiag as jd
from jaxdiag import operators as ops
from jaxdiag._tracing import precision
from jaxdiag._tracing.program import trace

N = 24
SPD = with_spectrum(np.linspace(1, 2, N))
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5)).astype(np.float32)


@pytest.fixture(
    scope="module", params=[7, pytest.param(10, marks=pytest.mark.slow)], ids=["TPU", "GPU"]
)
def mantissa(request):
    def rounding(entry):
        def lower(ctx, *operands, precision, **params):
            if precision in (None, (lax.Precision.DEFAULT,) * 2):
                rounded = mlir.lower_fun(
                    lambda *xs: [lax.reduce_precision(x, 8, request.param) for x in xs]
                )
                operands = rounded(ctx.replace(primitive=None, avals_out=ctx.avals_in), *operands)
            return entry.rule(ctx, *operands, precision=precision, **params)

        return mlir.LoweringRuleEntry(lower, entry.inline)

    with pytest.MonkeyPatch.context() as patch:
        rules = mlir._platform_specific_lowerings["cpu"]
        for primitive in (lax.dot_general_p, lax.conv_general_dilated_p):
            entry = rules.get(primitive) or mlir._lowerings[primitive]
            patch.setitem(rules, primitive, rounding(entry))
        jax.clear_caches()
        yield request.param
    jax.clear_caches()


def product(v):
    return jnp.asarray(SPD) @ v


def test_the_imitation_rounds_and_a_solve_does_not(mantissa):
    v = RNG.normal(size=N).astype(np.float32)
    error = np.abs(jax.jit(product)(v) - SPD @ v).max()
    assert 2.0**-mantissa / 16 < error < 2.0**-mantissa * 4
    found = jd.diag_exact(ops.inverse(product, like=N))
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(SPD)), rtol=1e-4)


@pytest.mark.slow
def test_roots_posteriors_and_functions(mantissa):
    root = jd.diag_estimate(ops.inverse(product, like=N, psd=True), KEY, N, method=jd.RowNorms())
    np.testing.assert_allclose(root, np.diag(np.linalg.inv(SPD)), rtol=1e-3)
    seen = RNG.normal(size=(6, N)).astype(np.float32)
    found = jd.diag_exact(ops.posterior(product, lambda x: seen @ x, 0.5, like=N))
    truth = np.linalg.inv(np.linalg.inv(SPD) + seen.T @ seen / 0.5)
    np.testing.assert_allclose(found, np.diag(truth), rtol=1e-3)
    found = jd.diag_exact(ops.matrix_function(jnp.square, product, 8, like=N, rtol=1e-4))
    np.testing.assert_allclose(found, np.diag(SPD @ SPD), rtol=1e-4)


@pytest.mark.slow
def test_the_inverse_of_a_hessian(mantissa):
    def loss(w):
        return jax.lax.scan(lambda s, _: (s + jnp.sum(jnp.cosh(X @ w)), None), 0.0, length=1)[0]

    found = jd.diag_exact(ops.inverse(ops.hessian(loss, jnp.zeros(5)), psd=True))
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(X.T @ X)), rtol=1e-3)


@pytest.mark.slow
def test_the_rank_of_a_design_and_an_exact_diagonal(mantissa):
    design = np.c_[X, X[:, 0] + X[:, 1]]
    found = jd.leverage(lambda c: design @ c, KEY, 6, like=6)
    np.testing.assert_allclose(found.diag, np.diag(X @ np.linalg.pinv(X)), atol=1e-4)
    kernel = jnp.array([0.3, 1.7, 0.1])
    found = jd.diag_sparse(lambda v: jnp.convolve(v, kernel, "same"), KEY, like=50)
    np.testing.assert_allclose(found.diag, 1.7, rtol=1e-5)


@pytest.mark.slow
def test_checks_of_a_loss_and_a_model_give_no_false_verdict(mantissa):
    mixing, w = RNG.normal(size=(2, 5, 5)).astype(np.float32)

    def loss(z, y):
        return (((z - y) @ mixing) ** 2).sum(-1).mean()

    def model_fn(w, x):
        # The loop keeps the program from proving that the examples are independent.
        return lax.cond(w[0, 0] < 99, lambda: jnp.tanh(x @ w) @ w * 0 + x @ w, lambda: x)

    found = jd.exact_ggn_diag(model_fn, loss)(w, X, X)
    truth = 2 * np.outer((X**2).mean(0), (mixing**2).sum(1))
    np.testing.assert_allclose(found, truth, rtol=4 * 2.0**-mantissa)
    assert np.isfinite(jd.empirical_fisher_diag(model_fn, loss, weighted=True)(w, X, X)).all()


@pytest.mark.slow
def test_a_precision_that_the_user_chose_is_kept_and_named(mantissa):
    def coarse(matrix):
        return ops.inverse(lambda v: jnp.matmul(matrix, v, precision="default"), like=N, psd=True)

    found, truth = jd.diag_exact(coarse(SPD)), np.diag(np.linalg.inv(SPD))
    assert 2.0**-mantissa / 64 < np.abs(found / truth - 1).max() < 0.03
    with pytest.warns(RuntimeWarning, match="precision of only"):
        assert np.isnan(coarse(with_spectrum(np.geomspace(1e-5, 1, N)))(jnp.ones(N))).all()


def test_the_inverse_of_a_bfloat16_matrix():
    matrix = jnp.asarray(with_spectrum(np.linspace(1, 50, N)), jnp.bfloat16)
    found = jd.diag_exact(ops.inverse(matrix, psd=True))
    assert found.dtype == jnp.bfloat16
    truth = np.diag(np.linalg.inv(np.asarray(matrix, float)))
    np.testing.assert_allclose(np.asarray(found, float), truth, rtol=1e-2)


BF16 = jnp.bfloat16, jnp.bfloat16, jnp.float32
ALGORITHMS = {
    "bfloat16": (lax.DotAlgorithm(*BF16), 2.0**-7),
    "two components": (lax.DotAlgorithm(*BF16, 2, 2, 3), 2.0**-14),
    "a narrow sum": (lax.DotAlgorithm(jnp.float32, jnp.float32, jnp.float16), 2.0**-10),
    "float32": (lax.DotAlgorithm(jnp.float32, jnp.float32, jnp.float32), 0),
    "a preset": (lax.DotAlgorithmPreset.TF32_TF32_F32, 2.0**-10),
    "a preset in 8 bits": (lax.DotAlgorithmPreset.ANY_F8_ANY_F8_F32, 2.0**-2),
    "a preset in float32": (lax.DotAlgorithmPreset.F32_F32_F32, 0),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_resolution_of_an_algorithm_that_the_user_chose(name):
    algorithm, epsilon = ALGORITHMS[name]

    def multiply(v):
        return jnp.matmul(v, SPD, precision=algorithm)

    only_in_a_batch = jax.custom_batching.custom_vmap(product)
    only_in_a_batch.def_vmap(lambda size, batched, vectors: (multiply(vectors), True))
    for fn in (multiply, only_in_a_batch):
        assert precision.resolution(precision.full(trace(fn, SPD[0])).code) == epsilon


@pytest.mark.slow
def test_a_solve_through_a_custom_vmap_rule(mantissa):
    batched = jax.custom_batching.custom_vmap(product)
    batched.def_vmap(lambda size, flags, vectors: (vectors @ SPD, True))
    found = jd.diag_exact(ops.inverse(batched, like=N, psd=True, solver="cg"))
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(SPD)), rtol=1e-4)
