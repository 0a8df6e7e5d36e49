"""Reading a loss must grow no faster than its gradient: in chunks, examples, leaves and terms."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, temporary_bytes
from jax import lax

import jaxdiag as jd
from jaxdiag._tracing import jaxprs

AUTO = jd.Auto()
spec = lambda *shape: jax.ShapeDtypeStruct(shape, jnp.float32)  # noqa: E731


def summed_features(w, chunks, frequencies):
    def add(total, x):
        return total + jax.nn.softplus(jnp.cos(x @ frequencies) @ w).sum(), None

    return lax.scan(jax.checkpoint(add), 0.0, chunks)[0]


def mapped_features(w, chunks, frequencies):
    chunk_loss = jax.checkpoint(lambda x: jnp.exp(jnp.cos(x @ frequencies) @ w).mean())
    return lax.map(chunk_loss, chunks).mean()


def recurrent_features(w, steps, frequencies):
    def advance(h, x):
        return h / 2 + jnp.cos(x @ frequencies) @ w, None

    return jnp.sum(lax.scan(jax.checkpoint(advance), jnp.zeros(steps.shape[1]), steps)[0] ** 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("loss", [summed_features, mapped_features])
def test_memory_does_not_grow_with_the_chunks(loss):
    estimate = jd.hessian_diag(loss, 8, method=AUTO)
    few, many = (
        temporary_bytes(estimate, KEY, spec(2000), spec(count, 1000, 4), spec(4, 2000))
        for count in (10, 1000)
    )
    assert many < 1.1 * few + 2**16 and many < 2**26


@pytest.mark.slow
def test_a_recurrences_features_are_not_stored_for_the_whole_batch():
    estimate = jd.hessian_diag(recurrent_features, 8, method=AUTO)
    held = temporary_bytes(estimate, KEY, spec(2000), spec(100, 10_000, 4), spec(4, 2000))
    assert held < 4 * 100 * 10_000 * 2000 / 20


def scalar_leaves(k):
    x = np.ones((50, k), np.float32)
    return lambda p: jax.nn.softplus(sum(x[:, i] * p[i] for i in range(k))).sum(), [0.1] * k


def entries_of_a_vector(k):
    return scalar_leaves(k)[0], jnp.zeros(k)


def terms_with_leaves_of_their_own(k):
    return lambda p: sum(jnp.exp(w[np.array([0, 1, 1])]).sum() for w in p), [jnp.ones(9)] * k


def a_loss_at_every_step(k):
    def loss(w):
        h, total = jnp.ones((4, 3)), 0.0
        for _ in range(k):
            h = jnp.tanh(h @ w)
            total += jnp.sum(h**2)
        return total

    return loss, jnp.eye(3)


def work_of_tracing(loss, params):
    """The lines of jaxdiag that run, and the equations of the program that they make."""
    lines = 0

    def count(frame, event, _):
        nonlocal lines
        lines += 1
        return count if "jaxdiag" in frame.f_globals.get("__name__", "") else None

    estimate, previous = jd.hessian_diag(loss, 2, method=AUTO), sys.gettrace()
    sys.settrace(count)
    try:
        jaxpr = jax.make_jaxpr(estimate)(KEY, params)
    finally:
        sys.settrace(previous)
    return lines, sum(1 for eqn in jaxpr.eqns for _ in jaxprs.walk(eqn))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "size"),
    [
        (scalar_leaves, 70),
        (entries_of_a_vector, 70),
        (terms_with_leaves_of_their_own, 10),
        (a_loss_at_every_step, 6),
    ],
)
@pytest.mark.exhaustive_cases("entries_of_a_vector")
def test_tracing_is_linear_in_the_size_of_the_loss(problem, size):
    small, large = (np.array(work_of_tracing(*problem(k))) for k in (size, 4 * size))
    assert np.all(large < 4.6 * small)


@pytest.mark.slow
def test_a_large_table_is_summed_once_for_many_chunks():
    def model_fn(table, rows):
        return table[rows]

    table, rows = jnp.zeros((5000, 2)), np.arange(1000) * 7 % 300
    exact = jd.exact_ggn_diag(model_fn, jd.losses.squared_error, chunk_size=16)
    jaxpr = jax.make_jaxpr(exact)(table, rows, table[rows])
    loops = [e for eqn in jaxpr.eqns for e in jaxprs.walk(eqn) if e.primitive.name == "scan"]
    written = {var.aval.shape for loop in loops for e in jaxprs.walk(loop) for var in e.outvars}
    assert loops and table.shape not in written
    expected = np.bincount(rows, minlength=5000) / 1000
    np.testing.assert_allclose(exact(table, rows, table[rows])[:, 0], expected, 1e-5)
