"""Leave-one-out deflation for colored probes: each color is deflated by the sketch of the others.

The probe g_c is Rademacher on color c and zero elsewhere, and D_c is that color's mask. Epperly,
Tropp and Webber (2024) leave out one dense probe at a time; the extension to colors is jaxdiag's.

A probe that repeats a color stays out of the sketch, and is deflated by the other colors alone.
Two probes on one small color would let the sketch fit its entries one by one, which adds noise.

The products are multiplied by `Columns.scale` before anything is squared, and each term is divided
by it at the end.

https://arxiv.org/abs/2301.07825
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack, matmul
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing.color_sums import ColoredEstimator, Term
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._methods.sketching.xrownorm import amplified_noise

# In `of_symmetric_root`, a color's signs also change how the other colors are deflated, which
# repeating it does not show. An error that depends on two colors is then seen from one side only,
# so the variance is between once and twice what is seen. The blend's allowance for this estimate's
# bias adds a quarter, and this factor takes it from there to the middle, 1.5.
_HIDDEN_FACTOR = math.sqrt(1.5 / 1.25)

# A tall matrix, as its product with a vector of coefficients.
_Tall = Callable[[jax.Array], Vector]


def by_nystrom(columns: Columns, num_colors: int) -> ColoredEstimator:
    """For the Nyström approximation F Fᴴ from the first `num_colors` probes, where F = Y C⁻¹."""
    core = _with_probes(columns, columns.y)[:num_colors]
    approximation = nystrom(core[:, :num_colors], columns.used[:num_colors])
    c_inverse = approximation.root

    def factor(coefficients: jax.Array) -> Vector:
        return _combine_first(columns.y, columns.scaled(matmul(c_inverse, coefficients)))

    overlaps = matmul(c_inverse.conj().T, core)
    term = _deflated_term(columns, factor, factor, approximation.s, overlaps)
    return ColoredEstimator(term, is_valid=approximation.is_psd)


def by_projection(columns: Columns, basis: Basis, z: Stack) -> ColoredEstimator:
    """For XDiag's approximation Q Zᴴ, where Z = AᴴQ."""

    def left(coefficients: jax.Array) -> Vector:
        return Vector(basis.q) @ coefficients

    def right(coefficients: jax.Array) -> Vector:
        return Vector(z) @ columns.scaled(coefficients)

    s, _ = downdate_vectors(basis.r_inverse)
    return ColoredEstimator(_deflated_term(columns, left, right, s, _with_probes(columns, z)))


def _deflated_term(
    columns: Columns, left: _Tall, right: _Tall, s: jax.Array, overlaps: jax.Array
) -> Callable[[jax.Array], Term]:
    """The term D_c diag(Â_c) + g_c ⊙ (A − Â_c) g_c, for Â_c = L (I − s_c s_cᴴ) Rᴴ.

    L and R are `left` and `right`, and `overlaps` is RᴴΩ. Â_c does not depend on g_c, so the term
    is unbiased. Over all colors, the parts D_c diag(L Rᴴ) add up to diag(L Rᴴ). That is formed one
    column of L and R at a time, as the terms' `low_rank`.
    """
    rank = len(s)
    coefficients = downdated(overlaps, s)

    def diagonal_along(direction: jax.Array) -> Vector:
        """diag(L x xᴴ Rᴴ) for the `direction` x."""
        column = left(direction)
        if right is left:
            return column * column.conj()
        return column * right(direction).conj()

    def term(number: jax.Array) -> Term:
        g, y = _column(columns.omega, number), _column(columns.y, number)
        residual = columns.scale * y - left(coefficients[:, number])
        # g ⊙ g is the mask D_c.
        value = g * (residual - g * diagonal_along(s[:, number % rank]))
        low_rank = diagonal_along(jax.nn.one_hot(number, rank, dtype=s.dtype))
        return trees.divide(Term(value, abs(residual), low_rank), columns.scale)

    return term


def of_symmetric_root(columns: Columns, full_products: Stack, num_colors: int) -> ColoredEstimator:
    """The squared row norms of a symmetric root F of A, from Y = FΩ and `full_products` = AΩ.

    With Y = QR, the matrix FQ = AΩR⁻¹ costs no further product, and

        diag(A) = rownorms²(FQ) + Σ_c rownorms²(F (I − QQᴴ) D_c).

    Q depends on g_c, so that cannot probe the last matrix. Let P_c project on the products of the
    other colors, and let F_c = F (I − P_c). Then QQᴴ = P_c + q qᴴ for a unit vector q, and

        rownorms²(F (I − QQᴴ) D_c)
            = rownorms²(F_c D_c) − 2 Re(conj(Fq) ⊙ F_c D_c q) + ‖D_c q‖² |Fq|².

    The first part is estimated without bias by |F_c g_c|², and the last is known. The middle one
    would take a further product, so `_masked_product` approximates it. That leaves a small bias.
    """
    scale = columns.scale
    full_products = stacks.in_dtype(full_products, trees.common_dtype(columns.y))
    sketch = scale * Vector(trees.take(columns.y, slice(num_colors)))
    basis, _, r_inverse = factorizations.orthonormalize(sketch.tree)
    s, _ = downdate_vectors(r_inverse)
    # In column c: P_c y_c and P_c g_c, in the basis Q.
    projected_products = downdated(columns.scaled(stacks.inner_by_chunks(basis, columns.y)), s)
    projected_probes = downdated(stacks.inner_by_chunks(basis, columns.omega), s)

    def root_of_basis(coefficients: jax.Array) -> Vector:
        """FQ times the coefficients. R⁻¹ takes one factor of `scale`, and F another."""
        weights = columns.scaled(columns.scaled(matmul(r_inverse, coefficients)))
        return _combine_first(full_products, weights)

    def term(number: jax.Array) -> Term:
        g = _column(columns.omega, number)
        y = scale * _column(columns.y, number)
        fy = scale * (scale * _column(full_products, number))

        # q is (I − P_c) y at unit length.
        new_part = y - Vector(basis) @ projected_products[:, number]
        normalizer = trees.reciprocal(trees.sqrt(trees.dot(new_part, new_part)))
        q = normalizer * new_part
        fq = normalizer * (fy - root_of_basis(projected_products[:, number]))
        residual = y - root_of_basis(projected_probes[:, number])

        mass = trees.dot(g * q, g * q)
        cross = (fq.conj() * _masked_product(g, q, fq, residual, mass)).real
        value = residual.abs_squared() - 2 * cross + mass * fq.abs_squared()
        column = root_of_basis(jax.nn.one_hot(number, num_colors, dtype=s.dtype))
        scaled = Term(value, residual.abs_squared(), column.abs_squared())
        return trees.divide(trees.divide(scaled, scale), scale)

    noise = amplified_noise(columns, full_products, r_inverse) / scale / scale
    return ColoredEstimator(
        term, squares=True, amplified_noise=noise, is_biased=True, hidden_factor=_HIDDEN_FACTOR
    )


def _masked_product(g: Vector, q: Vector, fq: Vector, residual: Vector, mass: jax.Array) -> Vector:
    """About F_c D_c q, from the known products `fq` = F_c q and `residual` = F_c g.

    `mass` is ‖D_c q‖².
    """
    # In a row of color c, the diagonal of F_c outweighs the color's other columns. Probing
    # estimates that diagonal by g ⊙ F_c g.
    in_color = g * residual * q

    # For the other rows, D_c q is replaced by its projection on g, plus that of the rest on q.
    count = jnp.maximum(trees.dot(g, g), 1).astype(mass.dtype)
    overlap = trees.total(g * q)
    along_g = trees.divide(overlap, count)
    along_q = mass - trees.abs_squared(overlap) / count
    elsewhere = along_g * residual + along_q * fq
    return g.map(lambda sign, x, y: jnp.where(sign != 0, x, y), in_color, elsewhere)


def _column(stack: Stack, number: jax.Array) -> Vector:
    return Vector(trees.take(stack, number))


def _with_probes(columns: Columns, stack: Stack) -> jax.Array:
    """Sᴴ Ω times `columns.scale`, for the stack S."""
    return columns.scaled(stacks.inner_by_chunks(stack, columns.omega))


def _combine_first(stack: Stack, weights: jax.Array) -> Vector:
    """Combines the first columns of `stack`. Padding the weights saves a copy of those columns."""
    return Vector(stack) @ jnp.pad(weights, (0, stacks.width(stack) - len(weights)))
