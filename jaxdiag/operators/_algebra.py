"""Sums, multiples and products of operators, and what each of them still knows."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sparsity import patterns
from jaxdiag._tracing import precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators import _symmetry
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._convert import is_matrix, read
from jaxdiag.operators._parts import Covariance, Factor, Outer, Parts, Precision


def add(a: Parts, other: Any, *, subtract: bool = False) -> Parts:
    sign = "-" if subtract else "+"
    if not is_matrix(other) or getattr(other, "ndim", 2) != 2:
        raise TypeError(
            f"`{sign}` joins an operator with {checks.describe(other)}. Pass an operator or a "
            "square matrix; for a multiple of the identity, use operators.diagonal."
        )
    b = read(other, name=f"A {sign} B", study=True)
    like = _common_like(a, b, sign)

    def join(x: PyTree, y: PyTree) -> PyTree:
        return _promoted(jnp.subtract if subtract else jnp.add, x, y)

    def joined(f: Program, g: Program) -> Program:
        return trace(lambda v: join(lifted(f)(v), lifted(g)(v)), like)

    factor = None
    if not subtract:
        factor = _of_both(_side_by_side, a.factor, b.factor)
    return Parts(
        joined(a.product, b.product),
        symmetric=a.symmetric and b.symmetric,
        psd=a.psd and b.psd and not subtract,
        pattern=patterns.union(a.pattern, b.pattern),
        adjoint=_combine_adjoints(joined, a, b),
        diagonal=_of_both(lambda d, e: trace(lambda: join(d(), e())), a.diagonal, b.diagonal),
        factor=factor,
    )


def scale(a: Parts, number: Any) -> Parts:
    if not _is_scalar(number):
        raise TypeError(
            f"`*` multiplies an operator by {checks.describe(number)}. Pass a scalar; use `@` for "
            "a product, and operators.diagonal to scale each entry."
        )
    is_real = not jnp.iscomplexobj(number)
    is_nonnegative = is_real and not trees.is_traced(number) and float(number) >= 0
    factor, precision, covariance = None, None, None
    if a.factor is not None and is_nonnegative:
        factor = _scaled_factor(a.factor, number, a.like)
    if a.precision is not None and is_nonnegative and float(number) > 0:
        product, sizes, precondition = a.precision
        precision = Precision(
            _multiple(product, 1 / number), _multiple_if_known(sizes, 1 / number), precondition
        )
    if a.covariance is not None and is_nonnegative:
        root = trace(lambda v: _times(v, float(number) ** 0.5), a.like)
        covariance = covariance_after(Outer(root, root), a.covariance, is_entrywise=True)
    return Parts(
        _multiple(a.product, number),
        symmetric=a.symmetric and is_real,
        psd=a.psd and is_nonnegative,
        pattern=a.pattern,
        adjoint=_multiple_if_known(a.adjoint, number.conjugate()),
        diagonal=_multiple_if_known(a.diagonal, number),
        factor=factor,
        precision=precision,
        covariance=covariance,
    )


def covariance_after(outer: Outer, covariance: Covariance, *, is_entrywise: bool) -> Covariance:
    """That of Bx, where `covariance` is that of x and `outer` is B."""
    first, second = covariance.outer, outer
    if first is not None:
        outer = Outer(
            _chained(second.forward, first.forward), _chained(first.backward, second.backward)
        )
    is_entrywise = is_entrywise and covariance.is_outer_entrywise
    return dataclasses.replace(covariance, outer=outer, is_outer_entrywise=is_entrywise)


def _chained(second: Program, first: Program) -> Program:
    return trace(lambda v: lifted(second)(first(v)), *first.argument_specs)


def _scaled_factor(factor: Factor, number: Any, like: PyTree) -> Factor:
    """√number F. A symmetric root stays as it is, and its weights take the number."""
    weights = None
    if factor.root is not None:
        weights = factor.weights
        if weights is None:
            weights = trace(lambda: jax.tree.map(lambda x: jnp.ones((), trees.real_dtype(x)), like))
        weights = _multiple(weights, number)
    product = _multiple(factor.product, float(number) ** 0.5)
    return dataclasses.replace(factor, product=product, weights=weights)


def _multiple(program: Program, number: Any) -> Program:
    """`number` times a program of one vector or of none. A complex one takes complex vectors."""
    if not program.argument_specs:
        return trace(lambda: _times(program(), number))
    (like,) = program.argument_specs
    if jnp.iscomplexobj(number):
        like = jax.tree.map(_complex_spec, like)
    return trace(lambda v: _times(lifted(program)(v), number), like)


def _multiple_if_known(program: Program | None, number: Any) -> Program | None:
    if program is None:
        return None
    return _multiple(program, number)


def compose(a: Parts, b: Parts) -> Parts:
    like = _common_like(a, b, "@")

    def chained(outer: Program, inner: Program) -> Program:
        return trace(lambda v: lifted(outer)(lifted(inner)(v)), like)

    # The square of a symmetric A is A Aᴴ, so A is its factor.
    factor = None
    if a is b and a.symmetric:
        root = _symmetry.guarded(a.product, a, _symmetry.false_promise("A"))
        factor = Factor(root, is_local=True)
    return Parts(
        chained(a.product, b.product),
        psd=factor is not None,
        pattern=patterns.union(a.pattern, b.pattern),
        adjoint=_combine_adjoints(lambda f, g: chained(g, f), a, b, are_promises_lost=True),
        factor=factor,
    )


def _side_by_side(f: Factor, g: Factor) -> Factor:
    """[F G], whose noise is a pair."""
    like = f.product.argument_specs[0], g.product.argument_specs[0]
    conditions = [x.exists for x in (f, g) if x.exists is not None]
    exists = None
    if conditions:
        exists = trace(lambda: trees.all_true([condition() for condition in conditions]))
    return Factor(
        trace(lambda noise: _promoted(jnp.add, f.product(noise[0]), g.product(noise[1])), like),
        exists=exists,
        pays=f.pays and g.pays,
        bias=max(f.bias, g.bias),
    )


def _combine_adjoints(
    combine: Callable[..., Program], a: Parts, b: Parts, are_promises_lost: bool = False
) -> Program | None:
    """Only where an operand's adjoint rests on a promise, which JAX would not find again."""
    stays_symmetric = a.symmetric and b.symmetric and not are_promises_lost
    if stays_symmetric or not any(x.symmetric or x.adjoint for x in (a, b)):
        return None
    return _of_both(combine, adjoint_or_none(a), adjoint_or_none(b))


def _is_scalar(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 0
    return isinstance(value, numbers.Number)


def _of_both(fn: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if a is None or b is None:
        return None
    return fn(a, b)


def _common_like(a: Parts, b: Parts, sign: str) -> PyTree:
    difference = mismatch(a.like, b.like)
    if difference is not None:
        raise ValueError(
            f"The operators in `A {sign} B` do not fit each other: B's input has {difference}. "
            "Give both the same structure and shapes."
        )
    return jax.tree.map(lambda x, y: trees.spec(x, _result_type(x.dtype, y.dtype)), a.like, b.like)


def lifted(program: Program) -> Matvec:
    """`program` on vectors of any precision, and on complex ones even if it is real."""
    (like,) = program.argument_specs

    def apply(vector: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(vector), jax.tree.leaves(like), strict=True)
        if all(trees.is_complex(spec) or not trees.is_complex(leaf) for leaf, spec in pairs):
            return program(trees.cast_like(vector, like))
        real, imaginary = (apply(jax.tree.map(part, vector)) for part in (jnp.real, jnp.imag))
        return _promoted(jnp.add, real, _times(imaginary, 1j))

    return apply


def _times(tree: PyTree, number: Any) -> PyTree:
    """The number changes the field of `tree`, but not its precision."""

    def times(leaf: jax.Array) -> jax.Array:
        dtype = _complex_spec(leaf).dtype if jnp.iscomplexobj(number) else leaf.dtype
        return leaf.astype(dtype) * jnp.asarray(number, dtype)

    return jax.tree.map(times, tree)


def _promoted(fn: Callable[..., jax.Array], a: PyTree, b: PyTree) -> PyTree:
    with jax.numpy_dtype_promotion("standard"):
        return jax.tree.map(fn, a, b)


def _complex_spec(leaf: Any) -> jax.ShapeDtypeStruct:
    return trees.spec(leaf, _result_type(leaf.dtype, jnp.complex64))


def _result_type(*dtypes: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*dtypes)


def in_solver_dtype(program: Program, like: PyTree) -> Program:
    """`program` at full precision, from vectors like `like` to vectors of the same dtype."""
    precise = lifted(precision.for_solver(program))
    return trace(lambda v: stacks.in_dtype(precise(v), trees.common_dtype(like)), like)
