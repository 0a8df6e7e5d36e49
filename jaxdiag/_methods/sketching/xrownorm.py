"""XRowNorm: the squared row norms of a factor F, with each probe deflated by the others.

Let Pᵢ be an orthogonal projector that is built without the probe ωᵢ. The rows of F Pᵢ are
orthogonal to those of F (I − Pᵢ), so

    sampleᵢ = (squared row norms of F Pᵢ) + |F (I − Pᵢ) ωᵢ|²

is unbiased for diag(F Fᴴ) and never negative. Here Pᵢ = Q (I − sᵢ sᵢᴴ) Qᴴ, for an orthonormal basis
Q of a sketch and the downdate vector sᵢ that removes probe i from it.

The estimator is due to Epperly (2025). The accuracy check is jaxdiag's own.

https://arxiv.org/abs/2512.15929
"""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.sketching import factorizations, leave_two_out
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.leave_one_out import Deflated, Samples, pool
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._statistics import reductions
from jaxdiag._statistics.reductions import Reduce
from jaxdiag._tracing.program import Program

# The largest relative bias, averaged over the entries, that inexact products may cause.
_LARGEST_BIAS = 1e-3


def deflated_squares(
    columns: Columns, basis: Basis, projected: Stack, reduce: Reduce | None
) -> Deflated:
    """The XRowNorm estimate, from F Ω in `columns` and F Q times `columns.scale` in `projected`."""
    s, _ = downdate_vectors(basis.r_inverse)
    overlaps = columns.overlaps(basis.q)
    kept = downdated(overlaps, s)
    residuals = trees.subtract(
        trees.multiply(columns.y, columns.scale), stacks.combine(projected, kept)
    )

    def squares(stack: Stack) -> Stack:
        return jax.tree.map(trees.abs_squared, stack)

    def lost(t: jax.Array) -> Stack:
        """What each sample loses if the directions `t` are removed from the basis as well."""
        further = stacks.combine(projected, t)
        grown = trees.add(residuals, stacks.weigh(further, stacks.column_dots(t, overlaps)))
        further, before, after = jax.tree.map(trees.abs_squared, (further, residuals, grown))
        return trees.subtract(trees.add(further, before), after)

    shared = reduce and leave_two_out.covariance(lost, columns.used, s, reduce)
    varying = trees.subtract(squares(residuals), squares(stacks.combine(projected, s)))
    whole = jax.tree.map(jnp.real, stacks.sum_products(projected, projected))
    plain = columns.of_samples(squares(columns.y), columns.scale**2)
    result = pool(Samples(whole, varying, shared), plain)
    return result._replace(diag=jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), result.diag))


def from_symmetric_root(
    columns: Columns, full_products: Stack, reduce: Reduce | None
) -> tuple[Deflated, jax.Array]:
    """XRowNorm for a symmetric root S of A, and whether the result is accurate.

    `columns` holds the root products Y = SΩ, and `full_products` is AΩ = SY. With Y = QR, the
    matrix SQ = AΩR⁻¹ then costs no further product. But R⁻¹ amplifies the errors of inexact
    products, and squaring turns them into a bias.
    """
    basis = factorizations.orthonormalize(trees.multiply(columns.y, columns.scale))
    r_inverse = columns.scaled(columns.scaled(basis.r_inverse))
    result = deflated_squares(columns, basis, stacks.combine(full_products, r_inverse), reduce)
    spurious = amplified_noise(columns, full_products, basis.r_inverse)
    scaled = trees.multiply(jax.lax.stop_gradient(result.diag), columns.scale**2)
    reciprocals = trees.total(jax.tree.map(lambda d: jnp.where(d > 0, 1 / d, 0), scaled))
    return result, spurious * reciprocals <= _LARGEST_BIAS


def weighted_reduce(reduction: Program | None, weights: Program | None) -> Reduce | None:
    """The reduction of diag(W^½ S² W^½), as a function of diag(S²)."""
    reduce = reductions.as_function(reduction)
    if reduce is None or weights is None:
        return reduce
    # The weights are scaled to about 1, because the covariance squares the result and could
    # overflow. `weighted` undoes the scaling.
    scaled = trees.multiply(weights(), trees.unit_scale(weights()))
    return lambda squares: reduce(trees.conj_multiply(scaled, squares))


def weighted(result: Deflated, weights: Program | None) -> Deflated:
    """From diag(S²) to diag(W^½ S² W^½), and likewise for its error bars."""
    if weights is None:
        return result
    w = weights()
    return result._replace(
        diag=trees.conj_multiply(w, result.diag),
        stderr=trees.conj_multiply(w, result.stderr),
        deviations=jax.vmap(lambda column: trees.conj_multiply(w, column))(result.deviations),
        shared=trees.divide(result.shared, trees.unit_scale(w)),
    )


def amplified_noise(columns: Columns, full_products: Stack, r_inverse: jax.Array) -> jax.Array:
    """What inexact products add to a squared row norm of AΩR⁻¹, times `columns.scale`².

    ΩᴴAΩ would be Hermitian without their errors, so its asymmetry measures them.
    """
    count = len(r_inverse)
    core = columns.scaled(stacks.inner_by_chunks(full_products, columns.omega))
    core = columns.scaled(core)[:count, :count]
    # The error of a product grows with the norm of its probe, and colors differ in size.
    entries = jax.lax.map(lambda g: trees.dot(g, g), columns.omega)[:count]
    lengths = jnp.sqrt(jnp.maximum(entries, 1)).astype(core.dtype)
    noise = factorizations.frobenius((core - core.conj().T) / lengths[None] / lengths[:, None])
    return (noise / count * factorizations.frobenius(r_inverse * lengths[:, None])) ** 2
