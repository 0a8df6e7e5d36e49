"""The entry points that return a bare diagonal."""

import functools
from typing import Any

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.result import Estimate, from_summary, run_ids_of, with_rounding
from jaxdiag._methods.hutchinson import Hutchinson
from jaxdiag._methods.protocol import Method
from jaxdiag._programs.program import share_compilation
from jaxdiag._sampling.exact import exact_diagonal
from jaxdiag._sampling.products import ProbeSource, Products, with_products
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._convert import as_operator
from jaxdiag.operators._operator import Operator


def diag_estimate(
    matvec_fn: Any,
    key: jax.Array,
    m: int,
    *,
    like: Any = None,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> PyTree:
    r"""Estimates the diagonal of a square matrix from `m` products with it.

    By default this is Hutchinson's estimator, $\frac1m \sum_k g_k \odot A g_k$ for random signs
    $g_k$. Its root-mean-square error in the 2-norm is $\|\bar A\|_F/\sqrt m$, whatever the
    dimension, where $\bar A$ is $A$ without its diagonal.

    Args:
        matvec_fn: A linear function from a pytree to the same pytree, a square JAX or NumPy
            array, a JAX or SciPy sparse matrix, or a jaxdiag or lineax operator.
        key: A random key, typed or legacy.
        m: The budget of products, a Python int.
        like: What a bare function takes: a length, a shape, or a pytree of arrays or
            `jax.ShapeDtypeStruct`s. Its values are never read.
        method: How to spend the products.
        chunk_size: At most how many probes are `vmap`ped at a time. `None` chooses from the
            operator and the backend. It changes the result by rounding alone.
        mesh: Devices to spread the probes over.

    Returns:
        The diagonal, with the structure and shapes of the input and the dtype of the product.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_estimate(lambda v: A @ v, jax.random.key(0), 10_000, like=2).round(1)
        Array([2., 3.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    key, m = checks.key_and_budget(key, m)
    arguments = prepare(matvec_fn, key, m, like, method)
    return _estimate(*arguments, m, checks.chunk_size(chunk_size), checks.mesh(mesh, arguments[0]))


def diag_with_error(
    matvec_fn: Any,
    key: jax.Array,
    m: int,
    *,
    like: Any = None,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    r"""`diag_estimate`'s diagonal, with error bars that cost no further product.

    For Hutchinson's samples $x_k = g_k \odot A g_k$, the squared standard error is
    $\sum_k |x_k - \bar x|^2 / (m(m-1))$. Its sum over the entries is an unbiased estimate of the
    mean squared error. The arguments are those of `diag_estimate`; `m` must be at least 2.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_with_error(A, jax.random.key(0), 100)
        Estimate(
            diag=[1.88 2.88],
            stderr=[0.09978 0.09978],
            error=0.1411,
            num_matvecs=100,
            converged=True,
        )

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    key, m = checks.key_and_budget(key, m)
    arguments = prepare(matvec_fn, key, m, like, method, with_error=True)
    return _with_error(
        *arguments, m, checks.chunk_size(chunk_size), checks.mesh(mesh, arguments[0])
    )


def diag_exact(
    matvec_fn: Any,
    *,
    like: Any = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> PyTree:
    r"""The exact diagonal, $A_{ii} = e_i^\top A e_i$, from $n$ products and no $n \times n$ array.

    The arguments and the result are those of `diag_estimate`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(lambda v: 2 * v + jnp.roll(v, 1), like=3)
        Array([2., 2., 2.], dtype=float32)

    Reference:
        `jnp.diag` gives the same values from the dense matrix.
    """
    operator = share_compilation(as_operator(matvec_fn, like))
    return _exact(operator, checks.chunk_size(chunk_size), checks.mesh(mesh, operator))


def prepare(
    matvec_fn: Any,
    key: jax.Array,
    m: int,
    like: Any,
    method: Method,
    *,
    with_error: bool = False,
    budget_name: str = "m",
) -> tuple[Operator, Method, ProbeSource]:
    """Checks what the estimators have in common, and makes it fit to pass through `jit`."""
    check_method(method)
    operator = as_operator(matvec_fn, like)
    method.check(operator)
    if m < (least := method.least_budget(operator, with_error)):
        raise ValueError(
            f"`{budget_name}` is {m}, too few products for {type(method).__name__}"
            f"{' with error bars' if with_error else ''}. Pass at least {least}."
        )
    source = ProbeSource.create(key, method.probes, operator.like)
    return share_compilation((operator, method, source))


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        found = f"the class {method.__name__}" if isinstance(method, type) else repr(method)
        raise TypeError(f"`method` is {found}. Pass a method object, such as jd.Hutchinson().")


def in_product_dtype(diagonal: PyTree, operator: Operator) -> PyTree:
    return jax.tree.map(
        lambda leaf, spec: leaf.astype(trees.inexact_dtype(spec.dtype)),
        diagonal,
        operator.product.result_specs,
    )


@functools.partial(jax.jit, static_argnames=("m", "chunk_size", "mesh"))
def _estimate(
    operator: Operator,
    method: Method,
    source: ProbeSource,
    m: int,
    chunk_size: int | None,
    mesh: jax.sharding.Mesh | None,
) -> PyTree:
    def run(products: Products, method: Method, source: ProbeSource) -> PyTree:
        return method.diagonal(products, source.drawer(products), m)

    diagonal = with_products(run, operator, chunk_size, mesh, method, source)
    return in_product_dtype(diagonal, operator)


@functools.partial(jax.jit, static_argnames=("chunk_size", "mesh"))
def _exact(operator: Operator, chunk_size: int | None, mesh: jax.sharding.Mesh | None) -> PyTree:
    return in_product_dtype(with_products(exact_diagonal, operator, chunk_size, mesh), operator)


@functools.partial(jax.jit, static_argnames=("m", "chunk_size", "mesh"))
def _with_error(
    operator: Operator,
    method: Method,
    source: ProbeSource,
    m: int,
    chunk_size: int | None,
    mesh: jax.sharding.Mesh | None,
) -> Estimate:
    def run(products: Products, method: Method, source: ProbeSource) -> Summary:
        return method.summary(products, source.drawer(products), m)

    summary = with_products(run, operator, chunk_size, mesh, method, source)
    specs = operator.product.result_specs
    return from_summary(with_rounding(summary, specs), specs, run_ids_of(source.key))
