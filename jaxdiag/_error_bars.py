"""The entry point that returns a diagonal with its error bars."""

import functools
from typing import Any

import jax

from jaxdiag._core import checks
from jaxdiag._diagonal import prepare
from jaxdiag._estimate import Estimate, from_summary, run_ids_of, with_rounding
from jaxdiag._methods.hutchinson import Hutchinson
from jaxdiag._methods.method import Method, ProbeSource, Products, with_products
from jaxdiag._methods.summary import Summary
from jaxdiag.operators._operator import Operator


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
        return method._summary(products, source.drawer(products), m)

    summary = with_products(run, operator, chunk_size, mesh, method, source)
    specs = operator._product.result_specs
    return from_summary(with_rounding(summary, specs), specs, run_ids_of(source.key))
