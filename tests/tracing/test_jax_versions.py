"""JAX renames its primitives and changes its defaults. No shortcut may be lost to that unseen."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    CHANNELS_LAST,
    KEY,
    UPGRADES,
    compilations,
    convolution_layouts,
    flat,
    random_matrix,
    temporary_bytes,
    upgraded,
)
from jax import lax
from jax.extend import core

import jaxdiag as jd
from jaxdiag._curvature import fields
from jaxdiag._curvature.examples import graph, layers, models
from jaxdiag._curvature.hessian import entries, groups
from jaxdiag._curvature.hessian.sparse import linear_steps
from jaxdiag._tracing import (
    evaluation,
    fingerprint,
    jaxprs,
    linearizing,
    precision,
    primitives,
    staging,
    zeros,
)
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.reading import dataflow, example_axes, nesting
from jaxdiag._tracing.xla import backends

A = random_matrix(6)
TABLES = [
    *(table for name, table in vars(primitives).items() if name.isupper()),
    *(jaxprs._UNEXPORTED, jaxprs._WITH_BODIES, evaluation._PLACEMENTS, linearizing._LINEAR),
    *(precision._CAN_WIDEN, staging._CONTRACTIONS, staging._ENTRYWISE, backends._REWRITABLE),
    *(dataflow._ALWAYS_LINEAR, example_axes._RULES, nesting.LAYERS, fingerprint._DERIVATIVE_RULES),
    *(graph._DRAWS, graph._JOINS, layers._KEEP_ENTRIES, entries._MOVES, groups._REPEATABLE),
    *(linear_steps._ALWAYS, fields._KEEP_NEIGHBORS),
    *(zeros._ZERO_IF_ANY_INPUT_IS, zeros._ZERO_IF_FIRST_INPUT_IS, zeros._ZERO_IF_ALL_INPUTS_ARE),
]
# What the tables name and a version lacks. No name may be lacking from both.
LACKING = {
    "0.10": {
        *("sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "atan2pi"),
        *("exp2m1", "log2", "log2p1", "fma", "fmuladd", "one_minus_square"),
    },
    "0.12": {"closed_call"},
}


def test_every_primitive_in_our_tables_exists():
    assert not set.intersection(*LACKING.values())
    installed = {x.name for x in gc.get_objects() if issubclass(type(x), core.Primitive)}
    # "checkpoint" is our own name for that primitive in every version.
    lacking = set().union(*TABLES) - installed - {"checkpoint"}
    version = ".".join(jax.__version__.split(".")[:2])
    if version in LACKING:
        assert lacking == LACKING[version]
    else:
        assert lacking <= set.union(*LACKING.values())


def test_jax_lax_exports_every_primitive_that_name_of_must_recognize():
    installed = [x for x in gc.get_objects() if issubclass(type(x), core.Primitive)]
    exported = {
        p.name
        for p in installed
        if any(p is x for m in jaxprs._EXPORTERS for x in vars(m).values())
    }
    needed = set(example_axes._RULES) & {primitive.name for primitive in installed}
    assert not needed - exported - jaxprs._UNEXPORTED


@pytest.fixture(
    params=[[], pytest.param(UPGRADES, marks=pytest.mark.slow)], ids=["as is", "upgraded"]
)
def flags(request):
    with upgraded(request.param):
        yield


def regression(w):
    return jax.checkpoint(lambda w: jax.nn.softplus(A @ jax.nn.softplus(w)).sum())(w)


def test_custom_rules_and_checkpoints_are_read(flags):
    found = jd.hessian_diag(regression, 1, method=jd.Auto())(KEY, A[0])
    np.testing.assert_allclose(found, np.diag(jax.hessian(regression)(A[0])), 1e-4)


@pytest.mark.slow
def test_the_rules_of_jax_nn_need_no_second_backward_pass(flags):
    def model_fn(w, x):
        return jax.nn.softplus(jax.nn.relu(x @ w))

    program, _ = models.unbatch(trace(model_fn, A, A), A, A)
    assert not graph.Graph(program).for_hessian()._has_two_derivatives


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner", [jax.nn.relu, jax.checkpoint(jnp.sin)], ids=["rule", "checkpoint"]
)
def test_the_same_program_does_not_compile_again(flags, inner):
    def estimate(matrix):
        hessian = jd.operators.hessian(
            lambda w: jnp.sum(jax.checkpoint(inner)(matrix @ w) ** 3), matrix[0]
        )
        return jd.diag_estimate(hessian, KEY, 3)

    first, second = jnp.asarray(A), jnp.asarray(A.T)
    one = estimate(first)
    with compilations() as events:
        two = estimate(second)
    assert not events and not np.allclose(one, two)


@pytest.mark.slow
def test_convolutions_in_a_checkpointed_scan_keep_the_fast_layout(flags):
    def loss(kernels):
        def layer(x, kernel):
            return jnp.tanh(lax.conv(x, kernel, (1, 1), "SAME")), None

        return jnp.sum(
            jax.checkpoint(lambda k: lax.scan(layer, jnp.ones((1, 2, 4, 4)), k)[0])(kernels) ** 2
        )

    layouts = convolution_layouts(
        jd.hessian_diag(loss, 4, chunk_size=1), KEY, jnp.ones((2, 2, 2, 3, 3))
    )
    assert layouts == CHANNELS_LAST


@pytest.mark.slow
def test_a_hessian_product_keeps_the_checkpoints(flags):
    def loss(weights, x, wrap):
        def layer(h, w):
            return jnp.tanh(jnp.tanh(h @ w) @ w.T), None

        return jnp.sum(lax.scan(wrap(layer), x, weights)[0] ** 2)

    def held(wrap):
        estimate = jd.hessian_diag(lambda w, x: loss(w, x, wrap), 4, chunk_size=1)
        return temporary_bytes(estimate, KEY, jnp.ones((16, 4, 64)), jnp.ones((256, 4)))

    assert held(jax.checkpoint) < held(lambda layer: layer) / 4


def with_custom_jvp(fn):
    custom = jax.custom_jvp(fn)
    custom.defjvp(lambda primals, tangents: (custom(*primals), fn(*tangents)))
    return custom


def with_custom_vjp(fn):
    custom = jax.custom_vjp(fn)
    custom.defvjp(lambda v: (fn(v), None), lambda _, cotangent: (fn(cotangent),))
    return custom


def with_custom_vmap(fn):
    custom = jax.custom_batching.custom_vmap(lambda v: 2 * v)
    custom.def_vmap(lambda size, batched, vectors: (jax.vmap(fn)(vectors), True))
    return custom


@pytest.mark.parametrize(
    "wrap", [jax.checkpoint, with_custom_jvp, with_custom_vjp, with_custom_vmap]
)
def test_full_precision_reaches_every_product(flags, wrap):
    program = precision.full(trace(wrap(lambda v: A @ v), A[0]))
    text = jax.jit(jax.vmap(lambda v: program(v))).lower(A).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_a_failed_check_is_still_explained(flags):
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(flat(jd.diag_exact(jd.operators.inverse(lambda v: 0 * v, like=3)))).all()
