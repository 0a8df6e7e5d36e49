"""Jacobi's preconditioner, from an operator's own diagonal."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sparsity.recovery import Guess, recover
from jaxdiag._tracing import compiling, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._operator import Operator

_MOST_PRODUCTS = 1024


def jacobi(operator: Operator, is_symmetric: bool) -> Operator:
    """For a symmetric operator it is positive, as conjugate gradients need."""
    stored = operator.parts.diagonal
    if stored is not None:
        weights = compiling.call_now(_from_stored, stored, is_symmetric=is_symmetric)
    else:
        guess = Guess.of(operator.pattern, operator.like)
        weights = compiling.call_now(
            _from_products, precision.full(operator.product), guess, is_symmetric=is_symmetric
        )
    return Operator.of(
        trace(lambda v: trees.times(weights, v), operator.like), symmetric=is_symmetric
    )


def _from_stored(diagonal: Program, *, is_symmetric: bool) -> PyTree:
    return _weights(diagonal(), is_symmetric)


def _from_products(product: Program, guess: Guess | None, *, is_symmetric: bool) -> PyTree:
    recovered = recover(
        product, guess, jax.random.key(0, impl="threefry2x32"), budget=_MOST_PRODUCTS
    )
    return _weights(recovered.diagonal, is_symmetric)


def _weights(diagonal: PyTree, is_symmetric: bool) -> PyTree:
    """An entry that is zero or unknown gets the geometric mean of the others."""
    diagonal = trees.widen(diagonal)
    if is_symmetric:
        diagonal = jax.tree.map(jnp.abs, diagonal)
    is_usable = jax.tree.map(lambda d: jnp.isfinite(d) & (d != 0), diagonal)
    logs = jax.tree.map(lambda ok, d: jnp.where(ok, jnp.log(jnp.abs(d)), 0), is_usable, diagonal)
    count = trees.total(trees.cast_like(is_usable, logs))
    typical = jnp.exp(trees.total(logs) / jnp.maximum(count, 1))
    return jax.tree.map(
        lambda ok, d: 1 / jnp.where(ok, d, typical.astype(d.dtype)), is_usable, diagonal
    )
