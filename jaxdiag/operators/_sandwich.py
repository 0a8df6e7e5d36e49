"""B A Bᴴ, which keeps what A knows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import staging
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._algebra import lifted
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._operator import Operator, as_operator, unwrap
from jaxdiag.operators._parts import Precision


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

    known: dict[str, Any] = {"adjoint": parts.adjoint and around(parts.adjoint)}
    if factor := parts.factor:
        noise = factor.product.argument_specs
        product = trace(lambda g: lifted(forward)(factor.product(g)), *noise)
        known["factor"] = dataclasses.replace(
            factor, product=product, root=None, weights=None, is_local=False
        )
    if mismatch(inner.like, specs) is None and staging.is_entrywise(forward.code):
        known |= _scaled_parts(inner, forward, known.get("factor"))
    return Operator.of(around(inner.product), symmetric=inner.symmetric, psd=inner.psd, **known)


def _scaled_parts(inner: Operator, scale: Program, factor: Any) -> dict[str, Any]:
    """What more is known where B is diagonal."""
    parts = inner.parts

    def scales() -> PyTree:
        return scale(trees.ones(scale.argument_specs[0]))

    def times_squares(values: Program | None) -> PyTree:
        sizes = jax.tree.map(jnp.abs, trees.widen(scales()))
        if values is None:
            return jax.tree.map(jnp.square, sizes)
        # One factor at a time, since a square may be out of range where the result is not.
        return trees.map_promoted(lambda s, value: s * (s * value), sizes, values())

    known: dict[str, Any] = {"pattern": inner.pattern}
    if parts.diagonal:
        known["diagonal"] = trace(lambda: times_squares(parts.diagonal))
    if own := parts.factor:
        weights = own.root and trace(lambda: times_squares(own.weights))
        known["factor"] = dataclasses.replace(own, product=factor.product, weights=weights)
    if parts.precision and not trees.is_complex(scale.result_specs):
        product, sizes, precondition = parts.precision

        def between(middle: Program, power: int) -> Program:
            def apply(v: PyTree) -> PyTree:
                by = jax.tree.map(lambda s: s**power, scales())
                return trees.times(by, middle(trees.times(by, v)))

            return trace(apply, *middle.argument_specs)

        known["precision"] = Precision(
            between(product, -1),
            sizes and trace(lambda: trees.map_promoted(lambda d, s: d / s**2, sizes(), scales())),
            precondition and between(precondition, 1),
        )
    return known
