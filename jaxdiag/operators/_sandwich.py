"""B A Bᴴ, which keeps what A knows."""

import dataclasses
from typing import Any

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._algebra import covariance_after, lifted
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._operator import Operator, as_operator, unwrap
from jaxdiag.operators._parts import Factor, Outer, Parts, Precision


def sandwich(outer: Any, A: Any, *, like: Any = None) -> Operator:
    r"""The operator $B A B^*$: the covariance of $Bx$, where $A$ is that of $x$.

    If $A$ knows its factor $F$, this knows $BF$. If $B$ only scales each entry, it also keeps
    $A$'s sparsity pattern. That is the way to scale a covariance by a traced number.

    Args:
        outer: $B$: a matrix, or a linear function of `A`'s vectors. It need not be square.
        A: Anything that `diag_estimate` takes as `matvec_fn`.
        like: What `A` takes, if it is a bare function.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> steps = jd.operators.diagonal(jnp.array([1.0, 2.0, 3.0]))
        >>> jd.diag_exact(jd.operators.sandwich(jnp.cumsum, steps))
        Array([1., 3., 6.], dtype=float32)
    """
    inner = as_operator(A, like, "A", study=True)
    forward, backward = with_transpose(unwrap(outer), inner.like, "outer", "A")
    parts, (specs,) = inner.parts, backward.argument_specs

    def around(middle: Program) -> Program:
        return trace(lambda v: lifted(forward)(lifted(middle)(backward(v))), specs)

    result = Parts(around(inner.product), symmetric=inner.symmetric, psd=inner.psd)
    if parts.adjoint is not None:
        result = dataclasses.replace(result, adjoint=around(parts.adjoint))
    if parts.factor is not None:
        result = dataclasses.replace(result, factor=_factor_after(forward, parts.factor))
    is_entrywise = mismatch(inner.like, specs) is None and staging.is_entrywise(forward.code)
    if parts.covariance is not None:
        covariance = covariance_after(
            Outer(forward, backward), parts.covariance, is_entrywise=is_entrywise
        )
        result = dataclasses.replace(result, covariance=covariance)
    if is_entrywise:
        result = _with_scaled_parts(result, parts, forward)
    return Operator.holding(result)


def _factor_after(outer: Program, factor: Factor) -> Factor:
    """BF, which in general has neither the symmetric root nor the pattern of F."""
    product = trace(lambda g: lifted(outer)(factor.product(g)), *factor.product.argument_specs)
    return dataclasses.replace(factor, product=product, root=None, weights=None, is_local=False)


def _with_scaled_parts(result: Parts, inner: Parts, scale: Program) -> Parts:
    """`result`, with what more it knows of B A Bᴴ where B is the diagonal matrix `scale`."""
    diagonal, factor, precision = None, None, None
    if inner.diagonal is not None:
        diagonal = _times_squares(scale, inner.diagonal)
    if inner.factor is not None and result.factor is not None:
        weights = None
        if inner.factor.root is not None:
            weights = _times_squares(scale, inner.factor.weights)
        factor = dataclasses.replace(inner.factor, product=result.factor.product, weights=weights)
    if inner.precision is not None and not trees.is_complex(scale.result_specs):
        precision = _scaled_precision(scale, inner.precision)
    return dataclasses.replace(
        result, pattern=inner.pattern, diagonal=diagonal, factor=factor, precision=precision
    )


def _entries(scale: Program) -> Vector:
    """The diagonal of the diagonal matrix `scale`."""
    return Vector(scale(trees.ones(scale.argument_specs[0])))


def _times_squares(scale: Program, values: Program | None) -> Program:
    """|B|² times `values`, where None stands for ones. Neither program takes an argument."""

    def scaled() -> PyTree:
        sizes = abs(trees.widen(_entries(scale)))
        if values is None:
            return (sizes * sizes).tree
        # One factor at a time, since a square may be out of range where the result is not.
        return (sizes * (sizes * Vector(values()))).tree

    return trace(scaled)


def _scaled_precision(scale: Program, precision: Precision) -> Precision:
    """B⁻¹ Q B⁻¹, the precision of Bx if Q is that of x."""

    def between(middle: Program, power: int) -> Program:
        def apply(v: PyTree) -> PyTree:
            side = (_entries(scale) ** power).tree
            return trees.times(side, middle(trees.times(side, v)))

        return trace(apply, *middle.argument_specs)

    product, sizes, precondition = precision
    scaled_sizes, scaled_precondition = None, None
    if sizes is not None:
        scaled_sizes = trace(lambda: (Vector(sizes()) / trees.widen(_entries(scale)) ** 2).tree)
    if precondition is not None:
        scaled_precondition = between(precondition, 1)
    return Precision(between(product, -1), scaled_sizes, scaled_precondition)
