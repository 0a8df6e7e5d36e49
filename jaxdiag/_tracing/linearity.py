"""Checks that a user's function is linear."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.linearizing import is_known_linear
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing

# Loose enough for products in bfloat16.
_LARGEST_MISFIT = 2e-2
_STRETCH = -64
# The products that the test takes.
NUM_TESTS = 4


def linear_or_nan(program: Program, name: str) -> Program:
    """`program`. If it is not linear, that raises, or gives NaN where its arrays are traced."""
    (like,) = program.argument_specs
    if is_known_linear(program.code):
        return program
    holds = compiling.call_now(_passes, precision.full(program))
    message = f"`{name}` is not linear. Pass a function of sums and multiples, with no constant."
    verdict = failures.checked(holds, message, raises=True)
    if not trees.is_traced(holds):
        return program
    return trace(lambda v: trees.nan_unless(verdict, program(v)), like)


def _passes(program: Program) -> jax.Array:
    return looks_linear(program, *program.argument_specs)


def looks_linear(fn: Matvec, like: PyTree) -> jax.Array:
    """Whether f(0) = 0 and f(c(x + y)) = c(f(x) + f(y)) in every entry, for one c, x and y.

    An entry that overflows, or that is never finite, is no sign either way.
    """

    def evaluate(weights: jax.Array) -> PyTree:
        def mix(x: jax.Array) -> jax.Array:
            a, b = weights.astype(x.dtype)
            return a * x + b * (8 * x * x - 1)

        return trees.widen(fn(jax.tree.map(mix, hashing.test_vector(like))))

    def fails(f: jax.Array) -> jax.Array:
        sizes = jnp.abs(f[1]) + jnp.abs(f[2])
        allowed = _LARGEST_MISFIT * (sizes + sizes.mean())
        misfit = jnp.abs(f[1] + f[2] - f[3] / _STRETCH)
        is_undefined = jnp.isfinite(f[0]) & jnp.isnan(f[1])
        return (jnp.abs(f[0]) > 0) | (jnp.isfinite(misfit) & (misfit > allowed)) | is_undefined

    weights = jnp.array([[0, 0], [1, 0], [0, 1], [_STRETCH] * 2], jnp.float32)
    values = jax.lax.map(evaluate, weights)
    return ~trees.any_true(jax.tree.map(fails, values))
