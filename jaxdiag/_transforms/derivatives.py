"""Transforms in the manner of `jax.grad`, for the diagonals of Hessians and Jacobians."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, TypedDict, Unpack, overload

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature import exact as exact_routes
from jaxdiag._methods.auto import Auto
from jaxdiag._methods.protocol import Method
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import trace
from jaxdiag._transforms import exact, replicas
from jaxdiag._transforms.estimator import Estimator, key_after
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.operators import _derivatives as derivatives
from jaxdiag.operators._derivatives import Argnums
from jaxdiag.operators._operator import Operator

Function = Callable[..., Any]
FunctionOfKey = Callable[Concatenate[jax.Array, ...], Any]

# Told apart by its identity from a `Hutchinson()` that the caller has passed.
_DEFAULT_METHOD = Hutchinson()


class _Options(TypedDict, total=False):
    argnums: Argnums
    has_aux: bool
    chunk_size: int | None
    axis_name: AxisName


@overload
def hessian_diag(fun: Function, m: None = None, **options: Unpack[_Options]) -> Function: ...
@overload
def hessian_diag(
    fun: Function, m: int, *, method: Method = ..., **options: Unpack[_Options]
) -> FunctionOfKey: ...
def hessian_diag(
    fun: Function,
    m: int | None = None,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = _DEFAULT_METHOD,
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function for $\operatorname{diag} \nabla^2 f$: exact, or from `m` products.

    With no `m`, it reads `fun`'s program, and each term takes its cheapest exact route. That is one
    pass for a penalty or a regression, and one for each unit of a small network, where a pass is
    about the work of a Hessian-vector product. Beyond 100,000 passes it refuses. `explain` tells
    the cost beforehand.

    Args:
        fun: A function with a real scalar value, which `jax.grad` can differentiate twice.
        m: The budget of Hessian-vector products, for an estimate.
        argnums: Which positional argument, or tuple of them, to differentiate by.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        method: How to spend `m` products. `Auto()` is exact where they cover the exact route, and
            far more accurate than the default on networks.
        chunk_size: At most how many probes are `vmap`ped at a time.
        axis_name: The `shard_map` or `pmap` axis that the batch is split over. `fun` is then the
            mean over the local shard, and the result is that of the whole batch.

    Returns:
        A function of `fun`'s arguments that returns the diagonal, shaped like the gradient, or
        `(diagonal, aux)`. With `m`, it takes a key first.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> def fun(x):
        ...     return jnp.sum(x**3)
        >>> jd.hessian_diag(fun)(jnp.array([1.0, 2.0]))
        Array([ 6., 12.], dtype=float32)
        >>> jd.hessian_diag(fun, m=1)(jax.random.key(0), jnp.array([1.0, 2.0]))
        Array([ 6., 12.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    chunk_size = checks.chunk_size(chunk_size)

    def run_exactly(partial: Function, point: PyTree) -> Any:
        diagonal = exact.hessian_diagonal(value_of(partial, has_aux), point, chunk_size, axis_name)
        if has_aux:
            return diagonal, partial(differentiable(point))[1]
        return diagonal

    if m is None:
        return exact_transform(fun, argnums, method is not _DEFAULT_METHOD, run_exactly)
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        result, _, hessian = replicas.value_grad_and_hessian(
            partial, point, has_aux, axis_name, "fun"
        )
        diagonal = estimate.of_hessian(hessian, key, value_of(partial, has_aux), point, axis_name)
        return (diagonal, result[1]) if has_aux else diagonal

    return keyed_transform(fun, argnums, run)


@overload
def value_grad_and_hessian_diag(
    fun: Function, m: None = None, **options: Unpack[_Options]
) -> Function: ...
@overload
def value_grad_and_hessian_diag(
    fun: Function, m: int, *, method: Method = ..., **options: Unpack[_Options]
) -> FunctionOfKey: ...
def value_grad_and_hessian_diag(
    fun: Function,
    m: int | None = None,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = _DEFAULT_METHOD,
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Like `hessian_diag`, but returns $f$, $\nabla f$ and $\operatorname{diag} \nabla^2 f$.

    One forward and one backward pass serve all three, except that `Auto` and the exact route make
    their own passes over the examples. With `axis_name`, the value and the gradient are averaged
    over the replicas too; `aux` stays each replica's own.

    Returns:
        A function of `fun`'s arguments that returns `(value, grad, diagonal)`, or
        `((value, aux), grad, diagonal)`. With `m`, it takes a key first.

    Examples:
        >>> import jaxdiag as jd
        >>> results = jd.value_grad_and_hessian_diag(lambda x: x**3)(3.0)
        >>> [float(result) for result in results]
        [27.0, 27.0, 18.0]

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    chunk_size = checks.chunk_size(chunk_size)

    def run_exactly(partial: Function, point: PyTree) -> Any:
        diagonal = exact.hessian_diagonal(value_of(partial, has_aux), point, chunk_size, axis_name)
        if axis_name is None:
            result, grad = jax.value_and_grad(partial, has_aux=has_aux)(differentiable(point))
        else:
            result, grad, _ = replicas.value_grad_and_hessian(
                partial, point, has_aux, axis_name, "fun"
            )
        return result, grad, diagonal

    if m is None:
        return exact_transform(fun, argnums, method is not _DEFAULT_METHOD, run_exactly)
    estimate = Estimator.of(m, method, chunk_size)

    def run(key: jax.Array, partial: Function, point: PyTree) -> Any:
        result, grad, hessian = replicas.value_grad_and_hessian(
            partial, point, has_aux, axis_name, "fun"
        )
        key, value = key_after(key, grad, hessian), value_of(partial, has_aux)
        return result, grad, estimate.of_hessian(hessian, key, value, point, axis_name)

    return keyed_transform(fun, argnums, run)


@overload
def jacobian_diag(fun: Function, m: None = None, **options: Unpack[_Options]) -> Function: ...
@overload
def jacobian_diag(
    fun: Function, m: int, *, method: Method = ..., **options: Unpack[_Options]
) -> FunctionOfKey: ...
def jacobian_diag(
    fun: Function,
    m: int | None = None,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = _DEFAULT_METHOD,
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function for $\partial f_i / \partial x_i$: exact, or estimated from `m` products.

    `fun`'s result must have the structure and shapes of its argument. If `fun` treats the rows of
    a batch apart, as a denoiser or a flow does, the exact route takes one product for each entry of
    a row. The rest is as for `hessian_diag`; with `axis_name`, the Jacobian is that of the
    replicas' mean.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.jacobian_diag(lambda x: x**2)(jnp.array([1.0, 2.0]))
        Array([2., 4.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    chunk_size = checks.chunk_size(chunk_size)

    def run(key: jax.Array | None, partial: Function, point: PyTree) -> Any:
        point = replicas.localize(differentiable(point), axis_name)
        value, forward, aux = linearizing.linearize(partial, point, has_aux)
        # The transpose has the same diagonal.
        product, is_transposed = linearizing.trace_either_way(value, forward, point)
        if key is None:
            like = point if is_transposed else value
            diagonal = exact.run(lambda: exact_routes.of_product(product, chunk_size), like)
        else:
            diagonal = estimate(Operator.of(product, is_derivative=True), key)
        diagonal = replicas.mean(diagonal, axis_name)
        return (diagonal, aux) if has_aux else diagonal

    if m is None:
        return exact_transform(
            fun, argnums, method is not _DEFAULT_METHOD, functools.partial(run, None)
        )
    estimate = Estimator.of(m, method, chunk_size)
    return keyed_transform(fun, argnums, run)


@overload
def gram_diag(fun: Function, m: None = None, **options: Unpack[_Options]) -> Function: ...
@overload
def gram_diag(
    fun: Function, m: int, *, method: Method = ..., **options: Unpack[_Options]
) -> FunctionOfKey: ...
def gram_diag(
    fun: Function,
    m: int | None = None,
    *,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = _DEFAULT_METHOD,
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function for $\operatorname{diag} J^\top J$, where $J$ is `fun`'s Jacobian.

    $J$ need not be square. With no `m`, the result is exact. With `m` and plain `Hutchinson`, it
    is the mean of $(J^\top g)^2$ over probes $g$ of the output: it is never negative, and every
    entry's relative standard deviation is at most $\sqrt{2/m}$. Any other method runs on the
    operator $J^\top J$.

    The rest is as for `hessian_diag`; with `axis_name`, the result is the replicas' mean.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.gram_diag(lambda x: 3 * x[:1])(jnp.ones(2))
        Array([9., 0.], dtype=float32)
    """
    chunk_size = checks.chunk_size(chunk_size)

    def estimated(key: jax.Array, forward: Function, point: PyTree, value: PyTree) -> PyTree:
        if isinstance(method, Auto):
            route = exact.gram_route(forward, point, value, chunk_size)
            if route.passes <= estimate.m:
                return exact.run(lambda: route, point)
        backward = trace(linearizing.transpose(forward, point), specs_of(value))
        if isinstance(method, Hutchinson) and method.is_plain:
            squares = estimate._replace(method=MeanSquare(method.probes))
            return squares(Operator.of(backward), key)
        return estimate(derivatives.pulled_back(forward, backward), key)

    def run(key: jax.Array | None, partial: Function, point: PyTree) -> Any:
        point = replicas.localize(differentiable(point), axis_name)
        value, forward, aux = linearizing.linearize(partial, point, has_aux)
        if trees.is_complex(value):
            raise TypeError("`fun` returned complex values. Return (real part, imaginary part).")
        if key is None:
            diagonal = exact.run(lambda: exact.gram_route(forward, point, value, chunk_size), point)
        else:
            diagonal = estimated(key, forward, point, value)
        diagonal = replicas.mean(diagonal, axis_name)
        return (diagonal, aux) if has_aux else diagonal

    if m is None:
        return exact_transform(
            fun, argnums, method is not _DEFAULT_METHOD, functools.partial(run, None)
        )
    estimate = Estimator.of(m, method, chunk_size)
    return keyed_transform(fun, argnums, run)


def value_of(fun: Function, has_aux: bool) -> Function:
    return lambda point: checks.split_aux(fun(point), has_aux, "fun")[0]


def keyed_transform(fun: Function, argnums: Argnums, run: Function) -> Function:
    checks.function(fun, "fun", "a loss")

    # Not named `key`: `jit` would confuse it with a keyword of that name meant for `fun`.
    def transformed(probe_key: jax.Array, /, *args: Any, **kwargs: Any) -> Any:
        key = checks.key(probe_key)
        return run(key, *derivatives.select_arguments(fun, args, kwargs, argnums))

    # Not functools.wraps: `jit` would read `fun`'s signature, which lacks the key.
    return _named_like(fun, transformed)


def exact_transform(fun: Function, argnums: Argnums, has_method: bool, run: Function) -> Function:
    checks.function(fun, "fun", "a loss")
    if has_method:
        raise TypeError(
            "`method` was given without `m`, but it says how to spend `m` products. Pass `m` too "
            "for an estimate, or leave both out for the exact diagonal."
        )

    def transformed(*args: Any, **kwargs: Any) -> Any:
        partial, point = derivatives.select_arguments(fun, args, kwargs, argnums)
        if checks.is_key(point):
            raise TypeError(
                "A key was passed, but with no `m` the diagonal is exact and takes none. Pass "
                "`fun`'s own arguments alone, or give `m` for an estimate."
            )
        return run(partial, point)

    # So that `jit` finds `fun`'s arguments by their names.
    transformed.__wrapped__ = fun  # type: ignore[attr-defined]
    return _named_like(fun, transformed)


def _named_like(fun: Function, transformed: Function) -> Function:
    for attribute in ("__name__", "__qualname__", "__module__", "__doc__"):
        if hasattr(fun, attribute):
            setattr(transformed, attribute, getattr(fun, attribute))
    return transformed
