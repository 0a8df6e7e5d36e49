"""Leave-one-out deflation for colored probes: each color is deflated by the sketch of the others.

The probe g_c is Rademacher on color c and zero elsewhere, and D_c is that color's mask. Epperly,
Tropp and Webber (2024) leave out one dense probe at a time; the extension to colors is jaxdiag's.

A probe that repeats a color stays out of the sketch, and is deflated by the other colors alone.
Two probes on one small color would let the sketch fit its entries one by one, which adds noise.

https://arxiv.org/abs/2301.07825
"""

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._methods.probing.terms import Term, Terms
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._methods.sketching.xrownorm import amplified_noise

# A color also changes how the others are deflated, which repeating it does not show. This is the
# typical ratio of the whole error to the part that it does show.
_HIDDEN_ERROR = 1.25


def by_nystrom(columns: Columns, colors: int) -> Terms:
    """For the Nyström approximation F Fᴴ from the first `colors` probes, where F = Y C⁻¹."""
    core = _with_probes(columns, columns.y)[:colors]
    root, s, _, is_psd = nystrom(core[:, :colors], columns.used[:colors])

    def factor(coordinates: jax.Array) -> PyTree:
        return _combine_first(columns.y, columns.scaled(stacks.matmul(root, coordinates)))

    return _subtract(columns, factor, factor, s, stacks.matmul(root.conj().T, core), is_psd)


def by_projection(columns: Columns, basis: Basis, z: Stack, is_valid: jax.Array) -> Terms:
    """For XDiag's approximation Q Zᴴ, where Z = AᴴQ."""
    return _subtract(
        columns,
        lambda coordinates: stacks.combine(basis.q, coordinates),
        lambda coordinates: stacks.combine(z, columns.scaled(coordinates)),
        downdate_vectors(basis.r_inverse)[0],
        _with_probes(columns, z),
        is_valid,
    )


def _subtract(
    columns: Columns,
    left: Matvec,
    right: Matvec,
    s: jax.Array,
    overlaps: jax.Array,
    is_valid: jax.Array,
) -> Terms:
    """The terms D_c diag(Â_c) + g_c ⊙ (A − Â_c) g_c, for Â_c = `left` (I − s_c s_cᴴ) `right`ᴴ.

    `overlaps` is `right`ᴴ Ω. Â_c does not depend on g_c, so the terms are unbiased.
    """
    kept = downdated(overlaps, s)

    def diagonal_along(direction: jax.Array) -> PyTree:
        vector = left(direction)
        return trees.conj_multiply(vector if right is left else right(direction), vector)

    def term(number: jax.Array) -> Term:
        g, y = trees.take((columns.omega, columns.y), number)
        residual = trees.subtract(trees.multiply(y, columns.scale), left(kept[:, number]))
        # On its own color g² = 1, so the last factor g also masks the downdate.
        downdate = trees.times(g, diagonal_along(s[:, number % len(s)]))
        value = trees.times(g, trees.subtract(residual, downdate))
        known = diagonal_along(jax.nn.one_hot(number, len(s), dtype=s.dtype))
        return trees.divide(Term(value, jax.tree.map(jnp.abs, residual), known), columns.scale)

    return Terms(term, noise=jnp.where(is_valid, 0, jnp.inf))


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
    scale, full = columns.scale, stacks.in_dtype(full_products, trees.common_dtype(columns.y))
    sketch = trees.multiply(trees.take(columns.y, slice(colors)), scale)
    basis, _, r_inverse = factorizations.orthonormalize(sketch)
    s, _ = downdate_vectors(r_inverse)
    of_products = downdated(columns.scaled(stacks.inner_by_chunks(basis, columns.y)), s)
    of_probes = downdated(stacks.inner_by_chunks(basis, columns.omega), s)

    def root_of_basis(coordinates: jax.Array) -> PyTree:
        """FQ times a vector, and times `scale`."""
        weights = columns.scaled(columns.scaled(stacks.matmul(r_inverse, coordinates)))
        return _combine_first(full, weights)

    def term(number: jax.Array) -> Term:
        g, y, fy = trees.take((columns.omega, columns.y, full), number)
        y, fy = trees.multiply((y, trees.multiply(fy, scale)), scale)
        q = trees.subtract(y, stacks.combine(basis, of_products[:, number]))
        u = trees.subtract(fy, root_of_basis(of_products[:, number]))
        q, u = trees.multiply((q, u), trees.reciprocal(trees.sqrt(trees.dot(q, q))))
        r = trees.subtract(y, root_of_basis(of_probes[:, number]))
        on_color = trees.times(g, trees.conj(q))
        a, mass = trees.total(on_color), trees.dot(on_color, on_color)
        count = jnp.maximum(trees.dot(g, g), 1).astype(mass.dtype)

        def value(r: jax.Array, u: jax.Array) -> jax.Array:
            cross = ((a * u).conj() * (r - a * u)).real
            return trees.abs_squared(r) - mass * trees.abs_squared(u) - 2 * cross / count

        column = root_of_basis(jax.nn.one_hot(number, colors, dtype=s.dtype))
        scaled = Term(jax.tree.map(value, r, u), *jax.tree.map(trees.abs_squared, (r, column)))
        return trees.divide(trees.divide(scaled, scale), scale)

    noise = amplified_noise(columns, full, r_inverse) / scale / scale
    return Terms(term, noise, squares=True, is_biased=True, hidden=_HIDDEN_ERROR)


def _with_probes(columns: Columns, stack: Stack) -> jax.Array:
    return columns.scaled(stacks.inner_by_chunks(stack, columns.omega))


def _combine_first(stack: Stack, weights: jax.Array) -> PyTree:
    """Combines the first columns of `stack`. Padding the weights saves a copy of those columns."""
    return stacks.combine(stack, jnp.pad(weights, (0, stacks.width(stack) - len(weights))))
