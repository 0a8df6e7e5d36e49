"""The shortcuts behind per-example gradients, against dense Jacobians and Hessians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean_is, collectives, dense_hessian, flat, make_mesh, over_keys
from jax import lax
from jax.flatten_util import ravel_pytree
from small_models import CASES

import jaxdiag as jd
from jaxdiag._curvature.examples import models
from jaxdiag._tracing.program import trace

RNG = np.random.default_rng(0)
LOSS = jd.losses.softmax_cross_entropy


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape) / shape[-1] ** 0.5)


def squared_jacobian(model_fn, params, inputs):
    vector, unravel = ravel_pytree(params)
    return (
        np.asarray(
            jax.jit(jax.jacrev(lambda v: ravel_pytree(model_fn(unravel(v), inputs))[0]))(vector)
        )
        ** 2
    )


def convolve(kernel, x, **options):
    options = {"window_strides": (1, 1), "padding": "SAME"} | options
    return jnp.tanh(lax.conv_general_dilated(x, kernel, **options))


def pool(x):
    return lax.reduce_window(x, -jnp.inf, lax.max, (1, 1, 3, 2), (1, 1, 2, 1), "SAME")


def stack(layer, params, x):
    return lax.scan(lambda h, own: (layer(own, h), None), x, params)[0]


def residual(p, h):
    return h + jnp.tanh(h @ p[0] + p[1][None]) @ p[2]


IMAGES, TOKENS = normal(3, 2, 5, 6), np.array([[1, 1, 7], [0, 8, 0], [2, 3, -1]])
LAYERS = normal(3, 4, 6), normal(3, 6), normal(3, 6, 4)
MODELS = {
    "strided": (
        lambda k, x: pool(convolve(k, x, window_strides=(2, 1), rhs_dilation=(1, 2))),
        normal(2, 2, 3, 2),
        IMAGES,
    ),
    "cropped": (
        lambda k, x: convolve(k, x, padding=((-1, 0), (2, -3))),
        normal(1, 2, 2, 2),
        IMAGES,
    ),
    "grouped": (
        lambda k, x: convolve(k, x, feature_group_count=2)[..., 0],
        normal(2, 1, 2, 2),
        IMAGES,
    ),
    "tied maxima": (lambda k, x: pool(jnp.ones_like(x) * k[None]), jnp.ones((2, 5, 6)), IMAGES),
    "repeated tokens": (lambda e, t: jnp.tanh(e[t].cumsum(1)), normal(9, 2), TOKENS),
    "clipped tokens": (
        lambda e, t: jnp.take(e, 4 * t, 0, mode="clip").prod(1),
        normal(9, 2),
        TOKENS,
    ),
    "scan": (lambda p, x: stack(residual, p, x), LAYERS, normal(3, 4)),
    "nested scans": (
        lambda w, x: stack(lambda w, h: stack(lambda w, h: jnp.sin(h @ w), w, h), w, x),
        normal(2, 3, 4, 4),
        normal(3, 4),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", MODELS)
def test_squares_by_weight_and_by_output(name):
    model_fn, params, inputs = MODELS[name]
    squares, outputs = squared_jacobian(model_fn, params, inputs), model_fn(params, inputs)
    found = jd.exact_ggn_diag(model_fn, jd.losses.squared_error)(params, inputs, outputs)
    np.testing.assert_allclose(flat(found), 2 * squares.mean(0), 1e-3, 1e-7)
    variances = jax.tree.map(jnp.abs, params)
    found = jd.output_variance(model_fn)(params, inputs, variances)
    np.testing.assert_allclose(
        found, (squares @ flat(variances)).reshape(outputs.shape), 1e-3, 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.exhaustive_cases("equinox_cnn", "relu_cnn")
def test_the_tangent_kernel_of_every_architecture(name):
    model_fn, _, params, inputs, _ = CASES[name]()
    found = jd.output_variance(model_fn, chunk_size=3)(params, inputs, 1.0)
    np.testing.assert_allclose(flat(found), squared_jacobian(model_fn, params, inputs).sum(1), 1e-3)


def test_bad_variances():
    model_fn, params, inputs = MODELS["scan"]
    with pytest.raises(ValueError, match="`variances` does not fit the parameters"):
        jd.output_variance(model_fn)(params, inputs, params[1:])
    with pytest.raises(ValueError, match="`variances` has an entry that is negative"):
        jd.output_variance(model_fn)(params, inputs, params)


@pytest.mark.slow
def test_squaring_each_example_is_unbiased_with_less_error():
    model_fn, data = MODELS["scan"][0], (LAYERS, normal(32, 4), np.arange(32) % 4)
    exact = flat(jd.exact_ggn_diag(model_fn, LOSS)(*data))
    each, whole = (
        over_keys(
            lambda k, on=on: ravel_pytree(jd.ggn_diag(model_fn, LOSS, 1, per_example=on)(k, *data))[
                0
            ],
            300,
        )
        for on in (True, False)
    )
    assert_mean_is(each, exact)
    assert np.linalg.norm(each - exact) < np.linalg.norm(whole - exact) / 3


def recurrent(p, x):
    return lax.scan(lambda h, _: (jnp.tanh(h @ p[0][0] @ p[2][0]), h), x, length=3, reverse=True)[
        1
    ].sum(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "checkpoint", "twice", "recurrent"])
@pytest.mark.exhaustive_cases("twice", "checkpoint")
def test_a_scan_is_as_accurate_as_its_layers_unrolled(name):
    def unrolled(p, x):
        for i in range(6 if name == "twice" else 3):
            x = residual(
                jax.tree.map(lambda leaf, i=i: leaf[i % 3], p) if name == "twice" else p[i], x
            )
        return x

    layer = jax.checkpoint(residual) if name == "checkpoint" else residual
    scanned = {
        "twice": lambda p, x: stack(layer, p, stack(layer, p, x)),
        "recurrent": recurrent,
    }.get(name, lambda p, x: stack(layer, p, x))
    x, y = 3 * normal(4, 4), np.arange(4)

    def errors(model_fn, params):
        estimate = jd.model_hessian_diag(model_fn, LOSS, 4)
        found = over_keys(lambda key: ravel_pytree(estimate(key, params, x, y))[0], 500)
        expected = np.diag(dense_hessian(lambda p: LOSS(model_fn(p, x), y), params))
        assert_mean_is(found, expected)
        return np.linalg.norm(found - expected)

    error = errors(scanned, LAYERS)
    if name in ("plain", "checkpoint"):
        assert error < 1.1 * errors(unrolled, list(zip(*LAYERS, strict=True)))


def test_a_scans_program_does_not_grow_with_its_depth():
    def lines(depth):
        params = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape[1:])), LAYERS)
        estimate = jd.model_hessian_diag(MODELS["scan"][0], LOSS, 4, chunk_size=8)
        return len(
            jax.jit(estimate).lower(KEY, params, normal(4, 4), np.arange(4)).as_text().splitlines()
        )

    assert lines(30) < 1.1 * lines(3)


def is_proven(model_fn, params, inputs):
    return models.unbatch(trace(model_fn, params, inputs), params, inputs) is not None


def test_plain_models_are_proven_separate():
    assert all(is_proven(*model) for model in MODELS.values())


centered = jax.custom_jvp(lambda x: x)
centered.defjvp(lambda x, t: (x[0], t[0] - t[0].mean(0, keepdims=True)))


@pytest.mark.parametrize(
    "mix",
    [
        lambda x: x - x.mean(0, keepdims=True),
        lambda x: x.cumsum(0),
        lambda x: x[::-1],
        lambda x: jnp.roll(x, 1, 0),
        lambda x: jnp.sort(x, 0),
        lambda x: jnp.tanh(x).reshape(2, 8).T.reshape(4, 4),
        lambda x: x @ x.T @ x,
        lambda x: x[x[:, 0].argmax(keepdims=True) * jnp.ones(len(x), int)],
        lambda x: x[(x[:, 0] > 0).astype(int)],
        lambda x: lax.pad(x, 0.0, [(1, -1, 0), (0, 0, 0)]),
        lambda x: lax.reduce_window(x, 0.0, lax.add, (2, 1), (1, 1), "SAME"),
        lambda x: lax.scan(lambda c, row: (c + row, c), jnp.zeros(4), x)[1],
        lambda x: x + x.T if len(x) == 4 else x,
        centered,
    ],
)
def test_no_mixing_is_proven_separate(mix):
    assert not is_proven(lambda w, x: mix(x @ w), normal(4, 4), normal(4, 4))


def masks_in_a_scan(x):
    def layer(h, key):
        return jnp.tanh(h) * jax.random.bernoulli(key, 0.5, h.shape), None

    return lax.scan(jax.checkpoint(layer), x, jax.random.split(KEY))[0]


# Each depends on the batch or on an example's place in it, and yet keeps the examples apart.
APART = {
    "size": lambda x: x / len(x),
    "size in a constant": lambda x: x * np.full((1, 4), len(x)),
    "branch on the size": lambda x: 2 * x if len(x) > 1 else x,
    "fixed size": lambda x: x.reshape(4, 2, 2).sum(1),
    # Each row of the result is the batch times its own column of the weights.
    "transposed": lambda x: x.T,
    "positions": lambda x: x * jnp.arange(len(x))[:, None],
    "dropout": lambda x: x * jax.random.bernoulli(KEY, 0.5, x.shape),
    "dropout in a scan": masks_in_a_scan,
    "time first": lambda x: lax.scan(lambda c, row: (c * row, c), x[:, 0], x.T)[1].T,
    "tokens merged": lambda x: jnp.sort(x.reshape(8, 2), 1).reshape(4, 4),
    "scatter": lambda x: jax.vmap(lambda row, i: row.at[i].add(row[0] ** 2))(
        x.at[:, 1].set(0), np.arange(4)
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", APART)
def test_examples_that_stay_apart_are_proven_so(name):
    def model_fn(w, x):
        return APART[name](x @ w)

    w, x = normal(4, 4), normal(4, 4)
    assert is_proven(model_fn, w, x)
    found = jd.exact_ggn_diag(model_fn, jd.losses.squared_error)(w, x, model_fn(w, x))
    np.testing.assert_allclose(
        flat(found), 2 * squared_jacobian(model_fn, w, x).mean(0), 1e-3, 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.parametrize("name", ["exact", "own loss", "fisher", "sampled", "hessian", "variance"])
@pytest.mark.exhaustive_cases("own loss-Auto", "hessian-Auto", "sampled-Explicit", "fisher-Auto")
def test_a_sharded_batch_stays_sharded(axis_type, name):
    def model_fn(p, x):
        return jnp.tanh(x @ p[0] + p[1][None]) @ p[2]

    options = {"chunk_size": 2}
    fn = {
        "exact": jd.exact_ggn_diag(model_fn, LOSS, **options),
        "own loss": jd.exact_ggn_diag(model_fn, lambda z, _: jnp.cosh(z).mean(), **options),
        "fisher": jd.empirical_fisher_diag(model_fn, LOSS, **options),
        "sampled": lambda *x: jd.ggn_diag(model_fn, LOSS, 2, per_example=True, **options)(KEY, *x),
        "hessian": lambda *x: jd.model_hessian_diag(model_fn, LOSS, 2, **options)(KEY, *x),
        "variance": lambda p, x, _: jd.output_variance(model_fn, **options)(p, x, 1.0),
    }[name]
    mesh, data = (
        make_mesh(axis_type),
        (tuple(leaf[0] for leaf in LAYERS), normal(24, 4), np.arange(24) % 4),
    )
    placed = [
        jax.device_put(x, jax.NamedSharding(mesh, jax.P(*axes)))
        for x, axes in zip(data, ("", "x", "x"), strict=True)
    ]
    with jax.set_mesh(mesh if axis_type == "Explicit" else None):
        compiled = jax.jit(fn).lower(*placed).compile()
        found = jax.device_get((compiled(*placed), fn(*placed)))
    np.testing.assert_allclose(flat(found), flat([jax.jit(fn)(*data)] * 2), 1e-3, 1e-6)
    exchanges = collectives(compiled)
    assert {kind for kind, _ in exchanges} <= {"all-reduce"}
    # The diagonal is summed once, outside every loop. The other sums are of scalars.
    outside = compiled.as_text().split("\nENTRY")[1].count(" all-reduce(")
    sums = sum("[6]" in result for _, result in exchanges)
    assert outside == len(exchanges) and sums == (name != "variance")
