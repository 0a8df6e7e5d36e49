"""The entry points that spend a number of products fixed in advance."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.result import Estimate, from_summary, with_rounding
from jaxdiag._estimation.run import read_arguments, run
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.protocol import Algorithm, Method, Request
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import failures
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
    offset: int = 0,
) -> PyTree:
    r"""Estimates the diagonal of a square matrix from `m` products with it.

    By default this is Hutchinson's estimator, $\frac1m \sum_k g_k \odot A g_k$ for Rademacher
    probes $g_k$. Its root-mean-square error in the 2-norm is $\|\bar A\|_F/\sqrt m$, whatever
    the dimension, where $\bar A$ is $A$ without its diagonal.

    Args:
        matvec_fn: A linear function from a pytree to the same pytree, a square JAX or NumPy
            array, a JAX or SciPy sparse matrix, or a jaxdiag, SciPy or lineax operator.
        key: A random key, typed or legacy.
        m: The budget of products, a Python int.
        like: What a bare function takes: a length, a shape, or a pytree of arrays or
            `jax.ShapeDtypeStruct`s. Its values are never read.
        method: How to spend the products.
        chunk_size: At most how many probes are `vmap`ped at a time. `None` chooses from the
            operator and the backend. It changes the result by rounding alone.
        mesh: Devices to spread the probes over.
        offset: Which diagonal, as in `jnp.diagonal`, for an input that is one vector. `RowNorms`
            and `XNysDiag` take only 0.

    Returns:
        The diagonal, with the structure and shapes of the input and the dtype of the product.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_estimate(lambda v: A @ v, jax.random.key(0), 10_000, like=2).round(1)
        Array([2., 3.], dtype=float32)

    Reference:
        Bekas, Kokiopoulou and Saad, "An estimator for the diagonal of a matrix", 2007. The bound is
        from Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator", 2023.
    """
    key, m = checks.key_and_budget(key, m)
    operator, method = read_arguments(matvec_fn, like, method, Request(m), offset)
    diagonal = run(_diagonal, operator, method, key, Request(m), chunk_size=chunk_size, mesh=mesh)
    return _in_result_dtypes(diagonal, operator)


def _diagonal(sampler: Sampler, algorithm: Algorithm, *, request: Request) -> PyTree:
    return algorithm.diagonal(sampler, request.budget)


def diag_with_error(
    matvec_fn: Any,
    key: jax.Array,
    m: int,
    *,
    like: Any = None,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    offset: int = 0,
    reduce: Callable[[PyTree], PyTree] | None = None,
) -> Estimate:
    r"""`diag_estimate`'s diagonal, with error bars that cost no further product.

    For Hutchinson's samples $x_k = g_k \odot A g_k$, the squared standard error is
    $\sum_k |x_k - \bar x|^2 / (m(m-1))$. Its sum over the entries is an unbiased estimate of the
    mean squared error. The arguments are those of `diag_estimate`; `m` must be at least 2.

    Args:
        reduce: A linear function of the diagonal, such as `jnp.sum`. The result is then that
            quantity, with error bars that count the correlation between the entries.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_with_error(A, jax.random.key(0), 100)
        Estimate(
            diag=[1.96 2.96],
            stderr=[0.1004 0.1004],
            error=0.142,
            num_matvecs=100,
            converged=True,
        )

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    key, m = checks.key_and_budget(key, m)
    request = Request(m, with_error=True)
    operator, method = read_arguments(matvec_fn, like, method, request, offset)
    return run(
        _with_error, operator, method, key, request, chunk_size=chunk_size, mesh=mesh, reduce=reduce
    )


def _with_error(sampler: Sampler, algorithm: Algorithm, *, request: Request) -> Estimate:
    summary = algorithm.summary(sampler, request.budget)
    specs = sampler.reported_specs
    return from_summary(with_rounding(summary, specs), specs, run_ids_of(sampler.key))


def diag_exact(
    matvec_fn: Any,
    *,
    like: Any = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    offset: int = 0,
) -> PyTree:
    r"""The exact diagonal, $A_{ii} = e_i^\top A e_i$, from $n$ products and no $n \times n$ array.

    The arguments and the result are those of `diag_estimate`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> jd.diag_exact(lambda v: 2 * v + jnp.roll(v, 1), like=3)
        Array([2., 2., 2.], dtype=float32)
    """
    operator, method = read_arguments(matvec_fn, like, Exact(), Request(0), offset)
    diagonal = run(_diagonal, operator, method, None, Request(0), chunk_size=chunk_size, mesh=mesh)
    return _in_result_dtypes(diagonal, operator)


def trace_estimate(
    matvec_fn: Any,
    key: jax.Array,
    m: int,
    *,
    like: Any = None,
    method: Method = Hutchinson(),
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    offset: int = 0,
) -> jax.Array:
    r"""Estimates the trace from `m` products, as a scalar of at least float32.

    It is the sum of `diag_estimate`, whose arguments it takes: by default $\frac1m \sum_k
    g_k^\top A g_k$. `XDiag` becomes XTrace, which needs no adjoint, `XNysDiag` becomes XNysTrace,
    and `Auto` chooses among those. For an error bar, give `diag_with_error` a `reduce`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> print(f"{jd.trace_estimate(A, jax.random.key(0), 8, method=jd.XDiag()):.0f}")
        1275

    Reference:
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace
        estimation", 2024.
    """
    key, m = checks.key_and_budget(key, m)
    request = Request(m, only_trace=True)
    operator, method = read_arguments(matvec_fn, like, method, request, offset)
    return run(_trace, operator, method, key, request, chunk_size=chunk_size, mesh=mesh)


def _trace(sampler: Sampler, algorithm: Algorithm, *, request: Request) -> jax.Array:
    trace = algorithm.trace(sampler, request.budget)
    return trace.astype(trees.common_dtype(sampler.result_specs))


def _in_result_dtypes(diagonal: PyTree, operator: Operator) -> PyTree:
    """Methods work in at least float32, and the user gets the dtypes of the product."""
    dtypes = jax.tree.map(lambda x: trees.inexact_dtype(x.dtype), operator.product.result_specs)
    return failures.narrow(diagonal, dtypes)
