"""Refuses a matrix that is not symmetric, where no later check would notice.

Solvers and sketches verify their own results. A formula that uses A in place of Aᴴ does not, so
it has A checked here first. "Symmetric" means Hermitian throughout.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import frames, matrices, stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing
from jaxdiag.operators._parts import Parts

# Between two and three times the epsilon of bfloat16, so that no product fails by rounding alone.
_LARGEST_ASYMMETRY = 2e-2
# Their six pairs are unlikely all to miss an asymmetry by chance.
_NUM_TEST_VECTORS = 4


def false_promise(name: str) -> str:
    return (
        f"`{name}` is not symmetric, although symmetric=True or psd=True promises that. If it is "
        "one triangle of a symmetric matrix, pass the whole matrix; if not, leave the promise out."
    )


def check_entries(value: Any, name: str, message: str) -> bool:
    """Whether `value` is a matrix whose entries can be read. It raises if they are asymmetric."""
    value = frames.to_array(value, name)
    if not (matrices.is_stored(value) and matrices.is_readable(value)):
        return False
    if matrices.asymmetry(value) > _LARGEST_ASYMMETRY:
        raise ValueError(message)
    return True


def guarded(program: Program, operator: Parts, message: str) -> Program:
    """`program`, which is right only if `operator` is symmetric.

    If it is not, this raises `message`. Where its arrays are traced, the program gives NaN instead.
    """
    suspect = _product_to_test(operator)
    if suspect is None:
        return program
    is_symmetric = compiling.call_now(_looks_symmetric, precision.full(suspect))
    verdict = failures.checked(is_symmetric, message, raises=True)
    if not trees.is_traced(is_symmetric):
        return program
    return trace(lambda v: trees.nan_unless(verdict, program(v)), *program.argument_specs)


def _product_to_test(operator: Parts) -> Program | None:
    """A product that is symmetric if `operator` is, or None if there is no doubt."""
    if operator.precision is not None:
        # An inverse is symmetric if the matrix is, whose products are far cheaper.
        product = operator.precision.product
    elif operator.factor is not None:
        return None
    elif operator.symmetric and operator.diagonal is not None and matrices.is_readable(operator):
        # It is made of stored matrices, whose entries have been checked.
        return None
    else:
        product = operator.product
    if operator.symmetric and failures.has_checks(product.code):
        # A solver has checks of its own, and is symmetric only to the tolerance that it was given.
        return None
    return product


def _looks_symmetric(product: Program) -> jax.Array:
    """Whether ‖A − Aᴴ‖ is small beside ‖A‖, in estimates of the Frobenius norms.

    For the test vectors X, with uncorrelated entries of variance 1, each entry of Xᴴ(A − Aᴴ)X off
    its diagonal has the mean square ‖A − Aᴴ‖², and each column of AX has the squared norm ‖A‖².
    A product that is not finite is no sign either way.
    """
    (like,) = product.argument_specs
    dtype = trees.common_dtype((like, product.result_specs))

    def test_vector(frequency: jax.Array) -> PyTree:
        def wave(uniform: jax.Array) -> jax.Array:
            angle = 2 * math.pi * frequency.astype(uniform.dtype) * uniform
            return math.sqrt(2) * jnp.cos(angle)

        return trees.cast_like(jax.tree.map(wave, trees.widen(hashing.test_vector(like))), like)

    X = jax.vmap(test_vector)(jnp.arange(1, _NUM_TEST_VECTORS + 1, dtype=jnp.float32))
    AX = stacks.in_dtype(jax.lax.map(product, X), dtype)
    forms = jax.vmap(stacks.inner, (None, 0))(stacks.in_dtype(X, dtype), AX)
    gap = trees.norm(forms - forms.conj().T) / math.sqrt(_NUM_TEST_VECTORS - 1)
    return ~(gap > _LARGEST_ASYMMETRY * trees.norm(AX))
