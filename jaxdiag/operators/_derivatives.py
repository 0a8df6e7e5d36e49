"""Operators made by differentiating a function, linearised once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core import backends, checks, sharding, trees
from jaxdiag._core.program import Program, trace
from jaxdiag._core.trees import PyTree
from jaxdiag.operators._operator import Matvec, Operator, mismatch

Argnums = int | Sequence[int]


def hessian(fun: Callable[..., Any], *args: Any, argnums: Argnums = 0) -> Operator:
    """The Hessian of a scalar function at a point, $v \\mapsto \\nabla^2 f(x)\\,v$.

    The forward and backward passes run once, here. Each product reuses what they stored.

    Args:
        fun: A function with a real scalar value, which `jax.grad` can differentiate twice.
        *args: The arguments at which to differentiate it.
        argnums: Which argument, or tuple of arguments, to differentiate by.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.hessian(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0])))
        Array([ 6., 12.], dtype=float32)

    Reference:
        `jax.hessian` gives the same matrix, dense.
    """
    partial, point = select_arguments(fun, args, {}, argnums)
    return linearize_gradient(partial, point, has_aux=False)[2]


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

    Reference:
        `jax.jacobian` gives the same matrix, dense.
    """
    partial, point = select_arguments(fun, args, {}, argnums)
    value, forward, _ = linearize(partial, point, has_aux=False)
    product, is_transposed = trace_either_way(value, forward, point)
    if not is_transposed:
        return Operator(product, None, False, False)
    # Reverse mode applied to the reverse product gives the forward one.
    _, twice_reversed = jax.vjp(product, trees.zeros(value))
    return Operator(trace(lambda v: twice_reversed(v)[0], specs_of(point)), product, False, False)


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
    which holds for a convex loss. Examples may interact, in the model and in the loss.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> x, y = jnp.array([[1.0, 2.0]]), jnp.ones(1)
        >>> G = jd.operators.ggn(lambda w, x: x @ w, jd.losses.squared_error, jnp.ones(2), x, y)
        >>> jd.diag_exact(G)
        Array([2., 8.], dtype=float32)

    Reference:
        Martens, Sutskever and Swersky, "Estimating the Hessian by Back-propagating Curvature".
    """
    outputs, forward, _ = linearize(lambda p: model_fn(p, inputs), params, False, "model_fn")
    curvature = linearize_gradient(lambda z: loss(z, targets), outputs, False, "loss")[2]
    return sandwich(trace(transpose(forward, params), specs_of(outputs)), curvature)


def sandwich(backward: Program, middle: Matvec = lambda v: v) -> Operator:
    """Jᵀ `middle` J, from the product with Jᵀ alone, which `custom_vjp` allows."""
    _, forward = jax.vjp(backward, trees.zeros(backward.argument_specs[0]))
    product = trace(lambda v: backward(middle(forward(v)[0])), backward.result_specs)
    return Operator(product, None, True, True)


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
        check_loss(split_aux(result, has_aux, name)[0], name)
        return result

    def gradient(point: PyTree) -> tuple[PyTree, Any]:
        result, grad = jax.value_and_grad(checked, has_aux=has_aux)(point)
        return grad, result

    grad, forward, result = linearize(gradient, point, True, name)
    product, _ = trace_either_way(grad, forward, point, name)
    return result, grad, Operator(product, None, True, False)


def split_aux(result: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return result, None
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"`has_aux` is True, but `{name}` returned {checks.describe(result)}. "
            "Return a pair (value, aux)."
        )
    return result[0], result[1]


def linearize(
    fun: Callable[[PyTree], Any], point: PyTree, has_aux: bool, name: str = "fun"
) -> tuple[PyTree, Matvec, Any]:
    """`jax.linearize`, compiled. Its function is not defined through a `custom_vjp`."""
    point = differentiable(point)
    return backends.call_compiled(
        lambda: jax.linearize(lambda x: split_aux(fun(x), has_aux, name), point, has_aux=True)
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


def specs_of(point: PyTree) -> PyTree:
    return jax.tree.map(trees.spec, point)


def differentiable(point: PyTree) -> PyTree:
    def convert(path: Any, leaf: Any) -> jax.Array:
        is_number = isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex)
        if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` is {checks.describe(leaf)}, but what is "
                "differentiated must be real floating-point arrays. Cast integers to a float "
                "dtype, split complex numbers in two, and pass anything else as another argument."
            )
        return jnp.asarray(leaf, trees.inexact_dtype(jnp.result_type(leaf)))

    return jax.tree.map_with_path(convert, point)


def check_loss(value: Any, name: str) -> None:
    is_number = isinstance(value, jax.Array | np.ndarray | np.floating | float)
    if not (is_number and jnp.shape(value) == () and jnp.isrealobj(value)):
        escape = " unless a transform has has_aux=True" if name == "fun" else ""
        raise TypeError(
            f"`{name}` must return a real scalar, but returned {checks.describe(value)}. "
            f"Reduce it with a sum or a mean, and return nothing beside it{escape}."
        )
