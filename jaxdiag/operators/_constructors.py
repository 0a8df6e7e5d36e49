"""Operators from a function, a matrix, a factor or a diagonal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, frames, trees
from jaxdiag._arrays.matrices import is_readable
from jaxdiag._arrays.shapes import input_specs, on_device
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sparsity import patterns
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import trace
from jaxdiag.operators import _symmetry
from jaxdiag.operators._convert import is_matrix, trace_square, with_transpose
from jaxdiag.operators._operator import Operator, as_operator, unwrap
from jaxdiag.operators._parts import Factor


def from_function(
    fn: Matvec,
    like: Any,
    *,
    symmetric: bool = False,
    psd: bool = False,
    adjoint: Matvec | None = None,
    pattern: Any = None,
) -> Operator:
    """Makes an operator from a linear function, $v \\mapsto Av$.

    `fn` is traced now. The arrays that it captures become the operator's leaves, so the operator
    can be passed through `jit`, `vmap` and `grad`, and later changes to them do not reach it.
    A `jax.Ref` is the exception: the operator holds the reference, and reads it at every product.

    Args:
        fn: A linear function from a pytree to a pytree of the same structure and shapes.
        like: What `fn` takes: a length, a shape, or a pytree of arrays or
            `jax.ShapeDtypeStruct`s. Its values are never read.
        symmetric: Promises that $A$ equals its conjugate transpose.
        psd: Promises that $A$ is symmetric and positive semidefinite.
        adjoint: The product with the conjugate transpose, where JAX cannot derive it from `fn`.
        pattern: A sparse matrix that is nonzero where two entries are neighbors, in the order of
            `jax.flatten_util.ravel_pytree`. It guides colors, so a wrong one costs accuracy but
            adds no bias. Without it, the axes of each leaf are taken as a grid.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(jd.operators.from_function(jnp.cumsum, 3))
        Array([1., 1., 1.], dtype=float32)
    """
    product = trace_square(fn, like, "fn")
    adjoint_product = None
    if adjoint is not None:
        adjoint_product = trace_square(adjoint, product.result_specs, "adjoint")
    size = trees.size(product.argument_specs)
    pattern = None if pattern is None else patterns.read(pattern, size)
    return Operator.of(
        product, adjoint=adjoint_product, symmetric=symmetric, psd=psd, pattern=pattern
    )


def from_matrix(M: Any, *, symmetric: bool = False, psd: bool = False) -> Operator:
    """Makes an operator from a matrix, so that it can take part in `+`, `-`, `*` and `@`.

    It sees whether a stored matrix is symmetric, and reads a sparse one's sparsity pattern. A
    promise of symmetry that the entries clearly contradict is refused.

    Args:
        M: A square dense or sparse matrix, a data frame, or a SciPy or lineax operator.
        symmetric: Promises that $M$ equals its conjugate transpose.
        psd: Promises that $M$ is symmetric and positive semidefinite.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> A = jd.operators.from_matrix(jnp.array([[1.0, 2.0], [0.0, 3.0]]))
        >>> jd.diag_exact(A @ A - 2 * A)
        Array([-1.,  3.], dtype=float32)
    """
    if not is_matrix(unwrap(M)):
        raise TypeError(
            f"`M` is {checks.describe(M)}, not a matrix. Pass a square dense or sparse matrix, or "
            "a SciPy or lineax operator. For a function, use from_function."
        )
    parts = as_operator(M, name="M", study=True).parts
    if (symmetric or psd) and not parts.symmetric:
        _symmetry.check_entries(M, "M", _symmetry.false_promise("M"))
    return Operator.holding(
        dataclasses.replace(parts, symmetric=symmetric or parts.symmetric, psd=psd or parts.psd)
    )


def from_factor(factor: Any, like: Any = None) -> Operator:
    """The positive semidefinite operator $F F^*$, which knows its factor $F$.

    Args:
        factor: $F$: a matrix or a linear function, which need not be square. Whatever turns white
            noise into a sample is a factor of that sample's covariance.
        like: What `factor` takes, if it is a bare function.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> walk = jd.operators.from_factor(jnp.cumsum, 3)
        >>> jd.diag_estimate(walk, jax.random.key(0), 10_000, method=jd.RowNorms()).round(1)
        Array([1., 2., 3.], dtype=float32)
    """
    forward, backward = with_transpose(unwrap(factor), like, "factor")
    product = trace(lambda v: forward(backward(v)), forward.result_specs)
    return Operator.of(product, psd=True, factor=Factor(forward))


def diagonal(d: PyTree, *, psd: bool = False) -> Operator:
    """The operator that multiplies each entry by that of `d`.

    Args:
        d: A pytree of arrays. If none of its entries is negative, the operator knows its factor.
        psd: Promises that none is, which cannot be seen where `d` is traced.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.operators.diagonal(jnp.array([1.0, 2.0])) @ jnp.array([3.0, 3.0])
        Array([3., 6.], dtype=float32)
    """
    d = frames.to_array(d, "d")
    for path, leaf in jax.tree.leaves_with_path(d):
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | float | complex):
            raise TypeError(
                f"`d{jax.tree_util.keystr(path)}` is {checks.describe(leaf)}, not an array. "
                "Pass a pytree of arrays, such as jnp.full(n, 2.0)."
            )
    like = input_specs(d)
    is_real = not trees.is_complex(like)
    if is_readable(d) or not is_real:
        is_nonnegative = is_real and all(np.all(np.asarray(x) >= 0) for x in jax.tree.leaves(d))
        if psd and not is_nonnegative:
            raise ValueError(
                "`d` has an entry that is negative, complex or NaN, but psd=True promises none. "
                "Leave `psd` out, or clip `d` at 0."
            )
        psd = is_nonnegative
    d = jax.tree.map(lambda x, spec: on_device(x, spec.dtype), d, like)

    def times_root(noise: PyTree) -> PyTree:
        message = (
            "The result is NaN because `diagonal`'s `d` has a negative entry. Leave `psd` out."
        )
        roots = jax.tree.map(
            lambda x: jnp.where(failures.checked(x >= 0, message), trees.sqrt(x), jnp.nan), d
        )
        return jax.tree.map(jnp.multiply, roots, noise)

    return Operator.of(
        trace(lambda v: jax.tree.map(jnp.multiply, d, v), like),
        symmetric=is_real,
        psd=psd,
        pattern=Pattern.none(trees.size(like)),
        diagonal=trace(lambda: d),
        factor=Factor(trace(times_root, like), is_local=True) if psd else None,
    )
