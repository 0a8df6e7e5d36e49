"""The network diagonals, against dense Hessians and Jacobians."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import KEY, assert_mean_is, dense_hessian, flat, temporary_bytes
from jax.flatten_util import ravel_pytree
from small_models import BATCH, CASES, LABELS, MASK, TOKENS, VECTORS, Case

import jaxdiag as jd

every_case = pytest.mark.parametrize("name", CASES)
CROSS_ENTROPY = jd.losses.softmax_cross_entropy


def dense_ggn_diagonal(model_fn, loss, params, inputs, targets):
    vector, unravel = ravel_pytree(params)
    outputs = jax.jit(model_fn)(params, inputs)
    jacobian = jax.jit(jax.jacrev(lambda v: ravel_pytree(model_fn(unravel(v), inputs))[0]))(vector)
    curvature = dense_hessian(lambda z: loss(z, targets), outputs)
    return np.einsum("ki,kl,li->i", jacobian, curvature, jacobian)


@functools.cache
def ggn_of(name):
    return dense_ggn_diagonal(*CASES[name]())


def samples(transform, case, count):
    def sample(key):
        return ravel_pytree(transform(key, *case.data))[0]

    return jax.device_get(jax.lax.map(sample, jax.random.split(KEY, count)))


@pytest.mark.slow_after_first
@every_case
def test_exact_ggn(name):
    case = CASES[name]()
    found = jd.exact_ggn_diag(*case[:2], chunk_size=2 if name == "scanned" else None)(*case.data)
    np.testing.assert_allclose(flat(found), ggn_of(name), rtol=1e-3, atol=1e-6)


@pytest.mark.slow_after_first
@every_case
@pytest.mark.exhaustive_cases("equinox_cnn", "scanned", "tied_transformer")
def test_ggn_operator(name):
    found = jd.diag_exact(jd.operators.ggn(*CASES[name]()))
    np.testing.assert_allclose(flat(found), ggn_of(name), rtol=1e-3, atol=1e-6)


@pytest.mark.slow_after_first
@every_case
def test_sampled_ggn_is_unbiased_with_bounded_variance(name):
    case = CASES[name]()
    found = samples(jd.ggn_diag(*case[:2], 8), case, 1000)
    assert_mean_is(found, ggn_of(name), atol=1e-6)
    assert (found >= 0).all() and (
        found.std(0) <= 1.15 * (2 / 8) ** 0.5 * ggn_of(name) + 1e-6
    ).all()


@pytest.mark.slow_after_first
@every_case
@pytest.mark.exhaustive_cases("equinox_cnn", "scanned")
def test_empirical_fisher(name):
    model_fn, loss, params, *batch = case = CASES[name]()
    gradient = jax.jit(jax.grad(lambda p, x, y: loss(model_fn(p, x), y)))
    examples = [jax.tree.map(lambda a, i=i: a[i : i + 1], batch) for i in range(BATCH)]
    squares = [flat(gradient(params, *example)) ** 2 for example in examples]
    counted = BATCH - (name == "tied_transformer")
    found = jd.empirical_fisher_diag(model_fn, loss)(*case.data)
    np.testing.assert_allclose(flat(found), sum(squares) / counted, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
@every_case
@pytest.mark.exhaustive_cases("equinox_cnn", "scanned")
def test_model_hessian_is_unbiased_and_beats_hutchinson(name):
    model_fn, loss, params, inputs, targets = case = CASES[name]()
    hessian = dense_hessian(lambda p: loss(model_fn(p, inputs), targets), params)
    truth = np.diag(hessian)
    found = samples(jd.model_hessian_diag(model_fn, loss, 4), case, 3000)
    assert_mean_is(found, truth, atol=1e-5)
    # The test can tell the Hessian from its Gauss-Newton part, where they differ.
    stderr = np.linalg.norm(found.std(0)) / len(found) ** 0.5
    assert stderr < (1e-6 if name == "relu_cnn" else np.linalg.norm(truth - ggn_of(name)) / 10)
    # In these two the layers' outputs outnumber the weights, and probing them gains nothing.
    if name not in ("tied_transformer", "scanned"):
        assert np.sum(found.var(0)) < (np.sum(hessian**2) - np.sum(truth**2)) / 4


@pytest.mark.slow
def test_badly_fitted_examples_get_more_samples():
    def model_fn(p, x):
        return jnp.tanh(jnp.tanh(x @ p[0]) @ p[1]).sum(1)

    # With more hidden units than samples, which would otherwise cover the exact route.
    params = jnp.tile(VECTORS[:4], (1, 8)) / 2, jnp.tile(VECTORS[1:], (8, 1)) / 16
    loss = jd.losses.squared_error
    case = Case(model_fn, loss, params, VECTORS, model_fn(params, VECTORS).at[2].add(3.0))
    truth = np.diag(dense_hessian(lambda p: loss(model_fn(p, VECTORS), case.targets), params))
    even, shared = (samples(jd.model_hessian_diag(*case[:2], m), case, 500) for m in (8, 32))
    assert_mean_is(shared, truth)
    # That one example has 16 of the 20 visits, where an even share would be 4.
    np.testing.assert_allclose(even.var(0).sum() / shared.var(0).sum(), 16, rtol=0.25)


@pytest.mark.slow
def test_the_same_estimate_for_any_chunk_size():
    case = CASES["residual_mlp"]()
    found = [jd.model_hessian_diag(*case[:2], 2, chunk_size=c)(KEY, *case.data) for c in (2, 64)]
    np.testing.assert_allclose(*map(flat, found), rtol=1e-3, atol=1e-6)


def test_fisher_is_not_the_squared_mean_gradient():
    fisher = jd.empirical_fisher_diag(lambda w, x: x @ w, lambda z, _: z.mean())
    np.testing.assert_allclose(fisher(jnp.ones(2), np.array([[1.0, 2], [3, 4]]), None), [5, 10])


def test_dense_weights_take_no_per_example_gradient():
    params, x = (jnp.ones((300, 300)), jnp.ones((300, 3))), jnp.ones((64, 300))
    exact = jd.exact_ggn_diag(lambda p, x: jnp.tanh(x @ p[0]) @ p[1], CROSS_ENTROPY, chunk_size=999)
    assert temporary_bytes(exact, params, x, jnp.zeros(64, int)) < 64 * params[0].nbytes / 4


def test_memory_of_shared_weights_does_not_grow_with_the_batch():
    exact = jd.exact_ggn_diag(lambda w, x: (x @ w).mean(1)[:, :2], CROSS_ENTROPY)
    weights, x = jnp.ones((500, 500)), jnp.ones((512, 2, 500))
    small, large = (temporary_bytes(exact, weights, x[:n], jnp.zeros(n, int)) for n in (128, 512))
    assert large < 1.1 * small and large <= 2**27


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jd.ggn_diag, jd.model_hessian_diag])
def test_a_vocabulary_of_50_000(transform):
    data = jnp.zeros((4, 50_000)), VECTORS, LABELS
    curvature = transform(lambda w, x: x @ w, CROSS_ENTROPY, 2)
    assert temporary_bytes(curvature, KEY, *data) < 2**26
    # With uniform probabilities p, the loss's Hessian has the diagonal p (1 − p).
    found = curvature(KEY, *data).mean(1)
    np.testing.assert_allclose(found, np.mean(VECTORS**2, 0) / 50_000, rtol=0.02)
    own = transform(lambda w, x: x @ w, lambda z, y: CROSS_ENTROPY(z, y), 2)
    np.testing.assert_allclose(own(KEY, *data).mean(1), found, rtol=0.02)


@pytest.mark.slow
def test_mixed_precision_keeps_its_dtypes():
    def model_fn(p, x):
        return jnp.tanh(x.astype(p[0].dtype) @ p[0]).astype(jnp.float32) @ p[1]

    params = jnp.asarray(VECTORS[:4] / 2, jnp.bfloat16), jnp.asarray(VECTORS[1:, :3])
    curvature = jd.model_hessian_diag(model_fn, CROSS_ENTROPY, 6)
    found = curvature(KEY, params, VECTORS, LABELS)
    assert [leaf.dtype for leaf in found] == [jnp.bfloat16, jnp.float32]
    expected = curvature(KEY, optax.tree.cast(params, jnp.float32), VECTORS, LABELS)
    np.testing.assert_allclose(flat(found), flat(expected), atol=0.01)


def centered(h):
    return h - h.mean(0, keepdims=True)


INTERACTING = {
    "batch statistics": lambda p, x: centered(x @ p[0]),
    "behind a zero": lambda p, x: x @ p[0] + p[1] * centered(x @ p[0]),
    "in the gradient alone": lambda p, x: (
        (h := x @ p[0]) + (c := centered(h)) - jax.lax.stop_gradient(c)
    ),
    "dropout beside an unknown operation": lambda p, x: (
        jnp.fft.fft(x @ p[0]).real * jax.random.bernoulli(KEY, 0.5, (len(x), 3))
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", INTERACTING)
def test_interacting_examples_never_give_a_wrong_number(name):
    model_fn, data = INTERACTING[name], ((jnp.asarray(VECTORS[:4, :3]), 0.0), VECTORS, LABELS)
    assert np.isnan(flat(jax.jit(jd.exact_ggn_diag(model_fn, CROSS_ENTROPY))(*data))).all()
    if name == "batch statistics":
        with pytest.raises(ValueError, match=r"`model_fn`.*evaluation mode"):
            jd.model_hessian_diag(model_fn, CROSS_ENTROPY, 1)(KEY, *data)
        found = jd.ggn_diag(model_fn, CROSS_ENTROPY, 20_000)(KEY, *data)
        np.testing.assert_allclose(
            flat(found), dense_ggn_diagonal(model_fn, CROSS_ENTROPY, *data), 0.04
        )


def test_an_nnx_model_in_training_mode():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(4, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs))
    graph, params, rest = nnx.split(model, nnx.Param, ...)

    def model_fn(p, x):
        return nnx.merge(graph, p, rest, copy=True)(x)

    case = Case(model_fn, CROSS_ENTROPY, params, VECTORS, LABELS)
    with jax.numpy_rank_promotion("allow"):
        found = jd.ggn_diag(*case[:2], 20_000)(KEY, *case.data)
        np.testing.assert_allclose(flat(found), dense_ggn_diagonal(*case), rtol=0.04, atol=1e-6)


def linear(w, x):
    return x @ w


@pytest.mark.filterwarnings("ignore:The result is NaN")
def test_losses_that_are_not_convex_or_couple_examples():
    data = jnp.ones(4), VECTORS, None

    def wavy(z, _):
        return jnp.cos(z).mean()

    for loss in (wavy, lambda z, _: z.mean() ** 2):
        assert np.isnan(jd.ggn_diag(linear, loss, 2)(KEY, *data)).all()
    truth = np.diag(dense_hessian(lambda w: wavy(VECTORS @ w, None), data[0]))
    np.testing.assert_allclose(jd.model_hessian_diag(linear, wavy, 1)(KEY, *data), truth, 1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("transform", [jd.exact_ggn_diag, jd.empirical_fisher_diag])
def test_a_data_set_in_batches_is_one_batch(transform, capsys):
    curvature = transform(lambda w, tokens: w[tokens], CROSS_ENTROPY)
    weights, whole = jnp.asarray(VECTORS), (TOKENS, (TOKENS % 4, MASK))
    batches = [jax.tree.map(lambda a, s=s: a[s], whole) for s in np.s_[:2, 2:3, 3:]]
    found = jd.average_over_batches(curvature, weights, batches, progress=True)
    np.testing.assert_allclose(found, curvature(weights, *whole), rtol=1e-4)
    assert "3/3" in capsys.readouterr().err


def test_each_batch_gets_its_own_key():
    def noise(key, params, inputs, targets):
        return jax.random.normal(key, params.shape)

    batches = iter([(np.ones(3), None)] * 100)
    assert 0.08 < jd.average_over_batches(noise, jnp.ones(999), batches, key=KEY).std() < 0.12


@pytest.mark.slow_after_first
@pytest.mark.parametrize("transform", [jd.ggn_diag, jd.model_hessian_diag])
def test_as_an_optimizers_curvature(transform):
    model_fn, loss, params, x, y = CASES["residual_mlp"]()
    optimizer, curvature = jd.optim.sophia(0.03, key=0), transform(model_fn, loss, 1)

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(lambda p: loss(model_fn(p, x), y))(params)
        source = {"curvature_fn": lambda key, p: curvature(key, p, x, y)}
        updates, state = optimizer.update(grads, state, params, **source)
        return (optax.apply_updates(params, updates), state), value

    (_, state), values = jax.lax.scan(step, (params, optimizer.init(params)), length=40)
    assert values[-1] < values[0] / 4 and optax.tree.get(state, "num_samples") == 4


@pytest.mark.slow
def test_sophia_keeps_the_curvature_of_a_model_with_dropout():
    mask = jax.random.bernoulli(KEY, 0.5, VECTORS.shape)

    def model_fn(w, x):
        return x * w[None] * jax.random.bernoulli(KEY, 0.5, x.shape)

    curvature = jd.ggn_diag(model_fn, jd.losses.squared_error, 4, per_example=True)
    optimizer, w = jd.optim.sophia(0.1, key=0, b2=0.5), jnp.ones(4)

    @jax.jit
    def step(state):
        source = {"curvature_fn": lambda key, w: curvature(key, w, VECTORS, VECTORS)}
        return optimizer.update(w, state, w, **source)[1]

    state = step(optimizer.init(w))
    assert optax.tree.get(state, "num_samples") == 1
    expected = np.mean((VECTORS * mask) ** 2, 0) / 4
    np.testing.assert_allclose(optax.tree.get(state, "average"), expected, 1e-5)


def exact(model_fn=linear, loss=jd.losses.squared_error, inputs=VECTORS, targets=VECTORS[:, 0]):
    return jd.exact_ggn_diag(model_fn, loss)(jnp.ones(4), inputs, targets)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact(targets=VECTORS[:, :1]), "`targets` has shape.*nothing is broadcast"),
        (lambda: exact(loss=lambda z, y: z - y), "`loss` must return a real scalar"),
        (lambda: exact(loss="mse"), "`loss` must be a function"),
        (lambda: exact(lambda w, x: (x @ w).reshape(BATCH)[::-1]), "batch of one"),
        (lambda: exact(lambda w, x: (x * w[None]).T), "`model_fn` returned.*axis 0"),
        (lambda: exact(inputs=(VECTORS, VECTORS[1:])), "`inputs` does not fit one batch"),
        (lambda: jd.ggn_diag(linear, CROSS_ENTROPY, 1)(1.0, VECTORS, LABELS), "`key`.*first"),
        (lambda: jd.average_over_batches(linear, 1.0, []), "`batches` is empty"),
        (lambda: jd.average_over_batches(jd.ggn_diag(linear, CROSS_ENTROPY, 1), 1.0, []), "`key`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
