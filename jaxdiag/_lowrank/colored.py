"""Leave-one-out deflation for colored probes: each color is deflated by the sketch of the others.

The probe g_c is Rademacher on color c and zero elsewhere, and D_c is that color's mask. Epperly,
Tropp and Webber (2024) leave out one dense probe at a time; the extension to colors is jaxdiag's.

A probe that repeats a color stays out of the sketch, and is deflated by the other colors alone.
Two probes on one small color would let the sketch fit its entries one by one, which adds noise.

https://arxiv.org/abs/2301.07825
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._lowrank import factorizations
from jaxdiag._lowrank.factorizations import Basis
from jaxdiag._lowrank.nystrom import downdate_vectors, nystrom
from jaxdiag._lowrank.sketch import Columns
from jaxdiag._sampling.terms import Terms

# A color also changes how the others are deflated, which repeating it does not show. This is the
# typical ratio of the whole error to the part that it does show.
_HIDDEN_ERROR = 1.25


def by_nystrom(columns: Columns, colors: int) -> Terms:
    """For the Nyström approximation F Fᴴ from the first `colors` probes."""
    core = columns.with_probes(columns.y)[:colors]
    root, s, _, is_psd = nystrom(core[:, :colors], columns.used[:colors])
    f = stacks.combine(trees.take(columns.y, slice(colors)), columns.scaled(root))
    return _subtract(columns, f, f, s, stacks.matmul(root.conj().T, core), is_psd)


def by_projection(columns: Columns, basis: Basis, z: Stack, is_valid: jax.Array) -> Terms:
    """For XDiag's approximation Q Zᴴ, where Z = AᴴQ."""
    s, _ = downdate_vectors(basis.r_inverse)
    z = trees.multiply(z, columns.scale)
    return _subtract(columns, basis.q, z, s, columns.overlaps(z), is_valid)


def _subtract(
    columns: Columns,
    left: Stack,
    right: Stack,
    s: jax.Array,
    overlaps: jax.Array,
    is_valid: jax.Array,
) -> Terms:
    """The terms D_c diag(Â_c) + g_c ⊙ (A − Â_c) g_c, for Â_c = `left` (I − s_c s_cᴴ) `right`ᴴ.

    `overlaps` is `right`ᴴ Ω. Â_c does not depend on g_c, so the terms are unbiased.
    """
    residuals = residuals_of(columns, left, s, overlaps)
    s = _for_each_probe(s, columns)
    left_s = stacks.combine(left, s)
    downdates = trees.conj_multiply(left_s if right is left else stacks.combine(right, s), left_s)

    def term(g: jax.Array, residual: jax.Array, downdate: jax.Array) -> jax.Array:
        return g.astype(residual.dtype) * residual - jnp.where(g == 0, 0, downdate)

    terms = jax.tree.map(term, columns.omega, residuals, downdates)
    scaled = stacks.sum_products(right, left), terms, jax.tree.map(jnp.abs, residuals)
    return Terms(*trees.divide(scaled, columns.scale), noise=jnp.where(is_valid, 0, jnp.inf))


def residuals_of(columns: Columns, left: Stack, s: jax.Array, overlaps: jax.Array) -> Stack:
    """y_c − `left` (I − s_c s_cᴴ) `overlaps`_c for each probe, times `columns.scale`."""
    s = _for_each_probe(s, columns)
    kept = overlaps - s * stacks.column_dots(s, overlaps)[None]
    return trees.subtract(trees.multiply(columns.y, columns.scale), stacks.combine(left, kept))


def of_symmetric_root(columns: Columns, full_products: Stack, colors: int) -> Terms:
    """The squared row norms of a symmetric root F of A, from Y = FΩ and `full_products` = AΩ.

    With Y = QR, the matrix FQ = AΩR⁻¹ costs no further product. Let P_c project on the products of
    the other colors, and let q_c be (I − P_c) y_c at unit length. With

        r_c = F (I − P_c) g_c,    u_c = F q_c,    a_c = q_cᴴ g_c,    e_c = r_c − a_c u_c,

        diag(A) ≈ rownorms²(FQ)
                  + Σ_c [|r_c|² − ‖D_c q_c‖² |u_c|² − 2 Re(conj(a_c u_c) e_c) / ‖g_c‖²].

    The last term replaces D_c q_c by its projection on g_c, because F (I − QQᴴ) D_c q_c would take
    a further product. That leaves a bias of up to about half of the standard error.
    """
    omega, scale = trees.cast_like(columns.omega, columns.y), columns.scale
    y, full = trees.take((columns.y, full_products), slice(colors))
    basis, _, r_inverse = factorizations.orthonormalize(trees.multiply(y, scale))
    s, _ = downdate_vectors(r_inverse)
    coordinates, overlaps = columns.coordinates(basis), columns.overlaps(basis)
    q = residuals_of(columns, basis, s, coordinates)
    to_unit = trees.reciprocal(trees.sqrt(jax.vmap(trees.dot)(q, q)))
    on_color = stacks.weigh(trees.conj_multiply(q, omega), to_unit)
    a, masses = jax.vmap(trees.total)(on_color), jax.vmap(trees.dot)(on_color, on_color)
    counts = jnp.maximum(jax.vmap(trees.dot)(omega, omega), 1)

    fq = stacks.combine(full, columns.scaled(columns.scaled(r_inverse)))
    r = residuals_of(columns, fq, s, overlaps)
    fy = columns._replace(y=trees.multiply(stacks.in_dtype(full_products, a.dtype), scale))
    u = stacks.weigh(residuals_of(fy, fq, s, coordinates), to_unit)

    def term(r: PyTree, u: PyTree, a: jax.Array, mass: jax.Array, count: jax.Array) -> PyTree:
        def of_leaf(r: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
            square, cross = trees.abs_squared(r), ((a * u).conj() * (r - a * u)).real
            return square - mass * trees.abs_squared(u) - 2 * cross / count, square

        return trees.unzip(of_leaf, r, u)

    known = jax.tree.map(jnp.real, stacks.sum_products(fq, fq))
    noise = amplified_noise(trees.take(omega, slice(colors)), full, scale, r_inverse)
    scaled = known, *jax.vmap(term)(r, u, a, masses, counts), noise
    unscaled = trees.divide(trees.divide(scaled, scale), scale)
    return Terms(*unscaled, squares=True, is_biased=True, hidden=_HIDDEN_ERROR)


def amplified_noise(omega: Stack, full: Stack, scale: jax.Array, r_inverse: jax.Array) -> jax.Array:
    """What the errors of inexact products add to a squared row norm of AΩR⁻¹, times `scale`².

    ΩᴴAΩ would be Hermitian without those errors, so its asymmetry measures them.
    """
    core = trees.multiply(
        trees.multiply(stacks.inner(trees.cast_like(omega, full), full), scale), scale
    )
    # The error of a product grows with the norm of its probe, and colors differ in size.
    lengths = jnp.sqrt(jnp.maximum(jax.vmap(trees.dot)(omega, omega), 1)).astype(core.dtype)
    asymmetry = (core - core.conj().T) / lengths[None] / lengths[:, None]
    noise = factorizations.frobenius(asymmetry) / len(core)
    return (noise * factorizations.frobenius(r_inverse * lengths[:, None])) ** 2


def _for_each_probe(s: jax.Array, columns: Columns) -> jax.Array:
    return s[:, np.arange(stacks.width(columns.omega)) % len(s)]
