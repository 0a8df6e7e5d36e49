"""Rough 2-norms of a matrix's columns, from a few products with its adjoint.

For a probe z with entries exp(iθ) and uniform random phases θ, the mean of |Aᴴz|ⱼ is close to the
norm of column j: equal to it if the column has one nonzero, and about 11% low if it has many.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sampling import probes


def column_lengths(adjoint: Matvec, rows: PyTree, count: int) -> PyTree:
    """The norms from `count` products, with a relative sampling error of about 1/√`count`.

    Nothing is squared, so very large or small columns do not overflow or underflow.
    """
    specs, treedef = trees.flatten(specs_of(rows, jnp.float32))

    def add(total: PyTree, number: jax.Array) -> tuple[PyTree, None]:
        # The probe is applied as two real vectors, cos θ and sin θ. With Rademacher probes, a
        # column's two equal entries could cancel in every probe, and its norm would come out as 0.
        angles = [jnp.pi / 3**0.5 * x for x in probes.fixed("uniform", specs, number)]
        parts = jax.vmap(
            lambda shift: adjoint(
                trees.cast_like(treedef.unflatten(jnp.cos(x - shift) for x in angles), rows)
            )
        )(jnp.array([0, jnp.pi / 2], jnp.float32))
        lengths = jax.tree.map(lambda x: jnp.hypot(*jnp.abs(x)), trees.widen(parts))
        return trees.add(total, lengths), None

    zero = jax.tree.map(jnp.real, trees.widen(trees.zeros(jax.eval_shape(adjoint, rows))))
    total, _ = lax.scan(add, zero, jnp.arange(count // 2, dtype=jnp.uint32))
    return lax.stop_gradient(trees.divide(total, count // 2))
