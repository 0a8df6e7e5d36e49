"""`Auto` on the inverse of a model's Hessian, where that is not factorized."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from jaxdiag._curvature.fields import find_fields
from jaxdiag._methods.inverses.restriction import LargeLeaves
from jaxdiag.operators import hessian, inverse, sandwich
from jaxdiag.operators._derivatives import readable_loss

KEY, ROWS = jax.random.key(0), 1500
RNG = np.random.default_rng(0)
# An intercept, a calendar year and an income.
X = np.c_[np.ones(ROWS), RNG.normal(2000, 10, ROWS), RNG.lognormal(10, 0.5, ROWS)].astype("f4")
FIRST, SECOND = RNG.integers(120, size=ROWS), RNG.integers(40, size=ROWS)
POINT = {"fixed": np.zeros(3, "f4"), "first": np.zeros(120, "f4"), "second": np.zeros(40, "f4")}


def predictor(p):
    return X @ p["fixed"] + p["first"][FIRST] + p["second"][SECOND]


def loss(p, penalty=2.0):
    effects = jnp.sum(p["first"] ** 2) + jnp.sum(p["second"] ** 2)
    return jax.nn.softplus(predictor(p)).sum() + penalty * effects / 2


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0], float)


# The leaves in their sorted order, so the fixed effects are entries 120 to 122.
DESIGN = np.c_[np.eye(120)[FIRST], X, np.eye(40)[SECOND]]
FIXED = np.isin(np.arange(163), [120, 121, 122])
PRECISION = DESIGN.T @ DESIGN / 4 + np.diag(2.0 * ~FIXED)
COVARIANCE = np.linalg.inv(PRECISION)


def covariance(penalty=2.0):
    return inverse(hessian(loss, POINT, penalty), psd=True, solver="cg")


def check(estimate, truth, rms):
    low, high = map(flat, estimate.interval(0.05))
    errors = flat(estimate.diag) / truth - 1
    assert np.sqrt(np.mean(errors**2)) < rms
    assert np.mean((low <= truth) & (truth <= high)) > 0.93
    assert np.median((high - low) / truth) / 2 < 4 * rms
    return errors


@pytest.mark.slow
def test_fixed_effects_are_exact_and_the_others_nearly():
    estimate = jd.diag_with_error(covariance(), KEY, 64, method=jd.Auto())
    # Plain squares have about ten times this error.
    errors = check(estimate, np.diag(COVARIANCE), 0.012)
    assert np.abs(errors[FIXED]).max() < 1e-3
    assert estimate.num_matvecs == 64


@pytest.mark.slow
def test_derived_quantities_share_the_solves():
    fitted = sandwich(predictor, 3 * covariance())
    estimate = jd.diag_with_error(fitted, KEY, 64, method=jd.Auto())
    # Plain squares would be off by up to √(2/40), or 0.22.
    check(estimate, 3 * np.sum(DESIGN @ COVARIANCE * DESIGN, 1), 0.04)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_tolerance_solves_for_the_block_once():
    options = {"rtol": 0.05, "per_entry": True, "max_matvecs": 160, "method": jd.Auto()}
    estimate = jd.diag_to_tolerance(covariance(), KEY, **options)
    assert estimate.converged and estimate.num_matvecs <= 160
    np.testing.assert_allclose(flat(estimate.diag), np.diag(COVARIANCE), rtol=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sum_of_variances_has_an_error_bar():
    total = jd.diag_with_error(
        covariance(), KEY, 32, method=jd.Auto(), reduce=lambda d: d["first"].sum()
    )
    truth = np.diag(COVARIANCE)[:120].sum()
    low, high = total.interval(0.05)
    assert 0.98 * truth < low < truth < high < 1.02 * truth


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_stored_precision_with_an_intercept_gains_too():
    path = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    # The last entry is an intercept, which only the field's weak prior tells from its level.
    Q = scipy.sparse.block_array(
        [[path, np.full((300, 1), 0.45)], [np.full((1, 300), 0.45), [[135]]]]
    )
    stored = inverse(Q.tocsr(), psd=True, solver="cg")
    estimate = jd.diag_with_error(stored, KEY, 32, method=jd.Auto())
    errors = check(estimate, np.diag(np.linalg.inv(Q.toarray())), 0.002)
    assert "solved for exactly" in jd.explain(stored, 32) and abs(errors[-1]) < 1e-4


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["entries", "derived"])
def test_gradient(kind):
    def total(penalty):
        if kind == "entries":
            return jd.diag_estimate(covariance(penalty), KEY, 32, method=jd.Auto())["first"].sum()
        effects = sandwich(lambda p: p["first"][::-1], covariance(penalty))
        return jd.diag_estimate(effects, KEY, 32, method=jd.Auto()).sum()

    truth = -np.diag(COVARIANCE @ (~FIXED[:, None] * COVARIANCE))[:120].sum()
    np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), truth, rtol=0.02)


def on_a_map(p, penalty=10.0):
    roughness = sum(jnp.sum(jnp.diff(p["field"], axis=axis) ** 2) for axis in (0, 1))
    counts = jnp.exp(p["level"] + p["field"]).sum()
    return counts + (penalty * roughness + jnp.sum(p["field"] ** 2)) / 2


MAP = {"field": np.zeros((16, 16), "f4"), "level": np.float32(0)}


def dense_variances(fun, point):
    x, unravel = ravel_pytree(point)
    return jnp.diag(jnp.linalg.inv(jax.hessian(lambda x: fun(unravel(x)))(x)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_field_gets_colors():
    operator = inverse(hessian(on_a_map, MAP), psd=True, solver="cg")
    estimate = jd.diag_with_error(operator, KEY, 64, method=jd.Auto())
    # Dense probes have several times this error.
    errors = check(estimate, flat(dense_variances(on_a_map, MAP)), 0.02)
    assert abs(errors[-1]) < 1e-3 and estimate.stderr["level"] < 1e-2 * estimate.diag["level"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_gradient_with_colors():
    def total(penalty):
        operator = inverse(hessian(on_a_map, MAP, penalty), psd=True, solver="cg")
        return jd.diag_estimate(operator, KEY, 32, method=jd.Auto())["field"].sum()

    truth = jax.grad(lambda c: dense_variances(lambda p: on_a_map(p, c), MAP)[:-1].sum())(10.0)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(10.0), truth, rtol=0.05)


@pytest.mark.parametrize(
    ("fun", "is_field"),
    [
        (lambda w: jnp.diff(w, 2), True),
        (lambda w: w - jnp.roll(w, 1), True),
        (lambda w: jnp.convolve(w.ravel(), jnp.ones(3)), True),
        (lambda w: w[:4].sum() * w[4:], False),
        (lambda w: w[FIRST % 6], False),
    ],
)
def test_the_program_shows_a_field_and_the_shape_does_not(fun, is_field):
    program = readable_loss(lambda w: fun(w).sum(), np.ones((6, 6), "f4"))
    assert (find_fields(program).leaves == (0,)) == is_field


# The edges of a 12-by-12 grid, whose nodes are numbered at random.
NODES = RNG.permutation(144).reshape(12, 12)
TAILS, HEADS = np.c_[NODES[:-1], NODES.T[:-1]].ravel(), np.c_[NODES[1:], NODES.T[1:]].ravel()
DIFFERENCES = scipy.sparse.csr_array((np.eye(144)[TAILS] - np.eye(144)[HEADS]).astype("f4"))
LAPLACIAN = (DIFFERENCES.T @ DIFFERENCES).tocoo()
AS_BCOO, AS_BCSR = (kind.from_scipy_sparse(LAPLACIAN) for kind in (sparse.BCOO, sparse.BCSR))
DIFFERENCES_AS_BCOO = sparse.BCOO.from_scipy_sparse(DIFFERENCES)
ROUGHNESS = {
    "edges": lambda w: jnp.sum((w[TAILS] - w[HEADS]) ** 2),
    "BCOO": lambda w: w @ AS_BCOO @ w,
    "BCSR": lambda w: w @ (AS_BCSR @ w),
    "written out": lambda w: jnp.sum(LAPLACIAN.data * w[LAPLACIAN.row] * w[LAPLACIAN.col]),
    "matrix": lambda w: jnp.sum((DIFFERENCES_AS_BCOO @ w) ** 2),
}


def fields_under_jit(fun, *traced):
    found = []

    def find(*traced):
        point = {"a": np.ones(2, "f4"), "w": np.ones(144, "f4")}
        found.append(find_fields(readable_loss(lambda p: fun(p["w"], *traced), point)))

    jax.make_jaxpr(find)(*traced)
    return found[0]


@pytest.mark.parametrize("spelling", ROUGHNESS)
def test_the_program_shows_a_graph(spelling):
    fields = fields_under_jit(ROUGHNESS[spelling])
    links = (fields.graph + fields.graph.T).toarray()
    assert fields.leaves == (1,) and not links[:2].any()
    np.testing.assert_array_equal(links[2:, 2:] != 0, LAPLACIAN.toarray() != 0)


def test_traced_indices_show_a_field_but_no_graph():
    assert fields_under_jit(lambda w, Q: w @ (Q @ w), AS_BCOO) == ((1,), None)


def test_a_design_and_matches_are_no_fields():
    design = sparse.BCOO.from_scipy_sparse(abs(DIFFERENCES))
    assert not fields_under_jit(lambda w: jnp.exp(design @ w).sum()).leaves
    assert not fields_under_jit(lambda w: jnp.exp(w[FIRST] - w[SECOND]).sum()).leaves
    # A few matches for each player, but all against two champions.
    assert not fields_under_jit(lambda w: jnp.exp(w[TAILS] - w[HEADS % 2]).sum()).leaves


@pytest.mark.slow
def test_a_field_on_a_graph_gets_colors_beside_another_leaf():
    def regions(p):
        counts = jnp.exp(p["level"] + p["field"] + p["own"]).sum()
        return counts + 5 * ROUGHNESS["BCOO"](p["field"]) + jnp.sum(p["field"] ** 2 + p["own"] ** 2)

    point = {"field": np.zeros(144, "f4"), "level": np.float32(0), "own": np.zeros(144, "f4")}
    operator = inverse(hessian(regions, point), psd=True, solver="cg")
    estimate = jd.diag_with_error(operator, KEY, 64, method=jd.Auto())
    # Dense probes have several times this error.
    check(estimate, flat(dense_variances(regions, point)), 0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_hessian_whose_diagonal_is_unknown():
    # A bare product hides the program, so the scales are estimates.
    product = hessian(loss, POINT).bare(is_derivative=True)
    estimate = jd.diag_with_error(
        inverse(product, psd=True, solver="cg"), KEY, 64, method=jd.Auto()
    )
    errors = check(estimate, np.diag(COVARIANCE), 0.2)
    assert np.abs(errors[FIXED]).max() < 1e-3


@pytest.mark.slow
def test_the_solves_take_no_product_with_the_fixed_effects_design():
    large = LargeLeaves(hessian(loss, POINT).product, small_leaves=[1])
    assert "dot_general" not in {step.name for step in large.product.code.steps}
    v = {"first": RNG.normal(size=120).astype("f4"), "fixed": None, "second": np.ones(40, "f4")}
    expected = PRECISION[~FIXED][:, ~FIXED] @ flat(v)
    np.testing.assert_allclose(flat(large.product(v)), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_effects_with_no_prior_are_not_identified():
    with pytest.warns(RuntimeWarning, match=r"leaves \['f.*not identified"):
        variances = jd.diag_estimate(covariance(0.0), KEY, 16, method=jd.Auto())
    assert np.isnan(flat(variances)).all()


def of_rows(p, rows, share=1):
    x, first, second = rows
    effects = jnp.sum(p["first"] ** 2) + jnp.sum(p["second"] ** 2)
    eta = x @ p["fixed"] + p["first"][first] + p["second"][second]
    return share * jax.nn.softplus(eta).sum() + effects


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("by", ["jit", "shard_map"])
def test_a_sharded_batch(by):
    mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.Auto,))
    rows = jax.device_put((X, FIRST, SECOND), jax.NamedSharding(mesh, jax.P("batch")))
    if by == "jit":
        found = jax.jit(jd.inverse_hessian_diag(of_rows, 64))(KEY, POINT, rows)
    else:
        local = jd.inverse_hessian_diag(of_rows, 64, axis_name="batch")
        specs = {"in_specs": jax.P("batch"), "out_specs": jax.P()}
        found = jax.jit(jax.shard_map(lambda r: local(KEY, POINT, r, 2), mesh=mesh, **specs))(rows)
    np.testing.assert_allclose(flat(found), np.diag(COVARIANCE), rtol=0.05)
