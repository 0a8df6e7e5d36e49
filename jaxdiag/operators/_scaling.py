"""The sizes D by which `inverse` scales its matrix to D^(−½) A D^(−½), which has no units.

They are the diagonal where that is cheap, and otherwise come from equilibrating the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature import exact
from jaxdiag._solvers import column_norms
from jaxdiag._tracing import compiling, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._parts import Parts

# About the products of a few solves.
_MOST_PASSES = 128


class Scaling(NamedTuple):
    """Both programs take no arguments."""

    # Positive, and with no derivative. None stands for ones.
    sizes: Program | None
    # The exact diagonal, with its derivative, if the sizes were made from it.
    diagonal: Program | None = None


def exact_diagonal(parts: Parts, most_passes: int = _MOST_PASSES) -> Program | None:
    """That of a stored matrix, or that of a Hessian whose loss shows a cheap route to it."""
    if parts.diagonal is not None or parts.loss is None:
        return parts.diagonal
    with precision.full_by_default():
        loss = parts.loss._replace(program=precision.full(parts.loss.program))
        route = exact.of_loss(loss, None)
        if route.passes > most_passes:
            return None
        diagonal = compiling.call_program(trace(route.compute))
    return trace(lambda: diagonal)


def of_definite(parts: Parts, product: Program) -> Scaling:
    """For a positive definite matrix. `product` is its product in the solver's dtype."""
    diagonal = exact_diagonal(parts)
    if diagonal is None:
        return by_equilibration(product)
    return Scaling(trace(lambda: sizes_of(diagonal())), diagonal)


def by_equilibration(product: Program) -> Scaling:
    """For any matrix. One whose rows are of like size stays as it is."""
    if product.code.touches_state:
        # A reference may change between two solves.
        return Scaling(trace(lambda: column_norms.equilibrating_sizes(product)))
    sizes = compiling.call_now(column_norms.equilibrating_sizes, product)
    if not trees.is_traced(sizes) and all(map(_is_all_ones, jax.tree.leaves(sizes))):
        return Scaling(None)
    return Scaling(trace(lambda: sizes))


def _is_all_ones(leaf: jax.Array) -> bool:
    return leaf.is_fully_addressable and bool(np.all(np.asarray(leaf) == 1))


def sizes_of(diagonal: PyTree) -> PyTree:
    """|diagonal|, with no derivative, and never zero."""
    return filled(jax.tree.map(jnp.abs, jax.lax.stop_gradient(trees.widen(diagonal))))


def filled(diagonal: PyTree) -> PyTree:
    """An entry that is zero or unknown gets the geometric mean of the others' sizes."""
    is_usable = jax.tree.map(lambda d: jnp.isfinite(d) & (d != 0), diagonal)
    logs = jax.tree.map(lambda ok, d: jnp.where(ok, jnp.log(jnp.abs(d)), 0), is_usable, diagonal)
    count = trees.total(trees.cast_like(is_usable, logs))
    typical = jnp.exp(trees.total(logs) / jnp.maximum(count, 1))
    return jax.tree.map(
        lambda ok, d: jnp.where(ok, d, typical.astype(d.dtype)), is_usable, diagonal
    )
