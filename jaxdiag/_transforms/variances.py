"""`inverse_hessian_diag`: a thin name for the diagonal of `inverse(hessian(...))`."""

import contextlib
from collections.abc import Callable
from typing import TypedDict, Unpack, overload

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods import cholesky_variances
from jaxdiag._methods.auto import Auto
from jaxdiag._methods.protocol import Method
from jaxdiag._tracing import compiling, failures, linearizing, precision
from jaxdiag._tracing.program import NEEDS_VALUES, trace
from jaxdiag._transforms import derivatives, replicas
from jaxdiag._transforms.derivatives import Function, FunctionOfKey
from jaxdiag._transforms.estimator import Estimator
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.operators import _inverse, _scaling
from jaxdiag.operators._algebra import covariance_after
from jaxdiag.operators._derivatives import Argnums, with_loss
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Outer
from jaxdiag.operators._sandwich import sandwich

# A float32 matrix of this size takes 1.6 GB, and the factorization holds a few of them.
MOST_FACTORIZED = 20_000

# Told apart by its identity from an `Auto()` that the caller has passed.
_DEFAULT_METHOD = Auto()


class _Options(TypedDict, total=False):
    derived: Callable[[PyTree], PyTree] | None
    argnums: Argnums
    has_aux: bool
    chunk_size: int | None
    axis_name: AxisName


@overload
def inverse_hessian_diag(
    fun: Function, m: None = None, **options: Unpack[_Options]
) -> Function: ...
@overload
def inverse_hessian_diag(
    fun: Function, m: int, *, method: Method = ..., **options: Unpack[_Options]
) -> FunctionOfKey: ...
def inverse_hessian_diag(
    fun: Function,
    m: int | None = None,
    *,
    derived: Callable[[PyTree], PyTree] | None = None,
    argnums: Argnums = 0,
    has_aux: bool = False,
    method: Method = _DEFAULT_METHOD,
    chunk_size: int | None = None,
    axis_name: AxisName = None,
) -> Function:
    r"""Makes a function for $\operatorname{diag} (\nabla^2 f)^{-1}$: exact, or from `m` solves.

    If `fun` is a negative log density at its mode, these are the parameters' variances, and their
    roots the standard errors. The parameters may be in any units. If the point is no minimum, or
    the model is not identified, the result is NaN, and outside `jit` a warning says which.

    With no `m`, it stores and factorizes the Hessian, and refuses more than 20,000 parameters.
    With `m`, it does so up to 2,048. Beyond that, up to half of the solves make the small leaves
    exact, and the others sample what the Hessian's diagonal does not explain. For error bars, pass
    `operators.inverse(operators.hessian(...), psd=True)` to `diag_with_error`.

    Args:
        fun: A function with a real scalar value, which `jax.grad` can differentiate twice.
        m: The budget of solves, for an estimate.
        derived: A function of the parameters. The result is then the diagonal of $J H^{-1} J^\top$
            for its Jacobian $J$, shaped like its value. Up to `m` quantities are exact, and any
            more share the `m` solves.
        argnums: Which positional argument, or tuple of them, holds the parameters.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        method: How to spend `m` solves.
        chunk_size: At most how many probes are `vmap`ped at a time.
        axis_name: The axis that the batch is split over. The loss is then the mean of the
            replicas' losses. A log density is a sum, so `psum` it in `fun`.

    Returns:
        A function of `fun`'s arguments that returns the variances, shaped like the parameters, or
        `(variances, aux)`. With `m`, it takes a key first.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> def loss(w):
        ...     return w[0] ** 2 + w[0] * w[1] + w[1] ** 2 / 2
        >>> jd.inverse_hessian_diag(loss)(jnp.zeros(2)).round(3)
        Array([1., 2.], dtype=float32)
        >>> jd.inverse_hessian_diag(loss, derived=jnp.sum)(jnp.zeros(2)).round(3)
        Array(1., dtype=float32)
    """
    chunk_size = checks.chunk_size(chunk_size)
    if derived is not None:
        checks.function(derived, "derived", "a function of the parameters")

    def run(key: jax.Array | None, partial: Function, point: PyTree) -> PyTree:
        point = differentiable(point)
        loss = derivatives.value_of(partial, has_aux)
        if key is None:
            _check_size(point)

        def variances() -> PyTree:
            if key is None:
                return _exactly(_hessian(loss, point, axis_name), derived, point, chunk_size)
            covariance = _inverse.inverse(_readable_hessian(loss, point, axis_name), psd=True)
            if derived is not None:
                covariance = sandwich(
                    _jacobian(derived, replicas.localize(point, axis_name)), covariance
                )
            return estimate(covariance, key)

        def one_solve() -> PyTree:
            return _inverse.look_for_fault(_readable_hessian(loss, point, axis_name))

        # Every replica has the same result, but a solve hides that from its type.
        result = replicas.mean(_compiled(variances, one_solve), axis_name)
        if has_aux:
            return result, partial(point)[1]
        return result

    if m is None:
        has_method = method is not _DEFAULT_METHOD
        return derivatives.exact_transform(fun, argnums, has_method, lambda *args: run(None, *args))
    estimate = Estimator.of(m, method, chunk_size)
    return derivatives.keyed_transform(fun, argnums, run)


def _check_size(point: PyTree) -> None:
    if trees.size(point) > MOST_FACTORIZED:
        raise ValueError(
            f"`m` was left out, but the exact variances need the whole Hessian of "
            f"{trees.size(point):,} parameters, and the limit is {MOST_FACTORIZED:,}. Pass `m` for "
            "an estimate, such as m=64."
        )


def _hessian(loss: Function, point: PyTree, axis_name: AxisName) -> Operator:
    with precision.full_by_default():
        return replicas.value_grad_and_hessian(loss, point, False, axis_name, "fun")[2]


def _readable_hessian(loss: Function, point: PyTree, axis_name: AxisName) -> Operator:
    """The Hessian, with what is needed to find its diagonal."""
    hessian = _hessian(loss, point, axis_name)
    if axis_name is None:
        return with_loss(hessian, loss, point)

    # A solve's result varies over the replicas as its data do, so all of its vectors must.
    def on_each_replica(v: PyTree) -> PyTree:
        return replicas.localize(whole(replicas.mean(v, axis_name)), axis_name)

    whole, like = hessian.product, specs_of(replicas.localize(point, axis_name))
    hessian = Operator.of(trace(on_each_replica, like), symmetric=True)
    # Each replica reads the loss of its own examples, unless that already spans the replicas.
    local = replicas.local_hessian(loss, point, axis_name)
    local_diagonal = None
    if local is not None:
        local_diagonal = _scaling.exact_diagonal(local.parts)
    if local_diagonal is None:
        return hessian.bare(is_derivative=True)
    diagonal = replicas.localize(replicas.mean(local_diagonal(), axis_name), axis_name)
    return hessian.bare(diagonal=trace(lambda: diagonal), is_derivative=True)


def _jacobian(derived: Function, point: PyTree) -> Function:
    value, forward, _ = linearizing.linearize(derived, point, False, "derived")
    if trees.is_complex(value):
        raise TypeError("`derived` returned complex values. Return (real part, imaginary part).")
    return forward


def _exactly(
    hessian: Operator, derived: Function | None, point: PyTree, chunk_size: int | None
) -> PyTree:
    covariance, like = _inverse.to_factorize(hessian), point
    if derived is not None:
        forward = trace(_jacobian(derived, point), specs_of(point))
        like = forward.result_specs
        backward = trace(linearizing.reverse(forward), like)
        outer = Outer(precision.full(forward), precision.full(backward))
        covariance = covariance_after(outer, covariance, is_entrywise=False)
    return failures.narrow(cholesky_variances.with_errors(covariance, chunk_size)[0], like)


def _compiled(variances: Callable[[], PyTree], one_solve: Callable[[], PyTree]) -> PyTree:
    """`variances()` as one program. If it gives NaN, `one_solve` is the quickest to say why."""
    program = None
    with contextlib.suppress(*NEEDS_VALUES):
        program = trace(variances)
    if program is None:
        # Outside `jit`, `jax.grad` allows Python control flow on values, so we do too.
        return variances()
    result = compiling.call_program(program)
    failures.explain(result, lambda: trace(one_solve), lambda: program)
    return result
