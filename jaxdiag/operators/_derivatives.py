"""Operators made by differentiating a function, linearized once."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._curvature.losses.output_hessian import root_of
from jaxdiag._curvature.losses.roots import Root
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import NEEDS_VALUES, Program, pruned, trace
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor

Argnums = int | Sequence[int]


def hessian(fun: Callable[..., Any], *args: Any, argnums: Argnums = 0) -> Operator:
    """The Hessian of a scalar function at a point, $v \\mapsto \\nabla^2 f(x)\\,v$.

    The forward and backward passes run once, here. Each product reuses what they stored, unless
    `fun` uses `jax.checkpoint`: then it repeats them, and holds no more than `jvp(grad)` does. The
    operator also keeps `fun`'s program, in which `Auto` finds penalties and sums over examples.

    Args:
        fun: A function with a real scalar value, which `jax.grad` can differentiate twice.
        *args: The arguments at which to differentiate it.
        argnums: Which argument, or tuple of arguments, to differentiate by.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.hessian(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0])))
        Array([ 6., 12.], dtype=float32)
    """
    partial, point = select_arguments(fun, args, {}, argnums)
    return with_loss(linearize_gradient(partial, point, has_aux=False)[2], partial, point)


def with_loss(hessian: Operator, fun: Callable[[PyTree], Any], point: PyTree) -> Operator:
    """`hessian`, with the program of `fun` for `Auto` to read, if that can be done safely."""
    return hessian.bare(loss=readable_loss(fun, point), is_derivative=True)


def readable_loss(fun: Callable[[PyTree], Any], point: PyTree) -> LossAtPoint | None:
    """The program of `fun`, unless that would not show all that `fun` does."""
    point = differentiable(point)
    try:
        program = pruned(trace(fun, specs_of(point)))
    except NEEDS_VALUES:
        # It branches on the parameters' values, which `jax.grad` allows outside `jit`.
        return None
    # A reference carries values by a way that the program's steps do not show.
    if program.code.has_references:
        return None
    return LossAtPoint(program, point)


def jacobian(fun: Callable[..., Any], *args: Any, argnums: Argnums = 0) -> Operator:
    """The square Jacobian of a function at a point, $v \\mapsto \\partial f(x)\\,v$.

    Args:
        fun: A function whose result has the structure and shapes of its argument.
        *args: The arguments at which to differentiate it.
        argnums: Which argument, or tuple of arguments, to differentiate by.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.jacobian(jnp.cumprod, jnp.array([2.0, 3.0])))
        Array([1., 2.], dtype=float32)
    """
    partial, point = select_arguments(fun, args, {}, argnums)
    value, forward, _ = linearizing.linearize(partial, point, has_aux=False)
    product, is_transposed = linearizing.trace_either_way(value, forward, point)
    if not is_transposed:
        return Operator.of(product, is_derivative=True)
    reversed_product = trace(linearizing.reverse(product), specs_of(point))
    return Operator.of(reversed_product, adjoint=product, is_derivative=True)


def ggn(
    model_fn: Callable[[PyTree, PyTree], PyTree],
    loss: Callable[[PyTree, PyTree], jax.Array],
    params: PyTree,
    inputs: PyTree,
    targets: PyTree,
) -> Operator:
    """The Gauss-Newton matrix, $v \\mapsto J^\\top (\\nabla^2 \\ell)\\, J v$.

    $J$ is the Jacobian of `model_fn(params, inputs)`, and $\\nabla^2 \\ell$ is the Hessian of
    `loss(outputs, targets)` in the outputs. The operator promises to be positive semidefinite,
    which holds for a convex loss. Examples may interact, in the model and in the loss. With a loss
    that `ggn_diag` takes, it knows its factor.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> x, y = jnp.array([[1.0, 2.0]]), jnp.ones(1)
        >>> G = jd.operators.ggn(lambda w, x: x @ w, jd.losses.squared_error, jnp.ones(2), x, y)
        >>> jd.diag_exact(G)
        Array([2., 8.], dtype=float32)
    """
    outputs, forward, _ = linearizing.linearize(
        lambda p: model_fn(p, inputs), params, False, "model_fn"
    )
    curvature = linearize_gradient(lambda z: loss(z, targets), outputs, False, "loss")[2]
    backward = trace(linearizing.transpose(forward, params), specs_of(outputs))
    operator = pulled_back(forward, backward, curvature)
    # A loss has no root if the outputs have no axis of examples.
    with contextlib.suppress(ValueError, *NEEDS_VALUES):
        return operator.bare(factor=_ggn_factor(backward, loss, outputs, targets))
    return operator


def through_root(backward: Matvec, root: Any, outputs: PyTree) -> Matvec:
    """Jᵀ L, a factor of the Gauss-Newton matrix. Its noise is shaped as `noise_like(root)`."""
    return lambda noise: backward(
        trees.cast_like(jax.vmap(type(root).sides)(root, noise)[0], outputs)
    )


def noise_like(root: Root) -> PyTree:
    return jax.eval_shape(jax.vmap(type(root).probe_like), root)


def _ggn_factor(backward: Program, loss: Loss, outputs: PyTree, targets: PyTree) -> Factor:
    # As a program, so that it is computed only by a method that uses it.
    root = trace(lambda: root_of(loss, outputs, targets))
    product = trace(
        lambda noise: through_root(backward, root(), outputs)(noise), noise_like(root.result_specs)
    )
    is_sure = recognize(loss, outputs, targets) is not None
    return Factor(product, exists=None if is_sure else trace(lambda: trees.all_finite(root())))


def pulled_back(forward: Matvec, backward: Program, middle: Matvec = lambda v: v) -> Operator:
    """Jᵀ `middle` J, from a linearization and its transpose."""
    like = backward.result_specs
    push = linearizing.trace_forwards(forward, like) or linearizing.reverse(backward)
    return Operator.of(trace(lambda v: backward(middle(push(v))), like), psd=True)


def select_arguments(
    fun: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any], argnums: Argnums
) -> tuple[Callable[[PyTree], Any], PyTree]:
    """`fun` as a function of the arguments in `argnums` alone, and their values."""
    single = isinstance(argnums, int | np.integer)
    wanted: Any = (argnums,) if single else argnums
    if not isinstance(wanted, tuple | list) or not all(
        isinstance(i, int | np.integer) for i in wanted
    ):
        raise TypeError(f"`argnums` is {argnums!r}. Pass an int or a tuple of ints.")
    positions = [i % len(args) for i in wanted if -len(args) <= i < len(args)]
    if len(set(positions)) != len(wanted):
        raise ValueError(
            f"`argnums` is {argnums}, but the function was given {len(args)} positional "
            "arguments. Name each at most once, and pass those that it names by position."
        )

    def partial(point: PyTree) -> Any:
        replaced = dict(zip(positions, (point,) if single else point, strict=True))
        return fun(*(replaced.get(i, arg) for i, arg in enumerate(args)), **kwargs)

    return partial, args[positions[0]] if single else tuple(args[i] for i in positions)


def linearize_gradient(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str = "fun"
) -> tuple[Any, PyTree, Operator]:
    """`fun`'s result, gradient and Hessian at `point`, from one forward and one backward pass."""

    def checked(point: PyTree) -> Any:
        result = fun(point)
        checks.loss(checks.split_aux(result, has_aux, name)[0], name)
        return result

    grad, product, result = linearizing.jacobian_of_gradient(checked, point, has_aux, name)
    return result, grad, Operator.of(product, symmetric=True)
