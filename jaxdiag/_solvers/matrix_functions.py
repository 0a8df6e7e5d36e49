"""f(A) v and √f(A) v by the Lanczos method, with derivatives by the Daleckii-Krein formula.

Differentiating through the Lanczos iteration is unstable once it has converged, and wrong after a
breakdown. Instead, expand v = Σⱼ wⱼ uⱼ in Ritz vectors with Ritz values θⱼ, and treat those as
eigenpairs. The Fréchet derivative of f at A in the direction dA, applied to v, is then

    L(A, dA) v ≈ Σⱼ f[A, θⱼ] dA wⱼ uⱼ,   where f[x, y] = (f(x) − f(y)) / (x − y).

Throughout, `product` applies A, and `scalar` is f, traced for one Ritz value per Lanczos step.

Reference: Daleckii and Krein, 1965. For Fréchet derivatives and divided differences, see Higham,
https://nhigham.com/2020/06/23/what-is-a-frechet-derivative/.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._solvers import lanczos
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing import failures, linearizing
from jaxdiag._tracing.program import Program, trace

_ONLY_ONCE = (
    "`matrix_function` can be differentiated only once. Use finite differences of its gradient."
)
_NEGATIVE = (
    "The result is NaN because `matrix_function`'s `f` is negative on the spectrum of `A`, so "
    "f(A) has no factor. Leave psd=True out."
)


class Root(NamedTuple):
    root: PyTree  # √A v
    error: jax.Array  # an estimate of the error's 2-norm, typically about five times too large
    is_positive: Any


def _decompose(product: Program, scalar: Program, vector: PyTree) -> lanczos.Ritz:
    return lanczos.decompose(product, vector, scalar.argument_specs[0].shape[0])


def _evaluate(rtol: float, product: Program, scalar: Program, vector: PyTree) -> PyTree:
    return lanczos.apply_function(scalar, _decompose(product, scalar, vector), rtol)


apply = jax.custom_jvp(_evaluate, nondiff_argnums=(0,))


@functools.partial(apply.defjvp, symbolic_zeros=True)
def _apply_jvp(rtol: float, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    """Sums one term for each input that is perturbed: v, the parameters of f, and A."""
    product, scalar, vector = primals
    product, scalar = _first_order_only(product), _first_order_only(scalar)
    d_product, d_scalar, d_vector = tangents
    terms = []
    if _is_perturbed(d_vector):
        terms.append(_apply_linearly(rtol, product, scalar, _instantiate(d_vector)))
    if _is_perturbed((d_product, d_scalar)):
        ritz = _decompose(product, scalar, _first_order_only(vector))
    if _is_perturbed(d_scalar):
        _, d_f_values = jax.jvp(lambda f: f(ritz.values), (scalar,), (_instantiate(d_scalar),))
        terms.append(ritz.expand(d_f_values))
    if _is_perturbed(d_product):
        parts = stacks.weigh(stacks.combine(ritz.basis, ritz.rotation), ritz.weights)
        _, d_parts = jax.jvp(lambda a: jax.vmap(a)(parts), (product,), (_instantiate(d_product),))
        terms.append(_daleckii_krein(product, scalar, ritz.values, d_parts))
    result = apply(rtol, *primals)
    tangent = functools.reduce(trees.add, terms)
    return result, trees.nan_unless(trees.all_finite(result), tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root_pair(rtol: float, product: Program, scalar: Program, vector: PyTree) -> RootPair:
    """√f(A) v and f(A) v, from one Lanczos run."""
    ritz = _decompose(product, scalar, vector)
    f_v = lanczos.apply_function(scalar, ritz, rtol)
    f_values = jnp.where(ritz.weights == 0, 0, scalar(ritz.values))
    rounding = 8 * trees.eps(f_values) * jnp.abs(f_values).max()
    is_positive = failures.checked(f_values.min() >= -rounding, _NEGATIVE)
    root_v = lanczos.apply_function(lambda x: trees.sqrt(scalar(x)), ritz, rtol)
    is_valid = is_positive & trees.all_finite((root_v, f_v))
    return RootPair(trees.select(is_valid, root_v, trees.zeros(root_v)), f_v, is_valid)


@functools.partial(root_pair.defjvp, symbolic_zeros=True)
def _root_pair_jvp(rtol: float, primals: Any, tangents: Any) -> tuple[RootPair, RootPair]:
    pair = root_pair(rtol, *primals)
    product, scalar, vector = primals
    d_product, d_scalar, d_vector = tangents

    root = trace(lambda x: trees.sqrt(scalar(x)), *scalar.argument_specs)
    # √f closes over some of the same arrays as f, so look up their tangents by identity.
    tangent_of = dict(zip(map(id, scalar.data), d_scalar.data, strict=True))
    d_root = Program(tuple(tangent_of[id(array)] for array in root.data), root.code)
    _, d_root_v = _apply_jvp(math.inf, (product, root, vector), (d_product, d_root, d_vector))
    _, d_f_v = _apply_jvp(rtol, primals, tangents)
    return pair, RootPair(d_root_v, d_f_v, np.zeros((), jax.dtypes.float0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def square_root(steps: int, product: Program, vector: PyTree) -> Root:
    """√A v for a positive semidefinite A. The caller decides whether the error is acceptable."""
    ritz = lanczos.decompose(product, vector, steps)
    roots, eps = trees.sqrt(ritz.values), trees.eps(ritz.values)
    # The error function g of `lanczos._estimate_error`, at the smallest Ritz value, where it is
    # largest. The divided difference of the square root is 1 / (√x + √y).
    sums = roots + roots.min()
    error = jnp.abs(jnp.sum(ritz.residuals * ritz.weights / jnp.where(sums == 0, jnp.inf, sums)))
    is_positive = ~(ritz.values.min() < -(eps**0.6) * ritz.values.max())
    return Root(ritz.expand(roots), error, is_positive)


@functools.partial(square_root.defjvp, symbolic_zeros=True)
def _square_root_jvp(steps: int, primals: Any, tangents: Any) -> tuple[Root, Root]:
    root = square_root(steps, *primals)
    scalar = trace(trees.sqrt, jax.ShapeDtypeStruct((steps,), root.error.dtype))
    _, tangent = _apply_jvp(
        math.inf, (primals[0], scalar, primals[1]), (tangents[0], scalar, tangents[1])
    )
    return root, Root(tangent, jnp.zeros_like(root.error), np.zeros((), jax.dtypes.float0))


def _apply_linearly(rtol: float, product: Program, scalar: Program, vector: PyTree) -> PyTree:
    """f(A) v, declared linear and self-adjoint in v so that reverse mode can transpose it."""

    def forward(v: PyTree) -> PyTree:
        return _evaluate(rtol, product, scalar, v)

    return linearizing.with_adjoint(forward, forward, vector)


def _daleckii_krein(product: Program, scalar: Program, values: jax.Array, d_parts: Stack) -> PyTree:
    """Σⱼ f[A, θⱼ] yⱼ, for θ = `values` and the columns yⱼ = dA wⱼ uⱼ of `d_parts`.

    Forward mode takes one Lanczos run per column. The adjoint, which `grad` uses, applies every
    f[A, θⱼ] to the same cotangent, so it takes a single run.
    """
    first = jnp.arange(len(values)) == 0

    def differences(vector: PyTree) -> tuple[lanczos.Ritz, jax.Array]:
        ritz = _decompose(product, scalar, vector)
        table = lanczos.divided_differences(scalar, values, ritz.values)
        return ritz, jnp.where(ritz.weights[None] == 0, 0, table)

    def forward(stack: Stack) -> Stack:
        def term(item: tuple[jax.Array, PyTree]) -> PyTree:
            index, column = item
            ritz, table = differences(column)
            return ritz.expand(table[index])

        terms = jax.lax.map(term, (jnp.arange(len(values)), stack))
        # `with_adjoint` needs a square map, so return a stack with the sum in its first column.
        return stacks.combine(terms, jnp.broadcast_to(first, (len(values), len(values))))

    def adjoint(stack: Stack) -> Stack:
        ritz, table = differences(stacks.combine(stack, first))
        return jax.vmap(ritz.expand)(table)

    return stacks.combine(linearizing.with_adjoint(forward, adjoint, d_parts), first)


def _first_order_only(tree: PyTree) -> PyTree:
    """Inside a JVP rule, this makes a second derivative raise an error."""
    return linearizing.without_derivative(_ONLY_ONCE, tree)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _is_perturbed(tangents: PyTree) -> bool:
    return not all(map(_is_zero, jax.tree.leaves(tangents)))


def _instantiate(tangents: PyTree) -> PyTree:
    def leaf(tangent: Any) -> Any:
        if not _is_zero(tangent):
            return tangent
        if tangent.dtype == jax.dtypes.float0:
            return np.zeros(tangent.shape, tangent.dtype)
        return jnp.zeros(tangent.shape, tangent.dtype)

    return jax.tree.map(leaf, tangents)
