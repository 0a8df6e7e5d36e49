"""A function's derivative as a program, in whichever direction JAX can run it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, mismatch, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._tracing import compiling, failures, jaxprs, precision
from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.program import NEEDS_VALUES, Code, Program, pruned, trace
from jaxdiag._tracing.xla import hashing
from jaxdiag._tracing.xla.partitioning import shard_like

_LINEAR = {"dot_general", "bcoo_dot_general", "convert_element_type", "transpose", "reshape"}
# An unknown primitive has no name. Whether these can run shows only when they are lowered.
_MAY_NOT_LOWER = {"", "custom_vjp_call"}
_LARGEST_MISMATCH = 5e-2
_NEGLIGIBLE = 1e-4
_NO_TRANSPOSE = (
    "The result is NaN because the function has a `custom_vjp` whose backward rule JAX cannot "
    "transpose: it stops gradients, or is not linear in its cotangent. Give it a `custom_jvp` "
    "instead, or use jacobian_diag, gram_diag or ggn_diag, which need the backward rule alone."
)


def linearize(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str = "fun"
) -> tuple[PyTree, Matvec, Any]:
    """`jax.linearize`, compiled. Its function is not defined through a `custom_vjp`."""
    point = differentiable(point)

    def with_aux(x: PyTree) -> tuple[PyTree, Any]:
        return checks.split_aux(fun(x), has_aux, name)

    return compiling.call_closure(lambda: _linearize(with_aux, point))


def _linearize(with_aux: Callable[[PyTree], Any], point: PyTree) -> tuple[PyTree, Matvec, Any]:
    try:
        return jax.linearize(with_aux, point, has_aux=True)
    except NotImplementedError:
        # Some operations have a rule for `vjp` alone.
        value, vjp, aux = jax.vjp(with_aux, point, has_aux=True)
        return value, jax.tree_util.Partial(_transposed, vjp, value), aux


def jacobian_of_gradient(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str
) -> tuple[PyTree, Program, Any]:
    """The gradient of `fun`, the Hessian's product, and `fun`'s result.

    Linearizing a gradient stores what its backward pass recomputes, which is all that the user's
    checkpoints were meant to drop. So with a checkpoint, each product is a plain `jvp(grad)`.
    """
    point = differentiable(point)

    def gradient(x: PyTree) -> tuple[PyTree, Any]:
        result, grad = jax.value_and_grad(fun, has_aux=has_aux)(x)
        return grad, result

    if _has_checkpoint(fun, point):
        product = _recomputing_product(gradient, point)
        if product is not None:
            grad, result = compiling.call_closure(lambda: gradient(point))
            return grad, product, result
    grad, linear, result = linearize(gradient, point, True, name)
    return grad, trace_either_way(grad, linear, point, name)[0], result


def _has_checkpoint(fun: Callable[[PyTree], Any], point: PyTree) -> bool:
    try:
        return trace(fun, specs_of(point)).code.has_checkpoint
    except NEEDS_VALUES:
        return False


def _recomputing_product(gradient: Callable[[PyTree], Any], point: PyTree) -> Program | None:
    """`jvp(grad)`. None if it cannot run, or has an effect, which each product would repeat."""

    def forward(tangent: PyTree) -> PyTree:
        return shard_like(jax.jvp(lambda x: gradient(x)[0], (point,), (tangent,))[1], point)

    product = trace_forwards(forward, specs_of(point))
    if product is None or product.code.touches_state:
        return None
    if product.code.has_checkpoint:
        return product
    # Under `jax_remat3`, `jvp` opens the checkpoints. Staging would then store all that they hold.
    return trace(jax.checkpoint(lambda tangent: product(tangent)), specs_of(point))


def hessian_product(fun: Callable[[PyTree], jax.Array], point: PyTree) -> Program:
    gradient, forward, _ = _linearize(lambda x: (jax.grad(fun)(x), None), point)
    return trace_either_way(gradient, forward, point)[0]


def _transposed(vjp: Callable[[PyTree], Any], value: PyTree, tangent: PyTree) -> PyTree:
    return jax.linear_transpose(vjp, value)((tangent,))[0]


def transpose(forward: Matvec, point: PyTree) -> Matvec:
    point = differentiable(point)
    transposed = jax.linear_transpose(forward, point)

    def backward(cotangent: PyTree) -> PyTree:
        try:
            (result,) = transposed(cotangent)
        except AttributeError:
            # JAX cannot transpose every use of a reference that it can differentiate.
            (result,) = jax.vjp(forward, point)[1](cotangent)
        return shard_like(result, point)

    return backward


def trace_either_way(
    value: PyTree, forward: Matvec, point: PyTree, name: str = "fun"
) -> tuple[Program, bool]:
    """The product with a square Jacobian, or else with its transpose, and whether it is that."""
    like = specs_of(point)
    difference = mismatch(like, value)
    if difference is not None:
        raise ValueError(
            f"The Jacobian of `{name}` is not square: its result has {difference}. Return the "
            "structure and shapes of the argument, or use gram_diag for the diagonal of JᵀJ."
        )
    product = trace_forwards(lambda v: shard_like(forward(v), point), like)
    if product is not None:
        return product, False
    return trace(transpose(forward, point), specs_of(value)), True


def trace_forwards(forward: Matvec, like: PyTree) -> Program | None:
    """`forward`, if it can be run. What is left of a `custom_vjp` can only be transposed."""
    try:
        product = trace(forward, like)
        if any(jaxprs.name_of(eqn) in _MAY_NOT_LOWER for eqn in product.code.equations):
            jax.jit(Program.__call__).trace(*jax.tree.map(trees.spec, (product, like))).lower()
    except Exception:
        return None
    return product


def derive_adjoint(product: Program) -> Program:
    """The derivative's adjoint at zero. `jax.linear_transpose` would fail on `scan` and solvers."""

    def adjoint(vector: PyTree) -> PyTree:
        _, vjp = jax.vjp(product, trees.zeros(product.argument_specs[0]))
        return trees.conj(vjp(trees.conj(vector))[0])

    return pruned(trace(adjoint, product.result_specs))


def reverse(backward: Program, message: str = _NO_TRANSPOSE) -> Matvec:
    """The adjoint of a linear program, which may be differentiable in reverse mode alone.

    That derivative is taken at zero, where `stop_gradient` or a guard against 0/0 makes it wrong.
    So it is checked once, leaf by leaf, and gives NaN and `message` if it is.
    """
    (like,) = backward.argument_specs
    adjoint = derive_adjoint(backward)
    if is_known_linear(backward.code):
        return adjoint

    def agrees() -> jax.Array:
        probe = hashing.test_vector(like)
        y = precision.full(backward)(probe)
        lengths, floor = jax.tree.map(trees.norm, y), _NEGLIGIBLE * trees.norm(y)
        # ⟨probe, forward(x)⟩ = ⟨y, x⟩, and with this x every leaf adds 1 to it.
        weights = jax.tree.map(lambda length: jnp.where(length > floor, 1 / length, 0), lengths)
        units = jax.tree.map(trees.multiply, y, weights)
        found = precision.full(adjoint)(jax.tree.map(trees.multiply, units, weights))
        left, right = (
            trees.total(trees.conj_multiply(*x)) for x in ((probe, found), (units, units))
        )
        return ~(jnp.abs(left - right) > _LARGEST_MISMATCH * jnp.sqrt(right)) & (
            jnp.isfinite(left) | ~jnp.isfinite(right)
        )

    # Among the product's steps the check would repeat inside any solver that it is given to.
    holds = compiling.call_closure(agrees)
    return lambda vector: failures.nan_unless(holds, adjoint(vector), message)


def is_known_linear(code: Code) -> bool:
    """Whether the code does no more than multiply its argument by matrices."""

    def is_linear(step: Step) -> bool:
        if step.name not in _LINEAR:
            return False
        num_moving = sum(slot in code.dependent_slots for slot in slots_of(step.inputs))
        if num_moving == 0:
            return True
        # A cast to integers rounds.
        return num_moving == 1 and jnp.issubdtype(code.types[step.outputs[0]].dtype, jnp.inexact)

    has_constant = any(
        not isinstance(x, int) or x not in code.dependent_slots for x in code.results
    )
    return not has_constant and all(map(is_linear, code.steps))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(message: str, tree: PyTree) -> PyTree:
    """`tree`. Differentiating through it raises an error with `message`."""
    return tree


@without_derivative.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(message)


def with_adjoint(forward: Matvec, adjoint: Matvec, x: PyTree) -> PyTree:
    """`forward(x)`, which JAX then takes for a square linear map with that adjoint."""
    return jax.lax.custom_linear_solve(
        lambda v: v, x, lambda _, v: forward(v), lambda _, v: trees.conj(adjoint(trees.conj(v)))
    )
