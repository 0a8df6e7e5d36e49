"""A function of a symmetric operator, by the Lanczos process.

Differentiating the process itself is unstable once it has converged, and wrong where it ends
early. The derivative here is the Daleckii-Krein formula, on Ritz values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import failures, linearizing
from jaxdiag._programs.program import Program, trace
from jaxdiag.operators import _lanczos as lanczos
from jaxdiag.operators._convert import as_operator
from jaxdiag.operators._operator import Factor, Operator, RootPair, check_one_field

_NEGATIVE = (
    "The result is NaN because `matrix_function`'s `f` is negative on the spectrum of `A`, so "
    "f(A) has no factor. Leave psd=True out."
)


def matrix_function(
    f: Callable[[jax.Array], jax.Array],
    A: Any,
    steps: int,
    *,
    like: Any = None,
    psd: bool = False,
    rtol: float = 1e-2,
) -> Operator:
    r"""The operator $v \mapsto f(A)\,v \approx \|v\|\,Q f(Q^* A Q)\,e_1$, for symmetric $A$.

    $Q$ is the Lanczos basis of $v$. Each product takes `steps` products with $A$, and holds as
    many vectors. It can be differentiated once, with respect to what `A` and `f` hold.

    Args:
        f: A real function, applied to each entry of a vector of eigenvalues.
        A: Anything that `diag_estimate` takes as `matvec_fn`. Products are NaN if it is clearly
            not symmetric.
        steps: The number of Lanczos steps.
        like: What `A` takes, if it is a bare function.
        psd: Promises that `f` is not negative on the spectrum. The operator then knows its
            factor $\sqrt f(A)$, which `Auto` and `RowNorms` use.
        rtol: A product is NaN if its estimated relative error is above this: add steps.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_exact(jd.operators.matrix_function(jnp.square, A, 2)).round(3)
        Array([ 5., 10.], dtype=float32)

    Reference:
        Higham, "Functions of Matrices: Theory and Computation", 2008.
    """
    operator = as_operator(A, like, "A", study=True)
    check_one_field(operator)
    steps = max(min(checks.count(steps, "steps"), trees.size(operator.like)), 1)
    checks.number(rtol, "rtol", 0, open_low=True)
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    scalar = _trace_scalar(f, jax.ShapeDtypeStruct((steps,), jnp.finfo(dtype).dtype))
    wide_like = jax.tree.map(lambda spec: trees.spec(spec, dtype), operator.like)
    product = trace(lambda v: stacks.in_dtype(operator(v), dtype), wide_like)

    def apply(vector: PyTree) -> PyTree:
        result = _apply(float(rtol), product, scalar, stacks.in_dtype(vector, dtype))
        return trees.cast_like(result, operator.like)

    factor = None
    if psd:
        root = trace(lambda noise: _root_pair(float(rtol), product, scalar, noise), wide_like)
        factor = Factor.of_root(root, None, operator.like)
    return Operator.of(
        trace(apply, operator.like),
        symmetric=True,
        psd=psd,
        neighbours=operator.neighbours,
        factor=factor,
    )


def _trace_scalar(f: Any, values: jax.ShapeDtypeStruct) -> Program:
    checks.function(f, "f", "a function first, such as jnp.exp")

    def checked(values: jax.Array) -> jax.Array:
        result = f(values)
        if getattr(result, "shape", None) != values.shape or trees.is_complex(result):
            raise TypeError(
                f"`f` returned {checks.describe(result)} for a vector of eigenvalues. "
                "Pass a real function that acts on each entry, such as jnp.exp."
            )
        return result.astype(values.dtype)

    return trace(checked, values)


def _decompose(product: Program, scalar: Program, vector: PyTree) -> lanczos.Ritz:
    return lanczos.decompose(product, vector, scalar.argument_specs[0].shape[0])


def _evaluate(rtol: float, product: Program, scalar: Program, vector: PyTree) -> PyTree:
    return lanczos.apply_function(scalar, _decompose(product, scalar, vector), rtol)


_apply = jax.custom_jvp(_evaluate, nondiff_argnums=(0,))


@functools.partial(_apply.defjvp, symbolic_zeros=True)
def _apply_jvp(rtol: float, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    product, scalar, vector = _once(primals[0]), _once(primals[1]), primals[2]
    d_product, d_scalar, d_vector = tangents
    changes = []
    if _moves(d_vector):
        changes.append(_apply_linearly(rtol, product, scalar, _dense(d_vector)))
    if _moves((d_product, d_scalar)):
        ritz = _decompose(product, scalar, _once(vector))
    if _moves(d_scalar):
        _, d_gains = jax.jvp(lambda f: f(ritz.values), (scalar,), (_dense(d_scalar),))
        changes.append(ritz.expand(d_gains))
    if _moves(d_product):
        parts = stacks.weigh(stacks.combine(ritz.basis, ritz.rotation), ritz.weights)
        _, moved = jax.jvp(lambda a: jax.vmap(a)(parts), (product,), (_dense(d_product),))
        changes.append(_sum_slopes(product, scalar, ritz.values, moved))
    result = _apply(rtol, *primals)
    change = functools.reduce(trees.add, changes)
    return result, trees.nan_unless(trees.all_finite(result), change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root_pair(rtol: float, product: Program, scalar: Program, vector: PyTree) -> RootPair:
    """√f(A) and f(A) times the vector, from one run."""
    ritz = _decompose(product, scalar, vector)
    twice = lanczos.apply_function(scalar, ritz, rtol)
    gains = jnp.where(ritz.weights == 0, 0, scalar(ritz.values))
    rounding = 8 * float(jnp.finfo(gains.dtype).eps) * jnp.abs(gains).max()
    is_positive = failures.checked(gains.min() >= -rounding, _NEGATIVE)
    once = lanczos.apply_function(lambda x: trees.sqrt(scalar(x)), ritz, rtol)
    is_valid = is_positive & trees.all_finite((once, twice))
    return RootPair(trees.select(is_valid, once, trees.zeros(once)), twice, is_valid)


@functools.partial(_root_pair.defjvp, symbolic_zeros=True)
def _root_pair_jvp(rtol: float, primals: Any, tangents: Any) -> tuple[RootPair, RootPair]:
    pair, (product, scalar, vector), (d_product, d_scalar, d_vector) = (
        _root_pair(rtol, *primals),
        primals,
        tangents,
    )

    root = trace(lambda x: trees.sqrt(scalar(x)), *scalar.argument_specs)
    # The root reads some of the arrays that f reads, and they move in the same way.
    moves = dict(zip(map(id, scalar.data), d_scalar.data, strict=True))
    d_root = Program(tuple(moves[id(array)] for array in root.data), root.code)
    _, once = _apply_jvp(math.inf, (product, root, vector), (d_product, d_root, d_vector))
    _, twice = _apply_jvp(rtol, primals, tangents)
    return pair, RootPair(once, twice, np.zeros((), jax.dtypes.float0))


def _apply_linearly(rtol: float, product: Program, scalar: Program, vector: PyTree) -> PyTree:
    def forward(v: PyTree) -> PyTree:
        return _evaluate(rtol, product, scalar, v)

    return linearizing.with_adjoint(forward, forward, vector)


def _sum_slopes(product: Program, scalar: Program, values: jax.Array, moved: Stack) -> PyTree:
    """Σⱼ f[A, valuesⱼ] movedⱼ. Its adjoint, which `grad` uses, takes a single Lanczos run."""
    first = jnp.arange(len(values)) == 0

    def slopes(vector: PyTree) -> tuple[lanczos.Ritz, jax.Array]:
        ritz = _decompose(product, scalar, vector)
        table = lanczos.divided_differences(scalar, values, ritz.values)
        return ritz, jnp.where(ritz.weights[None] == 0, 0, table)

    def forward(stack: Stack) -> Stack:
        def term(item: tuple[jax.Array, PyTree]) -> PyTree:
            ritz, table = slopes(item[1])
            return ritz.expand(table[item[0]])

        terms = jax.lax.map(term, (jnp.arange(len(values)), stack))
        # The sum goes in the first column, since the result must be shaped like the input.
        return stacks.combine(terms, jnp.broadcast_to(first, (len(values), len(values))))

    def adjoint(stack: Stack) -> Stack:
        ritz, table = slopes(stacks.combine(stack, first))
        return jax.vmap(ritz.expand)(table)

    return stacks.combine(linearizing.with_adjoint(forward, adjoint, moved), first)


@jax.custom_jvp
def _once(tree: PyTree) -> PyTree:
    return tree


@_once.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "`matrix_function` can be differentiated only once. Use finite differences of its gradient."
    )


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _moves(tangents: PyTree) -> bool:
    return not all(map(_is_zero, jax.tree.leaves(tangents)))


def _dense(tangents: PyTree) -> PyTree:
    def dense(tangent: Any) -> Any:
        if not _is_zero(tangent):
            return tangent
        zeros = np.zeros if tangent.dtype == jax.dtypes.float0 else jnp.zeros
        return zeros(tangent.shape, tangent.dtype)

    return jax.tree.map(dense, tangents)
