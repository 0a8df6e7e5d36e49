"""A function's derivative as a program, in whichever direction JAX can run it."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays import checks, sharding
from jaxdiag._arrays.shapes import differentiable, mismatch, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs import backends
from jaxdiag._programs.program import Program, trace


def linearize(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str = "fun"
) -> tuple[PyTree, Matvec, Any]:
    """`jax.linearize`, compiled. Its function is not defined through a `custom_vjp`."""
    point = differentiable(point)
    return backends.call_compiled(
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
    try:
        product = trace(lambda v: sharding.follow(forward(v), point), like)
        # What is left of a custom_vjp can be transposed, but not run forwards.
        if "custom_lin" not in product.code.primitive_names():
            return product, False
    except (TypeError, NotImplementedError):
        pass
    return trace(transpose(forward, point), specs_of(value)), True
