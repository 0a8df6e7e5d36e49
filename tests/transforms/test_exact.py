"""The transforms with no `m`, against dense derivatives; and what `explain` says of them."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_losses import LABELS, NETWORK, SPELLINGS, W, X, Y, cross_entropy, logits, normal
from helpers import KEY, dense_hessian, flat, make_mesh, temporary_bytes
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from jaxdiag._curvature import exact as exact_routes

AUTO = jd.Auto()


@pytest.fixture(autouse=True)
def broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def term_by_term(monkeypatch):
    """These losses are so small that they would not be read at all."""
    monkeypatch.setattr(exact_routes, "_FEW_PARAMETERS", 0)


def smooth_network(p, x=X, labels=LABELS):
    return cross_entropy(logits(p, x, jnp.tanh), labels)


def batch_statistics(p):
    return cross_entropy(logits(p, X, lambda h: jnp.tanh(h - h.mean(0))))


def convolutional(p):
    images = X.reshape(3, 1, 4, 7)
    return jnp.sum(jnp.tanh(jnp.sin(lax.conv(images, p[0], (2, 2), "VALID")).reshape(3, -1) @ p[1]))


def deep(p):
    h = X[:, :4]
    for w in p:
        h = jnp.tanh(h @ w)
    return jnp.sum(h**2)


LOSSES = {
    "by units": (smooth_network, NETWORK),
    "a convolution": (convolutional, (normal(2, 1, 2, 2), normal(12, 2))),
    "many layers": (deep, [normal(4, 4) for _ in range(6)]),
    "by weights": (
        lambda v: jnp.sum(jnp.cos(jnp.sin(X * v[0]) @ X.T * v[1]).cumsum(1) ** 2),
        W[:2],
    ),
    "a Laplacian for each row": (lambda x: logits(NETWORK, x, jnp.tanh).sum(), X),
    "batch statistics": (batch_statistics, NETWORK),
    "a branch": (lambda w: lax.cond(w[0] < 9, lambda: jnp.exp(X @ w).sum(), w.sum), W),
    "a Python branch": (lambda w: jnp.exp(X @ w).sum() if w[0] < 9 else w.sum(), W),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", LOSSES)
def test_hessians(name, term_by_term):
    loss, params = LOSSES[name]
    vector, unravel = ravel_pytree(params)
    reference = LOSSES["a branch"][0] if name == "a Python branch" else loss
    expected = np.diag(jax.jit(jax.hessian(lambda v: reference(unravel(v))))(vector))
    np.testing.assert_allclose(flat(jd.hessian_diag(loss)(params)), expected, 1e-4, 1e-5)


@pytest.mark.slow
def test_auto_is_exact_as_soon_as_m_covers_the_units():
    hessian = jd.operators.hessian(deep, LOSSES["many layers"][1][:3])
    short, enough = (jd.diag_with_error(hessian, KEY, m, method=AUTO) for m in (7, 8))
    assert flat(short.stderr).any() and not flat(enough.stderr).any()
    np.testing.assert_allclose(flat(enough.diag), flat(jd.diag_exact(hessian)), 1e-4, 1e-6)


def test_arguments_aux_and_dtypes():
    def loss(scale, w, *, power):
        return scale * jnp.sum(w**power), {"size": w.size}

    w = jnp.array([1.0, 2.0], jnp.bfloat16)
    transform = jd.value_grad_and_hessian_diag(loss, argnums=1, has_aux=True)
    (value, aux), grad, diagonal = jax.jit(transform, static_argnames="power")(2, w, power=3)
    assert (value, aux, diagonal.dtype) == (18, {"size": 2}, jnp.bfloat16)
    assert grad.tolist() == [6, 24] and diagonal.tolist() == [12, 24]
    diagonal, aux = jd.hessian_diag(loss, argnums=(1,), has_aux=True)(2, w, power=3)
    assert diagonal[0].tolist() == [12, 24] and aux == {"size": 2}


@pytest.mark.parametrize(
    "transform", [jd.hessian_diag, jd.value_grad_and_hessian_diag, jd.jacobian_diag, jd.gram_diag]
)
def test_a_method_or_a_key_without_m(transform):
    with pytest.raises(TypeError, match="`method` was given without `m`"):
        transform(jnp.sum, method=jd.Hutchinson())
    with pytest.raises(TypeError, match="takes none"):
        transform(jnp.sum)(KEY, W)


def test_a_route_that_is_too_long_is_refused_with_its_count():
    with pytest.raises(ValueError, match=r"takes 200,000 passes.*Pass `m`"):
        jd.hessian_diag(lambda w: jnp.sum(jnp.fft.fft(w).real ** 4))(jnp.ones(200_000))


def flow(x):
    return logits(NETWORK, x, jnp.tanh) @ X[:3] + x


sine = jax.custom_vjp(lambda x: jnp.sin(x))
sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
# With the most products that each may take.
FUNCTIONS = {
    "a batch": (flow, X, 7),
    "vmapped": (jax.vmap(flow), X, 7),
    "each token": (flow, X.reshape(3, 4, 7), 7),
    "time first": (lambda x: flow(x.T).T, X.T, 7),
    "two leaves": (lambda x: (flow(x[0]) * x[1][:, None], x[0].sum(1) * x[1] ** 2), (X, Y), 8),
    "a backward rule alone": (lambda x: sine(flow(x)), X, 7),
    "a stencil": (lambda u: jnp.diff(u**2, 2, prepend=0, append=0) * jnp.roll(u, 1), normal(99), 2),
    "rows that interact": (lambda x: flow(x - x.mean(0)), X, 84),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FUNCTIONS)
def test_jacobians(name):
    fun, point, m = FUNCTIONS[name]
    vector, unravel = ravel_pytree(point)
    dense = jax.jit(jax.jacrev(lambda v: ravel_pytree(fun(unravel(v)))[0]))(vector)
    for found in (jd.jacobian_diag(fun)(point), jd.jacobian_diag(fun, m, method=AUTO)(KEY, point)):
        np.testing.assert_allclose(flat(found), np.diag(dense), 1e-4, 1e-5)
    np.testing.assert_allclose(flat(jd.gram_diag(fun)(point)), (dense**2).sum(0), 1e-4, 1e-5)


@pytest.mark.slow
def test_the_gram_diagonal_of_a_network_takes_a_pass_for_each_output():
    def outputs(p):
        return logits(p, X, jnp.tanh)

    vector, unravel = ravel_pytree(NETWORK)
    expected = (jax.jacobian(lambda v: outputs(unravel(v)).ravel())(vector) ** 2).sum(0)
    found = jd.gram_diag(outputs, 3, method=AUTO)(KEY, NETWORK)
    np.testing.assert_allclose(flat(found), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["by units", "BCOO with repeats", "edges", "batch statistics"])
def test_grad_and_vmap(name, term_by_term):
    loss, params = (LOSSES | SPELLINGS)[name]
    vector, unravel = ravel_pytree(params)
    points, weights = jnp.stack([vector, 2 * vector]), normal(len(vector))

    def ours(v):
        return ravel_pytree(jd.hessian_diag(loss)(unravel(v)))[0] @ weights

    def dense(v):
        return jnp.diag(jax.hessian(lambda v: loss(unravel(v)))(v)) @ weights

    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(points) for f in (ours, dense))
    np.testing.assert_allclose(flat(found), flat(expected), 1e-3, 1e-4)


def with_effects(p, x, labels):
    effects = (
        p["b"]
        .at[labels]
        .get(
            out_sharding=jax.typeof(labels).sharding
            if any(jax.typeof(labels).sharding.spec)
            else None
        )
    )
    return smooth_network(p, x, labels) + jnp.mean(jnp.exp(effects * x[:, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["Auto", "Explicit", "shard_map"])
@pytest.mark.parametrize("is_read", [True, False])
@pytest.mark.exhaustive_cases("False-Auto")
def test_a_batch_that_is_split_over_devices(mode, is_read, request):
    if is_read:
        request.getfixturevalue("term_by_term")
    mesh, exact = (
        make_mesh("Explicit" if mode == "Explicit" else "Auto"),
        jd.hessian_diag(with_effects),
    )
    if mode == "shard_map":
        local, specs = (
            jd.hessian_diag(with_effects, axis_name="x"),
            (jax.P(), jax.P("x"), jax.P("x")),
        )
        exact = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=jax.P())
    data = jax.device_put((X, LABELS), jax.NamedSharding(mesh, jax.P("x")))
    weights = jax.device_put(NETWORK, jax.NamedSharding(mesh, jax.P()))
    with jax.set_mesh(mesh if mode == "Explicit" else None):
        found = jax.device_get(jax.jit(exact)(weights, *data))
        rows = jax.jit(jd.jacobian_diag(flow))(data[0])
    expected = np.diag(dense_hessian(lambda p: with_effects(p, X, LABELS), NETWORK))
    np.testing.assert_allclose(flat(found), expected, 1e-4, 1e-6)
    assert rows.sharding.is_equivalent_to(data[0].sharding, 2)
    np.testing.assert_allclose(rows, jax.vmap(lambda x: jnp.diag(jax.jacfwd(flow)(x)))(X), 1e-4)


@pytest.mark.slow
def test_a_penalty_on_a_large_graph_holds_a_few_numbers_for_each_edge():
    def penalty(w, i, j):
        return jnp.sum(jnp.cosh(w[i] - w[j]))

    edges = jax.ShapeDtypeStruct((10**7,), jnp.int32)
    nodes = jax.ShapeDtypeStruct((10**6,), jnp.float32)
    assert temporary_bytes(jd.hessian_diag(penalty), nodes, edges, edges) < 12 * 4 * 10**7


def mixed(p):
    fit = smooth_network(p)
    penalty = jnp.sum(jnp.diff(p["b"]) ** 2)
    spectrum = jnp.fft.fft(X @ p["a"], axis=0)
    return fit + penalty + jnp.sum(abs(spectrum) ** 4)


def test_explain_lists_each_term_with_its_line_its_cost_and_its_obstacle():
    first = inspect.getsourcelines(mixed)[1]
    hessian = jd.operators.hessian(mixed, NETWORK)
    exact, estimated = (" ".join(jd.explain(hessian, m).split()) for m in (None, 4))
    assert "a sum over 12 examples. Exact, in 8 passes" in exact
    assert "a sum over 12 examples. Sampled without bias, in 7 passes" in estimated
    for text in (exact, estimated):
        assert f"test_exact.py:{first + 2}: sparse in the parameters. Exact, in 1 pass" in text
        assert f"test_exact.py:{first + 4}: no route of its own for 35 entries" in text
        assert f"blocked by `fft` at test_exact.py:{first + 3}" in text


def test_explain_of_other_operators_takes_no_product():
    def product(v):
        jax.debug.callback(lambda _: pytest.fail("It took a product."), v)
        return jnp.fft.fft(v).real

    assert "takes 100 passes" in jd.explain(product, like=100)
    assert "Hutchinson" in jd.explain(product, 4, like=100)
    assert "takes 7 passes" in jd.explain(jd.operators.jacobian(flow, X))
    with pytest.raises(TypeError, match="`m`"):
        jd.explain(product, 0.5, like=100)
