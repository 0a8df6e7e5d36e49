"""A function's derivative as a program, in whichever direction JAX can run it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.shapes import differentiable, mismatch, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import compiling, failures, jaxprs
from jaxdiag._programs.program import Program, trace

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}
_LARGEST_MISMATCH = 5e-2
_NEGLIGIBLE = 1e-6


def linearize(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str = "fun"
) -> tuple[PyTree, Matvec, Any]:
    """`jax.linearize`, compiled. Its function is not defined through a `custom_vjp`."""
    point = differentiable(point)
    return compiling.call_closure(
        lambda: jax.linearize(
            lambda x: checks.split_aux(fun(x), has_aux, name), point, has_aux=True
        )
    )


def transpose(forward: Matvec, point: PyTree) -> Matvec:
    backward = jax.linear_transpose(forward, differentiable(point))
    return lambda cotangent: sharding.follow(backward(cotangent)[0], point)


def trace_either_way(
    value: PyTree, forward: Matvec, point: PyTree, name: str = "fun"
) -> tuple[Program, bool]:
    """The product with a square Jacobian, or else with its transpose, and whether it is that."""
    like = specs_of(point)
    if (difference := mismatch(like, value)) is not None:
        raise ValueError(
            f"The Jacobian of `{name}` is not square: its result has {difference}. Return the "
            "structure and shapes of the argument, or use gram_diag for the diagonal of JᵀJ."
        )
    if (product := trace_forwards(lambda v: sharding.follow(forward(v), point), like)) is not None:
        return product, False
    return trace(transpose(forward, point), specs_of(value)), True


def trace_forwards(forward: Matvec, like: PyTree) -> Program | None:
    """`forward`, if it can be run. What is left of a `custom_vjp` can only be transposed."""
    try:
        product = trace(forward, like)
        if not all(map(_surely_runs, product.code.equations)):
            jax.jit(Program.__call__).trace(*jax.tree.map(trees.spec, (product, like))).lower()
    except Exception:
        return None
    return product


def reverse(backward: Program) -> Matvec:
    """The transpose of a product that can only be differentiated in reverse mode.

    That derivative is taken at zero, where `stop_gradient` or a guard against 0/0 makes it wrong.
    So it is checked once, leaf by leaf.
    """
    (like,) = backward.argument_specs
    _, pull = jax.vjp(backward, trees.zeros(like))

    def agrees() -> jax.Array:
        probe = trees.witness(like)
        expected = backward(probe)
        (found,) = jax.linear_transpose(pull, expected)((probe,))
        floor = _NEGLIGIBLE * trees.norm(expected)

        def is_close(a: jax.Array, b: jax.Array) -> jax.Array:
            return trees.norm(a - b) <= _LARGEST_MISMATCH * trees.norm(b) + floor

        leaves = jax.tree.leaves(jax.tree.map(is_close, found, expected))
        return jnp.stack(leaves).all() | ~trees.all_finite(expected)

    holds = compiling.call_closure(agrees)
    message = (
        "The result is NaN because the function has a `custom_vjp` whose backward rule JAX cannot "
        "transpose: it stops gradients, or is not linear in its cotangent. Give it a `custom_jvp` "
        "instead, or use jacobian_diag, gram_diag or ggn_diag, which need the backward rule alone."
    )
    return lambda vector: failures.nan_unless(holds, pull(vector)[0], message)


def with_adjoint(forward: Matvec, adjoint: Matvec, x: PyTree) -> PyTree:
    """`forward(x)`, which JAX then takes for a square linear map with that adjoint."""
    return jax.lax.custom_linear_solve(
        lambda v: v, x, lambda _, v: forward(v), lambda _, v: trees.conj(adjoint(trees.conj(v)))
    )


def _surely_runs(eqn: jaxprs.Equation) -> bool:
    is_call = bool(jaxprs.bodies(eqn)) and eqn.primitive.name in _CALLS
    return is_call or eqn.primitive.name == "add_any" or jaxprs.is_from_lax(eqn)
