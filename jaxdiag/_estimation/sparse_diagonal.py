"""The entry point for the exact diagonal of a sparse operator."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._estimation.result import Estimate, from_summary, with_rounding
from jaxdiag._estimation.stored_format import run_ids_of
from jaxdiag._sampling import probes
from jaxdiag._sparsity.recovery import Guess, recover
from jaxdiag._statistics.summary import summarize
from jaxdiag._tracing import compiling, failures, linearity, linearizing, precision
from jaxdiag._tracing.program import Program
from jaxdiag.operators._operator import as_operator


def diag_sparse(
    matvec_fn: Any,
    key: jax.Array,
    *,
    like: Any = None,
    max_matvecs: int = 1024,
    chunk_size: int | None = None,
) -> Estimate:
    r"""The exact diagonal of a sparse matrix, from products alone and with no pattern.

    If $v$ is zero on all of $i$'s pattern, then $(Av)_i/v_i = A_{ii}$. Random subsets are tried
    until three different $v$ agree for every entry. The products grow with the entries in a row,
    and hardly with $n$. A compact stencil on a grid-shaped array takes under 32, and an operator's
    neighbors are used if it knows them. It works under `jit` and `vmap`, but not under `grad`.

    Args:
        matvec_fn: As for `diag_estimate`, like `key` and `like`. It need not be symmetric.
        max_matvecs: The most products to spend.
        chunk_size: Ignored: the products run sequentially.

    Returns:
        The diagonal, exact to rounding. An entry that could not be confirmed is NaN, and
        `converged` is then false: so it is for a large dense matrix, and for all entries of a
        function that is not linear.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> w, key = jnp.arange(1.0, 100_001.0), jax.random.key(0)
        >>> found = jd.diag_sparse(lambda v: w * v - jnp.roll(v, 1), key, like=w)
        >>> print(found.diag[:3], found.num_matvecs)
        [1. 2. 3.] 10
    """
    key, budget = probes.root_key(checks.key(key)), checks.count(max_matvecs, "max_matvecs")
    checks.chunk_size(chunk_size)
    operator = as_operator(matvec_fn, like, study=True)
    if budget <= linearity.NUM_TESTS:
        raise ValueError(
            f"`max_matvecs` is {budget}, but {linearity.NUM_TESTS} products only test that "
            "`matvec_fn` is linear. Pass more."
        )
    guess = Guess.of(operator.pattern, operator.like)
    product = precision.full(operator.product)
    if trees.is_traced(product):
        product = linearizing.without_derivative(_NO_DERIVATIVE, product)
    estimate, is_linear = compiling.call(_recover, product, guess, key, budget=budget)
    if not trees.is_traced(estimate) and not estimate.converged:
        if is_linear:
            failures.warn(_unconfirmed(budget))
        else:
            failures.warn(_NOT_LINEAR)
    return estimate


_NO_DERIVATIVE = (
    "`diag_sparse` cannot be differentiated, since a small change may fill a zero of the "
    "matrix. Use stop_gradient on what `matvec_fn` holds, or diag_estimate with Probing."
)
_NOT_LINEAR = "The result is NaN because `matvec_fn` is not linear. Pass a Jacobian's product."


def _unconfirmed(budget: int) -> str:
    return (
        f"Some entries are NaN because max_matvecs={budget} did not confirm them. Raise it, and "
        "check that `matvec_fn` is sparse and finite. For a dense matrix, use diag_estimate."
    )


def _recover(
    product: Program, guess: Guess | None, key: jax.Array, *, budget: int
) -> tuple[Estimate, jax.Array]:
    recovered = recover(product, guess, key, budget=budget)
    # 0, or NaN where the entry is.
    stderr = jax.tree.map(lambda leaf: 0 * abs(leaf), recovered.diagonal)
    summary = summarize(recovered.diagonal, stderr, recovered.num_products, variance_dof=jnp.inf)
    summary = summary._replace(is_exact=True)
    specs = product.result_specs
    return from_summary(with_rounding(summary, specs), specs, run_ids_of(key)), recovered.is_linear
