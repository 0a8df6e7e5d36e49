"""Losses that are put together at random, against `jax.hessian`'s kind of dense matrix.

A term takes a leaf through a transform, a linear map, an activation and a head, in some unit. Set
`JAXDIAG_RANDOM_LOSSES` to a number of losses to search at length.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_losses import doubled, reversed_gradient, straight_through, weighted_exp
from helpers import KEY, flat, seeded
from hypothesis import example, given
from hypothesis import strategies as st
from jax import lax
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

RNG = np.random.default_rng(2)
N, P, K = 6, 260, 5
# The table has more rows than a `uint8` can count, and most of them are never read.
READ = np.array([0, 1, 2, 3, 255, 259])
PARAMS = {
    name: jnp.asarray(0.4 * RNG.normal(size=shape), jnp.float32)
    for name, shape in {"table": (P, 1), "w": (N, K), "other": (N, K), "mix": (K, K)}.items()
}
X, Y = (jnp.asarray(0.5 * RNG.normal(size=shape), jnp.float32) for shape in ((N, N), (N, K)))
C = X + 1j * X.T
I, J = RNG.integers(N, size=(2, 14))  # noqa: E741
VALUES = jnp.asarray(0.5 * RNG.normal(size=14), jnp.float32)
SPARSE = sparse.BCOO((VALUES, jnp.stack([I, J], 1)), shape=(N, N))
TOKENS = READ[RNG.integers(5, size=(N, 3))].astype(np.uint8)

# Each takes the parameters and an N × K array, and returns such an array.
TRANSFORMS = {
    "none": lambda p, w: w,
    "exp": lambda p, w: jnp.exp(w),
    "reversed": lambda p, w: reversed_gradient(w),
    "rounded": lambda p, w: straight_through(4 * w) * w / 4,
    "teacher": lambda p, w: w - lax.stop_gradient(p["other"]),
    "pruned": lambda p, w: jnp.where(p["other"] > 0, w, 0),
    "gated": lambda p, w: w * p["other"],
    "shifted": lambda p, w: w + p["table"][0, 0],
    "normalized": lambda p, w: w / jnp.linalg.norm(w, axis=0),
}
MAPS = {
    "none": lambda p, w: w,
    "dense": lambda p, w: X @ w,
    "complex": lambda p, w: (C @ jnp.exp(1j * w)).imag / 2,
    "modulus": lambda p, w: abs(C @ w + 1),
    "sparse": lambda p, w: SPARSE @ w,
    "segments": lambda p, w: jax.ops.segment_sum(VALUES[:, None] * w[J], I, N),
    "differences": lambda p, w: jnp.diff(w, 2, 0, prepend=w[-2:]),
    "edges": lambda p, w: w[I[:N]] - w[J[:N]],
    "tokens": lambda p, w: X @ w + jnp.take(p["table"], TOKENS, 0, mode="clip").sum(1),
    "quadratic": lambda p, w: w * (X @ w),
}
ACTIVATIONS = {
    "none": lambda p, z: z,
    "tanh": lambda p, z: jnp.tanh(z) @ p["mix"],
    "relu": lambda p, z: jax.nn.relu(z) @ p["mix"],
    "reversed": lambda p, z: jnp.sin(reversed_gradient(z)) @ p["mix"],
    "two rules": lambda p, z: doubled(z),
    "weighted": lambda p, z: weighted_exp(z / 4, Y),
    "phase": lambda p, z: (jnp.exp(1j * z) * C[:, :K]).real,
    "maximum": lambda p, z: z - lax.stop_gradient(z.max()),
    "centered": lambda p, z: z - z.mean(0),
    "selected": lambda p, z: z[np.array([0, 2, 2, 5, 1, 4])],
    "sorted": lambda p, z: jnp.sort(z, 0),
    "scanned": lambda p, z: lax.scan(lambda h, _: (jnp.tanh(h @ p["mix"]), None), z, length=2)[0],
}
# Each takes an N × K array, and a unit that cancels.
HEADS = {
    "squares": lambda z, unit: jnp.sum((unit * z - unit * Y) ** 2) / unit**2,
    "softplus": lambda z, _: jax.nn.softplus(z).mean(),
    "softmax": lambda z, _: -jax.nn.log_softmax(z)[np.arange(N), np.arange(N) % K].mean(),
    "masked": lambda z, _: jnp.cos(z[np.arange(N) % 3 > 0]).sum(),
    "root": lambda z, _: jnp.sqrt(1 + jnp.mean(z**2)),
    "complex sum": lambda z, _: jnp.sum(C[:, :K] * jnp.exp(1j * z)).real,
    "complex scalar": lambda z, _: abs(jnp.exp(1j * z).mean()) ** 2,
    "chunks": lambda z, _: lax.map(lambda row: jnp.cos(row).sum(), z.reshape(2, -1)).sum(),
}
TERMS = st.tuples(*(st.sampled_from(list(x)) for x in (TRANSFORMS, MAPS, ACTIVATIONS, HEADS)))
EXPONENTS = st.sampled_from([0, -12, -6, 6, 12])


def loss_of(terms, inner_unit, outer_unit):
    """The values between the map and the activation are in one unit, and the loss in another."""

    def loss(p):
        total = 0.0
        for transform, linear_map, activation, head in terms:
            z = inner_unit * MAPS[linear_map](p, TRANSFORMS[transform](p, p["w"]))
            total += HEADS[head](ACTIVATIONS[activation](p, z / inner_unit), inner_unit)
        return outer_unit * total

    return loss


def dense_diagonal(loss):
    vector, unravel = ravel_pytree(PARAMS)
    return np.diag(jax.jit(jax.hessian(lambda v: loss(unravel(v))))(vector))


@pytest.mark.slow
@seeded(int(os.environ.get("JAXDIAG_RANDOM_LOSSES", 6)))
@given(st.lists(TERMS, min_size=1, max_size=2), EXPONENTS, EXPONENTS)
@example([("reversed", "tokens", "weighted", "squares")], 12, 6)
@example([("none", "none", "none", "complex sum")], 0, -12)
@example([("pruned", "complex", "reversed", "complex scalar")], -12, 12)
def test_random_losses(terms, inner_exponent, outer_exponent):
    outer_unit = 10.0**outer_exponent
    loss = loss_of(terms, 10.0**inner_exponent, outer_unit)

    def estimate(key):
        hessian = jd.operators.hessian(loss, PARAMS)
        found = jd.diag_with_error(hessian, key, 4, method=jd.Auto())
        return ravel_pytree(found.diag)[0], ravel_pytree(found.stderr)[0]

    with jax.numpy_rank_promotion("allow"):
        expected = dense_diagonal(loss_of(terms, 1.0, 1.0))
        exact = flat(jd.hessian_diag(loss)(PARAMS)) / outer_unit
        samples, stderrs = lax.map(estimate, jax.random.split(KEY, 300))
    samples, stderrs = (np.asarray(x, float) / outer_unit for x in (samples, stderrs))
    rounding = 1e-4 * np.abs(expected).max() + 1e-6

    np.testing.assert_allclose(exact, expected, 0, rounding)
    np.testing.assert_array_less(
        np.abs(samples.mean(0) - expected), 5.5 * samples.std(0) / np.sqrt(300) + rounding
    )
    # Four samples may all agree by chance, but not for every key.
    is_called_exact = (stderrs == 0).all(0)
    np.testing.assert_array_less(np.abs(samples - expected)[:, is_called_exact], rounding)
