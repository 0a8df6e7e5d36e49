"""`inverse_hessian_diag` on models that are small enough to factorize."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
# An intercept, an age, an income and a concentration.
X = np.c_[np.ones(400), RNG.normal(45, 12, 400), RNG.lognormal(10, 0.5, 400), RNG.random(400) / 1e4]
Y = RNG.poisson(np.exp(X @ [-1, 0.02, 1e-5, 3e3]))


def poisson(w, x, y):
    return jnp.sum(jnp.exp(x @ w) - y * (x @ w))


def logistic(w, x, y):
    return jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "loss", "y", "m"), [("Poisson", poisson, Y, None), ("Logit", logistic, Y > 1, 8)]
)
def test_against_statsmodels_in_raw_units(name, loss, y, m):
    from statsmodels.discrete import discrete_model

    y = y.astype(float)
    fit = getattr(discrete_model, name)(y, X).fit(np.zeros(4), disp=False)
    arguments = jnp.asarray(fit.params), jnp.asarray(X), jnp.asarray(y)
    if m is not None:
        arguments = KEY, *arguments
    variances = jd.inverse_hessian_diag(loss, m)(*arguments)
    np.testing.assert_allclose(np.sqrt(variances), fit.bse, rtol=2e-4)


POINT = {"level": jnp.array(0.1), "slopes": jnp.array([0.2, -0.3])}
Z = jnp.asarray(RNG.normal(size=(16, 2)))


def small(p, z):
    return jnp.exp(p["level"] + z @ p["slopes"]).sum()


def dense(z):
    design = jnp.c_[jnp.ones(len(z)), z]
    rates = jnp.exp(POINT["level"] + z @ POINT["slopes"])
    return design, jnp.linalg.inv(design.T @ (rates[:, None] * design))


@pytest.mark.slow
@pytest.mark.exhaustive_cases("4")
@pytest.mark.parametrize(("count", "m"), [(2, None), (16, None), (16, 4)])
def test_derived_quantities_and_their_gradient(count, m):
    def ours(z):
        fun = jd.inverse_hessian_diag(
            small, m, derived=lambda p: {"eta": p["level"] + z[:count] @ p["slopes"]}
        )
        if m is None:
            return fun(POINT, z)["eta"]
        return fun(KEY, POINT, z)["eta"]

    def theirs(z):
        design, covariance = dense(z)
        return jnp.sum(design @ covariance * design, 1)[:count]

    def with_gradient(fn):
        return jax.jit(lambda z: (fn(z), jax.grad(lambda z: fn(z).sum())(z)))(Z)

    for found, truth in zip(with_gradient(ours), with_gradient(theirs), strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive_cases("8")
@pytest.mark.parametrize("m", [None, 8])
def test_replicas_that_sum_their_losses(m):
    def whole(p, z):
        return jax.lax.psum(small(p, z), "batch"), z[0]

    fun = jd.inverse_hessian_diag(whole, m, has_aux=True, axis_name="batch")
    keys = [] if m is None else [KEY]
    mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    specs = {"in_specs": jax.P("batch"), "out_specs": (jax.P(), jax.P("batch"))}
    found, aux = jax.jit(jax.shard_map(lambda z: fun(*keys, POINT, z), mesh=mesh, **specs))(Z)
    np.testing.assert_allclose(np.r_[found["level"], found["slopes"]], jnp.diag(dense(Z)[1]), 1e-3)
    np.testing.assert_array_equal(aux, Z[::8].ravel())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_vmap_keeps_a_failure_to_its_own_model():
    found = jax.vmap(jd.inverse_hessian_diag(small), (None, 0))(POINT, jnp.stack([Z, 0 * Z]))
    np.testing.assert_allclose(found["slopes"][0], jnp.diag(dense(Z)[1])[1:], rtol=1e-4)
    assert np.isnan(found["slopes"][1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda p: (p["a"] + 100 * p["c"]) ** 2, r"leaves \['a'\] and \['c'\].*not identified"),
        (lambda p: p["a"] ** 2 - p["c"] ** 2, r"\['c'\].*no minimum"),
    ],
    ids=["flat", "saddle"],
)
def test_the_warning_tells_the_cause_and_the_leaves(term, message):
    point = {"a": 0.0, "b": jnp.zeros(3), "c": 0.0}
    with pytest.warns(RuntimeWarning, match=message):
        found = jd.inverse_hessian_diag(lambda p: term(p) + jnp.sum(p["b"] ** 2))(point)
    assert np.isnan(found["b"]).all()


def test_refusals():
    with pytest.raises(ValueError, match="limit is 20,000"):
        jd.inverse_hessian_diag(jnp.sum)(np.zeros(20_001, "f4"))
    with pytest.raises(TypeError, match="`method` was given without `m`"):
        jd.inverse_hessian_diag(jnp.sum, method=jd.Auto())
    with pytest.raises(TypeError, match="`derived`"):
        jd.inverse_hessian_diag(jnp.sum, derived=3)
