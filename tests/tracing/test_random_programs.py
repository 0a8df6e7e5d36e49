"""Small random programs, against dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean_is, drawn, flat, seeded
from hypothesis import example, given
from hypothesis import strategies as st
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

WIDTH, BATCH = 3, 4
RNG = np.random.default_rng(0)
PARAMS = {"a": RNG.normal(size=(WIDTH, WIDTH)), "b": RNG.normal(size=WIDTH)}
PARAMS, X, Y = jax.tree.map(
    lambda x: jnp.asarray(0.7 * x), (PARAMS, *RNG.normal(size=(2, BATCH, WIDTH)))
)
LOSS = jd.losses.squared_error


def through_ref(f, p, h):
    ref = jax.new_ref(h)
    ref[...] += f(p, h)
    return ref[...]


def with_custom_jvp(f, p, h):
    twice = jax.custom_jvp(lambda x: 2 * x)
    twice.defjvp(lambda x, dx: (2 * x[0], 2 * dx[0]))
    return twice(f(p, h))


def with_custom_vjp(f, p, h):
    flipped = jax.custom_vjp(lambda x: x[..., ::-1])
    flipped.defvjp(lambda x: (x[..., ::-1], None), lambda _, g: (g[..., ::-1],))
    return flipped(f(p, h))


# Each acts on the last axis. The first three are linear in `h`.
LAYERS = {
    "product": lambda p, h: h @ p["a"],
    "scale": lambda p, h: h * p["b"][None],
    "gather": lambda p, h: h[:, np.array([2, 0, 0])],
    "tanh": lambda p, h: jnp.tanh(h + p["b"][None]),
    "softplus": lambda p, h: jax.nn.softplus(h),
}
WRAPPERS = {
    "plain": lambda f, p, h: f(p, h),
    "scan": lambda f, p, h: lax.scan(lambda h, _: (f(p, h), None), h, length=2)[0],
    "cond": lambda f, p, h: lax.cond(p["b"][0] < 9, f, lambda _, h: -h, p, h),
    "checkpoint": lambda f, p, h: jax.checkpoint(f)(p, h),
    "custom_jvp": with_custom_jvp,
    "custom_vjp": with_custom_vjp,
    "ref": through_ref,
}


def programs(layers):
    steps = st.tuples(st.sampled_from(list(WRAPPERS)), st.sampled_from(layers))
    return given(st.lists(steps, min_size=2, max_size=4))


def build(steps, wrappers=WRAPPERS):
    def model_fn(p, h):
        for wrapper, layer in steps:
            h = wrappers[wrapper](LAYERS[layer], p, h)
        return h

    return model_fn


@pytest.mark.slow
@seeded(3)
@programs(list(LAYERS))
@example([("scan", "product"), ("ref", "tanh"), ("custom_vjp", "scale"), ("cond", "softplus")])
@example([("plain", "product"), ("checkpoint", "tanh"), ("custom_jvp", "gather")])
def test_the_four_network_functions(steps):
    model_fn, (vector, unravel) = build(steps), ravel_pytree(PARAMS)

    # JAX cannot take every second derivative of a ref.
    plain = build(steps, WRAPPERS | {"ref": lambda f, p, h: h + f(p, h)})

    @jax.jit
    def dense(v):
        jacobian = jax.jacrev(lambda v: plain(unravel(v), X))(v)
        gradients = jnp.einsum("nk,nki->ni", 2 * (plain(unravel(v), X) - Y) / WIDTH, jacobian)
        hessian = jax.jacrev(jax.grad(lambda v: LOSS(plain(unravel(v), X), Y)))(v)
        return 2 * jnp.mean(jacobian**2, (0, 1)), jnp.mean(gradients**2, 0), jnp.diag(hessian)

    def samples(transform):
        sample = transform(model_fn, LOSS, 4)
        return lax.map(
            lambda k: ravel_pytree(sample(k, PARAMS, X, Y))[0], jax.random.split(KEY, 500)
        )

    ggn, fisher, hessian = dense(vector)
    np.testing.assert_allclose(
        flat(jd.exact_ggn_diag(model_fn, LOSS)(PARAMS, X, Y)), ggn, 1e-3, 1e-6
    )
    np.testing.assert_allclose(
        flat(jd.empirical_fisher_diag(model_fn, LOSS)(PARAMS, X, Y)), fisher, 1e-3, 1e-6
    )
    assert_mean_is(samples(jd.ggn_diag), ggn, atol=1e-4)
    assert_mean_is(samples(jd.model_hessian_diag), hessian, atol=1e-4)


@pytest.mark.slow
@seeded(3)
@programs(list(LAYERS)[:3])
@example([("scan", "product"), ("ref", "gather"), ("custom_vjp", "scale"), ("cond", "product")])
def test_the_adjoint(steps):
    def product(h):
        return build(steps)(PARAMS, h.reshape(BATCH, WIDTH)).ravel()

    matrix = np.asarray(jax.jit(lambda: lax.map(product, jnp.eye(12)))(), float).T
    # With two probes, XDiag deflates each by the other's image.
    probes = drawn(KEY, 2, 12)
    units = [y / np.linalg.norm(y) for y in probes[::-1] @ matrix.T]
    parts = [np.outer(q, q) @ matrix for q in units]
    naive = np.mean(
        [np.diag(a) + g * ((matrix - a) @ g) for a, g in zip(parts, probes, strict=True)], 0
    )
    found = jd.diag_estimate(product, KEY, 4, like=12, method=jd.XDiag())
    np.testing.assert_allclose(found, naive, atol=1e-4 * np.abs(matrix).max())
