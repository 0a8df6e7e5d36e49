"""Large lookups get a batching rule of their own, which must agree with JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdiag._tracing.program import trace
from jaxdiag._tracing.xla import lookups

RNG = np.random.default_rng(0)
INDICES = RNG.integers(50, size=(2, 2**14))
WEIGHTS = RNG.normal(size=2**14).astype("f4")


def product(table, indices=INDICES[0]):
    rows = jnp.einsum("i,i...->i...", WEIGHTS, table[indices])
    return jnp.zeros_like(table).at[indices].add(rows)


def side_by_side(fun, *args):
    return trace(fun, *args)(*args, binder=lookups.bind)


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f),
    "gradient": lambda f: jax.grad(lambda x: jnp.sum(jax.vmap(f)(x) ** 2)),
    "nested": lambda f: lambda x: jax.vmap(jax.vmap(f))(jnp.stack([x, 2 * x])),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(50,), (50, 2)])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_batch_of_tables(name, shape):
    tables = RNG.normal(size=(3, *shape)).astype("f4")
    found = jax.jit(TRANSFORMS[name](lambda x: side_by_side(product, x)))(tables)
    expected = jax.jit(TRANSFORMS[name](product))(tables)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_batch_of_indices():
    table = RNG.normal(size=50).astype("f4")
    found = jax.vmap(lambda indices: side_by_side(product, table, indices))(INDICES)
    expected = [product(jnp.asarray(table), indices) for indices in INDICES]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_the_probes_lie_along_the_last_axis():
    batched = trace(jax.vmap(lambda x: side_by_side(product, x)), np.ones((3, 50), "f4"))
    gathers = [eqn for eqn in batched.code.equations if eqn.primitive is jax.lax.gather_p]
    assert [eqn.params["slice_sizes"] for eqn in gathers] == [(1, 3)]
