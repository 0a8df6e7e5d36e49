"""The curvature transforms, against `jax.hessian` and `jax.jacobian`."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean_is, dense_hessian, flat, over_keys, random_matrix
from jax.experimental.ode import odeint

import jaxdiag as jd

W = random_matrix(4) / 4
X = jnp.linspace(-1, 1, 4)


def layer(x):
    return jnp.tanh(W @ x)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, ct: (ct * jnp.cos(x),))


@jax.custom_vjp
def plain_custom_vjp(x):
    return jnp.sin(x)


plain_custom_vjp.defvjp(lambda x: (jnp.sin(x), x), lambda x, ct: (ct * jnp.cos(x),))

MAPS = {
    "plain": layer,
    "custom_vjp": lambda x: plain_custom_vjp(W @ x),
    "recursive custom_vjp": lambda x: reverse_only(W @ x),
    "custom_vjp in scan": lambda x: jax.lax.scan(
        lambda x, _: (reverse_only(W @ x), None), x, length=2
    )[0],
    "odeint": lambda x: odeint(lambda y, t: layer(y), x, jnp.array([0.0, 1.0]))[-1],
    "scan": lambda x: jax.lax.scan(lambda x, _: (layer(x), None), x, length=3)[0],
    "remat": lambda x: jax.checkpoint(layer)(jax.checkpoint(layer)(x)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", MAPS)
def test_hessian_of_any_twice_differentiable_loss(kind):
    def loss(x):
        return jnp.sum(MAPS[kind](x) ** 2)

    expected = jd.diag_estimate(dense_hessian(loss, X), KEY, 3)
    np.testing.assert_allclose(jd.hessian_diag(loss, 3)(KEY, X), expected, atol=2e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["plain", "recursive custom_vjp", "odeint"])
@pytest.mark.exhaustive_cases("odeint")
def test_jacobians(kind):
    dense = np.asarray(jax.jacobian(MAPS[kind])(X))
    operator = jd.operators.jacobian(MAPS[kind], X)
    np.testing.assert_allclose(operator(X), dense @ X, atol=2e-4)
    estimates = over_keys(lambda key: jd.jacobian_diag(MAPS[kind], 2)(key, X), 1000)
    assert_mean_is(estimates, np.diag(dense))


def test_gram_diagonal_of_a_tall_jacobian():
    matrix = np.array([[1.0, 2], [3, 4], [5, 6]], np.float32)
    estimates = over_keys(lambda key: jd.gram_diag(lambda x: matrix @ x, 4)(key, X[:2]), 8000)
    assert_mean_is(estimates, [35, 56])
    assert (estimates >= 0).all()
    assert (estimates.std(0) / [35, 56] < (2 / 4) ** 0.5).all()
    method = jd.Hutchinson("gaussian", normalize=True)
    np.testing.assert_allclose(
        jd.gram_diag(lambda x: matrix @ x, 4, method=method)(KEY, X[:2]),
        jd.diag_estimate(matrix.T @ matrix, KEY, 4, method=method),
        rtol=1e-4,
    )


def test_estimate_is_unbiased_for_jax_hessian():
    def loss(x):
        return layer(x).prod()

    estimates = over_keys(lambda key: jd.hessian_diag(loss, 4)(key, X), 8000)
    assert_mean_is(estimates, np.diag(jax.hessian(loss)(X)))


def separable(a, b, *, scale=1.0, key=None):
    """A docstring."""
    return scale * (jnp.sum(a**3) + jnp.sum(b["w"] ** 4)), {"key": key}


class Conventions(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_argnums_aux_and_keywords(self):
        fn = self.variant(
            jd.value_grad_and_hessian_diag(separable, 2, argnums=(1, 0), has_aux=True)
        )
        (value, aux), grad, diagonal = fn(KEY, X, {"w": X}, scale=2.0, key=7)
        expected = jax.value_and_grad(separable, (1, 0), True)(X, {"w": X}, scale=2.0, key=7)
        chex.assert_trees_all_close(((value, aux), grad), expected, rtol=1e-5)
        chex.assert_trees_all_close(diagonal, ({"w": 24 * X**2}, 12 * X), rtol=1e-5)


@pytest.mark.parametrize("transform", [jd.hessian_diag, jd.jacobian_diag, jd.gram_diag])
def test_name_aux_and_negative_argnums(transform):
    def square(_, x, key):
        """A docstring."""
        return x**2, key

    fn = transform(square, 1, argnums=-1, has_aux=True)
    assert (fn.__name__, fn.__doc__) == ("square", "A docstring.")
    expected = {jd.hessian_diag: 2, jd.jacobian_diag: 6, jd.gram_diag: 36}[transform]
    assert fn(KEY, "static", 3.0, key=5) == (expected, 5)


def test_static_argnums_of_jit_count_the_key():
    fn = jax.jit(jd.hessian_diag(lambda x, power: x**power, 1), static_argnums=2)
    assert fn(KEY, 2.0, 3) == 12


def test_one_forward_pass_serves_value_gradient_and_diagonal():
    calls = []

    def loss(x):
        jax.debug.callback(lambda: calls.append(None))
        return layer(x).sum()

    jax.block_until_ready(jax.jit(jd.value_grad_and_hessian_diag(loss, 8, chunk_size=1))(KEY, X))
    jax.effects_barrier()
    assert len(calls) == 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["plain", "recursive custom_vjp"])
def test_diagonal_as_a_regularizer(kind):
    def loss(x):
        return jnp.sum(MAPS[kind](x) ** 2)

    def penalty(x):
        return jnp.sum(jd.hessian_diag(loss, 3)(KEY, x) ** 2)

    def dense_penalty(x):
        return jnp.sum(jd.diag_estimate(jax.jacrev(jax.grad(loss))(x), KEY, 3) ** 2)

    points = jnp.stack([X, 2 * X])
    gradients = [jax.jit(jax.vmap(jax.grad(fn)))(points) for fn in (penalty, dense_penalty)]
    chex.assert_trees_all_close(*gradients, atol=1e-4)


@pytest.mark.slow
def test_dropout_and_batch_statistics():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.BatchNorm(use_running_average=False)(nn.Dense(3)(x))
            return nn.Dropout(0.3, deterministic=False)(jnp.tanh(x))

    def loss(params, key):
        y, stats = Model().apply(
            {**variables, "params": params}, W, rngs=key, mutable="batch_stats"
        )
        return jnp.mean((y - 1) ** 2), stats

    dropout_key = jax.random.key(5)
    with jax.numpy_rank_promotion("allow"):
        variables = Model().init(KEY, W)
        params = variables["params"]
        diagonal, stats = jd.hessian_diag(loss, 4096, has_aux=True)(KEY, params, key=dropout_key)
        dense = dense_hessian(lambda p: loss(p, dropout_key)[0], params)
        chex.assert_trees_all_close(stats, loss(params, dropout_key)[1], atol=1e-6)
    stderr = np.linalg.norm(dense - np.diag(np.diag(dense)), axis=1) / 64
    np.testing.assert_array_less(np.abs(flat(diagonal) - np.diag(dense)), 4.5 * stderr + 1e-5)


def test_python_control_flow_outside_jit():
    assert jd.hessian_diag(lambda x: x**3 if x > 0 else x**2, 1)(KEY, jnp.array(-1.0)) == 2


def test_unused_and_mixed_precision_leaves():
    params = {"low": jnp.ones(2, jnp.bfloat16), "high": jnp.ones(2), "unused": jnp.ones(2)}
    diagonal = jd.hessian_diag(lambda p: jnp.sum(p["low"] ** 2 + 2 * p["high"] ** 2), 2)(
        KEY, params
    )
    expected = {"low": 2 * params["low"], "high": 4 * params["high"], "unused": jnp.zeros(2)}
    chex.assert_trees_all_equal(diagonal, expected, strict=True)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jd.hessian_diag(layer, 1)(KEY, X), TypeError, "real scalar.*sum or a mean"),
        (lambda: jd.hessian_diag(lambda x: (x, x), 1)(KEY, 1.0), TypeError, "has_aux=True"),
        (lambda: jd.hessian_diag(jnp.sum, 1, has_aux=True)(KEY, X), TypeError, "Return a pair"),
        (lambda: jd.hessian_diag(jnp.sum, 1)(KEY, jnp.arange(2)), TypeError, "Cast integers"),
        (lambda: jd.hessian_diag(jnp.abs, 1)(KEY, 1j), TypeError, "split complex"),
        (lambda: jd.hessian_diag(jnp.sum, 1)(X), TypeError, "`key` must be.*its first argument"),
        (lambda: jd.hessian_diag(jnp.sum, 0), ValueError, "`m` is 0"),
        (lambda: jd.hessian_diag(1.0, 1), TypeError, "`fun` must be a function"),
        (lambda: jd.hessian_diag(jnp.sum, 1, argnums=1)(KEY, X), ValueError, "`argnums` is 1"),
        (lambda: jd.hessian_diag(jnp.sum, 1, axis_name="a")(KEY, X), ValueError, "`axis_name`"),
        (lambda: jd.jacobian_diag(jnp.sum, 1)(KEY, X), ValueError, "not square.*gram_diag"),
        (lambda: jd.gram_diag(lambda x: 1j * x, 1)(KEY, X), TypeError, "complex"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
