"""Matrices and independent references shared by the tests."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import HealthCheck, Phase, settings
from jax.flatten_util import ravel_pytree

from jaxdiag._sampling import probes

KEY = jax.random.key(0)
# The flags that announce JAX's next defaults.
UPGRADES = ["jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"]


def random_matrix(n, seed=0, dtype=np.float32):
    """Not symmetric, with a diagonal as heavy as the rest."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) + np.diag(np.sqrt(n) * rng.uniform(0.5, 1.5, n))
    if np.issubdtype(dtype, np.complexfloating):
        matrix = matrix + 1j * rng.normal(size=(n, n))
    return matrix.astype(dtype)


def offdiag_norm(matrix):
    return np.linalg.norm(matrix - np.diag(np.diag(matrix)))


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def on_tree(matrix, like):
    """`matrix` as a function on pytrees shaped like `like`."""
    unravel = ravel_pytree(like)[1]
    return lambda tree: unravel(jnp.asarray(matrix) @ ravel_pytree(tree)[0])


def dense_hessian(fun, params):
    vector, unravel = ravel_pytree(params)
    return np.asarray(jax.jit(jax.jacrev(jax.grad(lambda v: fun(unravel(v)))))(vector))


def optimized(fn):
    """`jax.jit` for what runs longer than it compiles, with optimizations on."""
    options = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": False}
    return jax.jit(fn, compiler_options=options)


def over_keys(fn, count):
    compile = optimized if count >= 600 else jax.jit
    return jax.device_get(compile(jax.vmap(fn))(jax.random.split(KEY, count)))


def assert_mean_is(samples, expected, sigmas=4.5, atol=1e-5):
    """The mean over axis 0 is `expected`, to within its own standard error."""
    samples = np.asarray(samples).astype(np.result_type(samples.dtype, np.float64))
    stderr = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), sigmas * stderr + atol)


def counting(matrix):
    """A product with `matrix`, and a list that gains an item each time one is computed."""
    calls = []

    def product(v):
        jax.debug.callback(lambda _: calls.append(None), v)
        return jnp.asarray(matrix) @ v

    return product, calls


@contextlib.contextmanager
def compilations():
    """A list that gains an item each time XLA compiles."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def upgraded(flags):
    flags = [flag for flag in flags if flag in jax.config.values]
    for flag in flags:
        jax.config.update(flag, True)
    try:
        yield
    finally:
        for flag in flags:
            jax.config.update(flag, False)


def temporary_bytes(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes


def convolution_layouts(fn, *args):
    lines = jax.jit(fn).lower(*args).as_text().splitlines()
    found = [line for line in lines if "stablehlo.convolution" in line]
    return {line.split("dim_numbers = ")[1].split(", window")[0] for line in found}


CHANNELS_LAST = {"[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"}


def with_spectrum(values, seed=0, symmetric=True, dtype=np.float32):
    rng = np.random.default_rng(seed)
    shape = (2, len(values), len(values))
    draws = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        draws = draws + 1j * rng.normal(size=shape)
    left = np.linalg.qr(draws[0])[0]
    right = left if symmetric else np.linalg.qr(draws.sum(0))[0]
    return (left * values @ right.conj().T).astype(dtype)


def error_norms(diagonals, matrix):
    return np.linalg.norm(np.asarray(diagonals) - np.diag(matrix), axis=-1)


def drawn(key, m, n, kind="rademacher"):
    """The probes that `key` stands for."""
    like = jax.ShapeDtypeStruct((n,), jnp.float32)
    draw = jax.vmap(lambda i: probes.draw(kind, probes.stream(key, i), like))
    return np.asarray(draw(jnp.arange(m)), float)


def hutchinson_samples(matrix, key, m, kind="rademacher"):
    g = drawn(key, m, len(matrix), kind)
    return g * (g @ matrix.T)


def assert_summarizes(estimate, samples, rtol=1e-4):
    """`estimate` is the mean of `samples`, with their standard error."""
    stderr = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_allclose(estimate.diag, samples.mean(0), rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(estimate.stderr, stderr, rtol=rtol)
    np.testing.assert_allclose(estimate.error, np.linalg.norm(stderr), rtol=rtol)
    assert estimate.num_matvecs == len(samples) and estimate.converged


def collectives(compiled):
    """The compiled program's exchanges between devices, as (kind, result type)."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    return [(kind, re.sub(r"\{[\d,]*\}", "", result)) for result, kind in found]


def make_mesh(axis_type, shape=(4,), names=("x",)):
    devices = np.reshape(jax.devices()[: np.prod(shape)], shape)
    types = (getattr(jax.sharding.AxisType, axis_type),) * len(shape)
    return jax.sharding.Mesh(devices, names, axis_types=types)


def seeded(count):
    phases = [Phase.explicit, Phase.generate]
    return settings(
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=count,
        phases=phases,
        suppress_health_check=list(HealthCheck),
    )
