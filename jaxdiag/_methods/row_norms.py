"""The squared row norms of an operator's factor."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import factorizations, stacks, trees
from jaxdiag._methods.colored import Colored
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.protocol import Method, Request, Rounds, round_size
from jaxdiag._methods.squares import MeanSquare
from jaxdiag._programs import linearizing
from jaxdiag._programs.program import trace
from jaxdiag._sampling.deflated_squares import (
    deflated_squares,
    from_symmetric_root,
    root_products,
    weighted,
    weighted_reduce,
)
from jaxdiag._sampling.products import Draw, Products
from jaxdiag._sampling.sketch import Columns, sign_stack
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._operator import Operator

_LEAST_DEFLATED = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowNorms(Colored):
    r"""The mean of $|Fg|^2$, for an operator $A = FF^*$ that knows its factor $F$.

    It is unbiased and never negative. With plain signs, every entry's relative standard deviation
    is at most $\sqrt{2/m}$. With colours, a round is $\sum_c |Fg_c|^2$ for signs $g_c$ on colour
    $c$ alone, and the error falls as fast as $F$ decays with distance.

    Args:
        colors: As for `Probing`, but shaped like the factor's input. `None` takes them from the
            operator's neighbours if the factor is a square root, and else uses plain signs.
        num_colors: As for `Probing`. 1 gives plain signs.
        deflate: Instead of colours, takes the span of the other probes' images out of each probe.
            That wins where a few eigenvalues stand out, and holds $O(nm)$ numbers. A probe then
            takes three products, unless the factor is that of `inverse` or `matrix_function`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> Q = 4 * jnp.eye(500) - jnp.eye(500, k=1) - jnp.eye(500, k=-1)
        >>> covariance = jd.operators.inverse(Q, psd=True)
        >>> variances = jd.diag_estimate(covariance, jax.random.key(0), 16, method=jd.RowNorms())
        >>> print(f"{variances[0]:.2f} {variances[1]:.2f}")
        0.27 0.29

    Reference:
        The deflation is Epperly's XRowNorm.
    """

    deflate: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    squares: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.deflate and not (self.colors is None and self.num_colors is None):
            raise ValueError(
                "`deflate` was given with colours, but deflation mixes what colours keep apart. "
                "Pass one of the two, or let Auto choose."
            )
        super().__post_init__()

    def check(self, operator: Operator) -> None:
        if (factor := operator.parts.factor) is None:
            raise ValueError(
                "`matvec_fn` knows no factor, which RowNorms needs. Make it with "
                "operators.from_factor, inverse(..., psd=True), matrix_function(..., psd=True), "
                "ggn or a nonnegative diagonal, or as a sum or a positive multiple of those. "
                "Or use Auto."
            )
        self.check_colors(factor.product.argument_specs[0], "the factor's input")

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return _LEAST_DEFLATED if self.deflate else super().least_budget(operator, with_error)

    def prepare(self, operator: Operator, request: Request) -> tuple[Method, Operator]:
        factor = operator.parts.factor
        assert factor is not None
        product, size = Operator.of(factor.product), round_size(request)
        if not self.deflate and (factor.is_local or self.num_colors):
            neighbours = operator.neighbours if factor.is_local else None
            return self.with_colors(product.like, neighbours, request, factor.bias), product
        if trees.size(product.like) <= (size if request.is_open else request.budget):
            return Exact(squares=True), product
        if not self.deflate:
            return MeanSquare(), product
        if factor.root:
            return DeflatedRoot(size), operator.bare(factor=factor)
        adjoint = trace(linearizing.reverse(factor.product), factor.product.result_specs)
        return DeflatedFactor(size), Operator.of(factor.product, adjoint=adjoint)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeflatedRoot(Rounds):
    """One product for each probe."""

    has_checks: ClassVar[bool] = True

    def one_round(self, products: Products, draw: Draw, first: Any) -> Summary:
        roots = root_products(products)
        signs = sign_stack(draw.of(roots), first, self.size)
        once, twice, is_valid = roots.stack(signs)
        columns = Columns.of(signs, trees.nan_unless(is_valid.all(), once))
        reduce = weighted_reduce(products)
        deflated, is_accurate = from_symmetric_root(columns, twice, reduce)
        # With no basis, the same formula gives the plain squares.
        identity = jnp.eye(self.size, dtype=trees.common_dtype(once))
        plain = factorizations.Basis(trees.zeros(columns.images), identity, identity)
        deflated = lax.cond(
            is_accurate,
            lambda: deflated,
            lambda: deflated_squares(columns, plain, plain.vectors, reduce),
        )
        return weighted(deflated, products).summary(self.size, products.reduction, True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeflatedFactor(Rounds):
    """Three products for each probe: Fω, the basis from FᴴFω, and F times that."""

    def one_round(self, products: Products, draw: Draw, first: Any) -> Summary:
        signs = sign_stack(draw, first, self.size // 3)
        columns = Columns.of(signs, products.stack(signs))
        sketch = products.stack(trees.multiply(columns.images, columns.gain), adjoint=True)
        sketch = stacks.in_dtype(sketch, trees.common_dtype(columns.images))
        basis = factorizations.orthonormalize(trees.multiply(sketch, trees.unit_gain(sketch)))
        projected = trees.multiply(products.stack(basis.vectors), columns.gain)
        deflated = deflated_squares(
            columns,
            basis,
            stacks.in_dtype(projected, basis.recipe.dtype),
            weighted_reduce(products),
        )
        return deflated.summary(self.size // 3 * 3, products.reduction, True)
