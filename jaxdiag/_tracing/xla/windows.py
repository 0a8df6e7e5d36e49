"""Convolutions and pooling, written for per-example gradients.

Under `vmap`, a convolution's gradient becomes a grouped one, and pooling's finds each window's
largest entry again in every backward pass. Both are slow. Here the windows are taken once, as
shifted slices, and what is left for a backward pass is matrix products and masks. Without this,
`exact_ggn_diag` of a small CNN with pooling takes 3.4 times as long. Remove it when XLA's grouped
convolutions and pooling gradients are as fast.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._tracing import evaluation, jaxprs
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import convolutions

_POOL_WINDOW = "window_dimensions", "window_strides", "padding", "window_dilation"
_LARGEST_WINDOW = 49


def as_slices(program: Program) -> Program:
    if not any(_rule(step.eqn) for step in program.code.steps):
        return program
    return trace(functools.partial(program, binder=_bind), *program.argument_specs)


def _bind(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    rule = _rule(eqn)
    if rule is None:
        return evaluation.bind(eqn, inputs)
    return [rule(eqn.params, *inputs)]


def _rule(eqn: jaxprs.Equation) -> Callable[..., jax.Array] | None:
    params = eqn.params
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    rule: Callable[..., jax.Array]
    if convolutions.is_plain(eqn):
        ones = params["feature_group_count"], params["batch_group_count"], *params["lhs_dilation"]
        rule, window = _convolve, [avals[1].shape[a] for a in params["dimension_numbers"][1][2:]]
    elif jaxprs.is_exactly(eqn, lax.reduce_window_max_p, {*_POOL_WINDOW, "base_dilation"}):
        rule, window, ones = _max_pool, params["window_dimensions"], params["base_dilation"]
    else:
        return None
    are_plain = all(
        jnp.issubdtype(x.dtype, jnp.floating) and x.size and not any(x.sharding.spec) for x in avals
    )
    return rule if are_plain and set(ones) == {1} and math.prod(window) <= _LARGEST_WINDOW else None


def _slices(
    x: jax.Array, fill: Any, sizes: Any, strides: Any, padding: Any, dilation: Any
) -> list[jax.Array]:
    x = lax.pad(x, jnp.asarray(fill, x.dtype), [(low, high, 0) for low, high in padding])
    spans = [(size - 1) * step for size, step in zip(sizes, dilation, strict=True)]
    offsets = (range(0, span + 1, step) for span, step in zip(spans, dilation, strict=True))
    lengths = np.subtract(x.shape, spans)
    return [
        lax.slice(x, at, (lengths + at).tolist(), strides) for at in itertools.product(*offsets)
    ]


def patches(params: Any, image: jax.Array, window: Sequence[int]) -> list[jax.Array]:
    """What each place in a convolution's window meets, with the batch first and channels last."""
    image_axes, _, _ = params["dimension_numbers"]
    return _slices(
        lax.transpose(image, (image_axes[0], *image_axes[2:], image_axes[1])),
        0,
        (1, *window, 1),
        (1, *params["window_strides"], 1),
        ((0, 0), *params["padding"], (0, 0)),
        (1, *params["rhs_dilation"], 1),
    )


def _convolve(params: Any, image: jax.Array, kernel: jax.Array) -> jax.Array:
    _, kernel_axes, out_axes = params["dimension_numbers"]
    kernel = lax.transpose(kernel, (*kernel_axes[2:], kernel_axes[1], kernel_axes[0]))
    options = {name: params[name] for name in ("precision", "preferred_element_type")}
    rows = jnp.concatenate(patches(params, image, kernel.shape[:-2]), -1)
    out = jnp.matmul(
        rows.reshape(-1, rows.shape[-1]), kernel.reshape(-1, kernel.shape[-1]), **options
    ).reshape(*rows.shape[:-1], -1)
    order = (out_axes[0], *out_axes[2:], out_axes[1])
    return lax.transpose(out, [order.index(axis) for axis in range(out.ndim)])


def _max_pool(params: Any, x: jax.Array) -> jax.Array:
    window = [params[name] for name in _POOL_WINDOW]
    best, *others = _slices(lax.stop_gradient(x), -jnp.inf, *window)
    choice = jnp.zeros(best.shape, jnp.int8)
    for number, other in enumerate(others, 1):
        choice, best = jnp.where(other > best, number, choice), jnp.maximum(other, best)
    parts = (
        jnp.where(choice == number, part, 0) for number, part in enumerate(_slices(x, 0, *window))
    )
    return jnp.where(jnp.isfinite(best), functools.reduce(jnp.add, parts), best)
