"""Transforms in the manner of `jax.grad`, for the diagonals of Hessians and Jacobians."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import trace
from jaxdiag._transforms import replicas
from jaxdiag._transforms.estimator import Estimator, key_after
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.operators import _derivatives as derivatives
from jaxdiag.operators._derivatives import Argnums
from jaxdiag.operators._operator import Operator

Function = Callable[..., Any]


def hessian_diag(
    fun: Function,
    m: int,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function that estimates $\operatorname{diag} \nabla^2 f$ from `m` products.

    Args:
        fun: A function with a real scalar value, which `jax.grad` can differentiate twice.
        m: The budget of Hessian-vector products.
        argnums: Which positional argument, or tuple of them, to differentiate by.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        method: How to spend the products. `Auto()` finds the structure in `fun`'s own program: it
            is exact on penalties and generalized linear models, and far more accurate on networks.
        chunk_size: At most how many probes are `vmap`ped at a time.
        axis_name: The `shard_map` or `pmap` axis that the batch is split over. `fun` is then the
            mean over the local shard, and the result is that of the whole batch.

    Returns:
        A function `(key, /, *args, **kwargs)` that returns the diagonal, shaped like the
        gradient, or `(diagonal, aux)`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> curvature = jd.hessian_diag(lambda x: jnp.sum(x**3), 1)
        >>> curvature(jax.random.key(0), jnp.array([1.0, 2.0]))
        Array([ 6., 12.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        result, _, hessian = replicas.value_grad_and_hessian(
            partial, point, has_aux, axis_name, "fun"
        )
        diagonal = estimate.of_hessian(hessian, key, _value_of(partial, has_aux), point, axis_name)
        return (diagonal, result[1]) if has_aux else diagonal

    return _transform(fun, argnums, run)


def value_grad_and_hessian_diag(
    fun: Function,
    m: int,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Like `hessian_diag`, but returns $f$, $\nabla f$ and $\operatorname{diag} \nabla^2 f$.

    One forward and one backward pass serve all three, except that `Auto` makes its own passes
    over the examples. With `axis_name`, the value and the gradient are averaged over the replicas
    too; `aux` stays each replica's own.

    Returns:
        A function `(key, /, *args, **kwargs)` that returns `(value, grad, diagonal)`, or
        `((value, aux), grad, diagonal)`.

    Examples:
        >>> import jax, jaxdiag as jd
        >>> results = jd.value_grad_and_hessian_diag(lambda x: x**3, 1)(jax.random.key(0), 3.0)
        >>> [float(result) for result in results]
        [27.0, 27.0, 18.0]

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        result, grad, hessian = replicas.value_grad_and_hessian(
            partial, point, has_aux, axis_name, "fun"
        )
        key, value = key_after(key, grad, hessian), _value_of(partial, has_aux)
        return result, grad, estimate.of_hessian(hessian, key, value, point, axis_name)

    return _transform(fun, argnums, run)


def jacobian_diag(
    fun: Function,
    m: int,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function that estimates $\partial f_i / \partial x_i$ from `m` products.

    `fun`'s result must have the structure and shapes of its argument. The rest is as for
    `hessian_diag`; with `axis_name`, the Jacobian is that of the replicas' mean.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> jd.jacobian_diag(lambda x: x**2, 1)(jax.random.key(0), jnp.array([1.0, 2.0]))
        Array([2., 4.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        point = replicas.localize(differentiable(point), axis_name)
        value, forward, aux = linearizing.linearize(partial, point, has_aux)
        # The transpose has the same diagonal.
        product, _ = linearizing.trace_either_way(value, forward, point)
        diagonal = replicas.mean(estimate(Operator.of(product), key), axis_name)
        return (diagonal, aux) if has_aux else diagonal

    return _transform(fun, argnums, run)


def gram_diag(
    fun: Function,
    m: int,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function that estimates $\operatorname{diag} J^\top J$, for `fun`'s Jacobian $J$.

    $J$ need not be square. With plain `Hutchinson`, the estimate is the mean of $(J^\top g)^2$
    over probes $g$ of the output: it is never negative, and every entry's relative standard
    deviation is at most $\sqrt{2/m}$. Any other method runs on the operator $J^\top J$.

    The rest is as for `hessian_diag`; with `axis_name`, the result is the replicas' mean.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> jd.gram_diag(lambda x: 3 * x[:1], 1)(jax.random.key(0), jnp.ones(2))
        Array([9., 0.], dtype=float32)
    """
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        point = replicas.localize(differentiable(point), axis_name)
        value, forward, aux = linearizing.linearize(partial, point, has_aux)
        if trees.is_complex(value):
            raise TypeError("`fun` returned complex values. Return (real part, imaginary part).")
        backward = trace(linearizing.transpose(forward, point), specs_of(value))
        if isinstance(method, Hutchinson) and method.is_plain:
            factor = Operator.of(backward)
            diagonal = Estimator.of(m, MeanSquare(method.probes), chunk_size)(factor, key)
        else:
            diagonal = estimate(derivatives.pulled_back(forward, backward), key)
        diagonal = replicas.mean(diagonal, axis_name)
        return (diagonal, aux) if has_aux else diagonal

    return _transform(fun, argnums, run)


def _value_of(fun: Function, has_aux: bool) -> Function:
    return lambda point: checks.split_aux(fun(point), has_aux, "fun")[0]


def _transform(fun: Function, argnums: Argnums, run: Function) -> Function:
    checks.function(fun, "fun", "a loss")

    # Not named `key`: `jit` would confuse it with a keyword of that name meant for `fun`.
    def transformed(probe_key: jax.Array, /, *args: Any, **kwargs: Any) -> Any:
        key = checks.key(probe_key)
        return run(key, *derivatives.select_arguments(fun, args, kwargs, argnums))

    # Not functools.wraps: `jit` would read `fun`'s signature, which lacks the key.
    for attribute in ("__name__", "__qualname__", "__module__", "__doc__"):
        if hasattr(fun, attribute):
            setattr(transformed, attribute, getattr(fun, attribute))
    return transformed
