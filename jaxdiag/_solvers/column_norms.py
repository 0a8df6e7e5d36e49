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
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling import probes
from jaxdiag._tracing.program import Program

# Rows within this factor of each other count as alike. The noise of the norms from 8 products
# spans a factor of about 20 among a million equal rows.
_LARGEST_SPREAD = 100
_PRODUCTS_FOR_A_SWEEP = 8
# A sweep halves the logarithm of the spread, so these cover the range of float64.
_MOST_SWEEPS = 10


def column_lengths(adjoint: Matvec, rows: PyTree, count: int) -> PyTree:
    """The norms from `count` products, with a relative sampling error of about 1/√`count`.

    Nothing is squared, so very large or small columns do not overflow or underflow.
    """
    specs, treedef = trees.flatten(specs_of(rows, jnp.float32))

    def add(total: PyTree, number: jax.Array) -> tuple[PyTree, None]:
        # The probe is applied as two real vectors, cos θ and sin θ. With Rademacher probes, a
        # column's two equal entries could cancel in every probe, and its norm would come out as 0.
        angles = [jnp.pi / 3**0.5 * x for x in probes.fixed("uniform", specs, number)]

        def product_of_part(shift: jax.Array) -> PyTree:
            part = trees.cast_like(treedef.unflatten(jnp.cos(x - shift) for x in angles), rows)
            return adjoint(jax.tree.map(trees.conform, part, rows))

        parts = jax.vmap(product_of_part)(jnp.array([0, jnp.pi / 2], jnp.float32))
        lengths = jax.tree.map(lambda x: jnp.hypot(*jnp.abs(x)), trees.widen(parts))
        return trees.add(total, lengths), None

    zero = jax.tree.map(jnp.real, trees.widen(trees.zeros(jax.eval_shape(adjoint, rows))))
    total, _ = lax.scan(add, zero, jnp.arange(count // 2, dtype=jnp.uint32))
    return lax.stop_gradient(trees.divide(total, count // 2))


def equilibrating_sizes(product: Program) -> PyTree:
    """Positive D, such that the rows of D^(−½) A D^(−½) have like norms. Ones, if those of A do.

    Each sweep of Ruiz's iteration multiplies D by the norms of the scaled matrix's rows.
    """
    product = lax.stop_gradient(product)
    (like,) = product.argument_specs

    def sweep(state: tuple[Vector, jax.Array, jax.Array]) -> tuple[Vector, jax.Array, jax.Array]:
        sizes, _, count = state
        scales = sizes.map(lax.rsqrt)

        def scaled(v: PyTree) -> PyTree:
            return (scales * Vector(product((scales * Vector(v)).tree))).tree

        norms = Vector(column_lengths(scaled, like, _PRODUCTS_FOR_A_SWEEP))
        # A row of zeros says nothing of its units.
        largest = trees.largest(norms)
        norms = norms.map(lambda norm: jnp.where(norm > 0, norm, largest))
        is_uneven = trees.any_true(norms.map(lambda norm: _LARGEST_SPREAD * norm < largest))
        is_finite = trees.all_finite(norms)
        # Once the matrix is scaled at all, the last sweep's norms are used too.
        is_used = is_finite & (is_uneven | (count > 0))
        return trees.select(is_used, sizes * norms, sizes), is_finite & is_uneven, count + 1

    ones = Vector(trees.ones(product.result_specs)).real
    start = ones, trees.all_finite(ones), jnp.int32(0)
    sizes, _, _ = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_SWEEPS), sweep, start)
    return sizes.tree
