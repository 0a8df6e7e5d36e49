"""Jacobi's preconditioner, from an operator's own diagonal."""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sparsity.recovery import Guess, recover
from jaxdiag._tracing import compiling, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators import _scaling
from jaxdiag.operators._operator import Operator

_MOST_PRODUCTS = 1024


def jacobi(operator: Operator, is_symmetric: bool) -> Operator:
    """For a symmetric operator it is positive, as conjugate gradients need."""
    stored = _scaling.exact_diagonal(operator.parts, _MOST_PRODUCTS)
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
    diagonal = trees.widen(diagonal)
    if is_symmetric:
        diagonal = jax.tree.map(jnp.abs, diagonal)
    return jax.tree.map(jnp.reciprocal, _scaling.filled(diagonal))
