"""diag(F Fᴴ) as the squared row norms of the factor F, estimated by the mean of |Fg|².

`RowNorms` selects one of three variants: plain Rademacher probes (`squares.py`), colored probes
(`colored.py`), or the deflation of Epperly's XRowNorm (2025; `sketching/xrownorm.py`).

https://arxiv.org/abs/2512.15929
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.probing.colored import Colored
from jaxdiag._methods.protocol import Method, Request, Rounds, round_size
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching import factorizations
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._methods.sketching.xrownorm import (
    deflated_squares,
    from_symmetric_root,
    weighted,
    weighted_reduce,
)
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._operator import Operator

_LEAST_DEFLATED = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowNorms(Colored):
    r"""The mean of $|Fg|^2$, for an operator $A = FF^*$ that knows its factor $F$.

    It is unbiased and never negative. With Rademacher probes, every entry's relative standard
    deviation is at most $\sqrt{2/m}$. With colors, a round is $\sum_c |Fg_c|^2$ for probes $g_c$
    that are zero outside color $c$, and the error falls as fast as $F$ decays with distance.

    Args:
        colors: As for `Probing`, but shaped like the factor's input. `None` takes them from the
            operator's sparsity pattern if the factor is a square root, and else uses no colors.
        num_colors: As for `Probing`. 1 gives plain Rademacher probes.
        deflate: Instead of colors, projects each probe off the sketch from the other probes.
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
                "`deflate` was given with colors, but deflation mixes what colors keep apart. "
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
            pattern = operator.pattern if factor.is_local else None
            return self.with_colors(product.like, pattern, request, factor.bias), product
        if trees.size(product.like) <= (size if request.has_tolerance else request.budget):
            return Exact(squares=True), product
        if not self.deflate:
            return MeanSquare(), product
        if factor.root:
            return DeflatedRoot(size, factor.root, factor.weights), operator.bare()
        adjoint = trace(linearizing.reverse(factor.product), factor.product.result_specs)
        return DeflatedFactor(size), Operator.of(factor.product, adjoint=adjoint)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeflatedRoot(Rounds):
    """XRowNorm for a symmetric root S, at one product for each probe: it gives Sω and S²ω."""

    root: Program
    weights: Program | None

    has_checks: ClassVar[bool] = True

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        roots = sampler.of(self.root)
        omega = roots.probes(first, self.size)
        root_products, full_products, is_valid = roots.matmat(omega)
        columns = Columns.of(omega, trees.nan_unless(is_valid.all(), root_products))
        reduce = weighted_reduce(sampler.reduction, self.weights)
        deflated, is_accurate = from_symmetric_root(columns, full_products, reduce)
        # The fallback if deflation is inaccurate: with Q = 0, the formula is the mean of |Sω|².
        identity = jnp.eye(self.size, dtype=trees.common_dtype(root_products))
        plain = factorizations.Basis(trees.zeros(columns.y), identity, identity)
        deflated = lax.cond(
            is_accurate,
            lambda: deflated,
            lambda: deflated_squares(columns, plain, plain.q, reduce),
        )
        return weighted(deflated, self.weights).summary(self.size, sampler.reduction, True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeflatedFactor(Rounds):
    """XRowNorm for any factor, at three products for each probe: FΩ, FᴴFΩ = QR, and FQ."""

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        omega = sampler.probes(first, self.size // 3)
        columns = Columns.of(omega, sampler.matmat(omega))
        sketch = sampler.matmat(trees.multiply(columns.y, columns.scale), sampler.rmatvec)
        sketch = stacks.in_dtype(sketch, trees.common_dtype(columns.y))
        basis = factorizations.orthonormalize(trees.multiply(sketch, trees.unit_scale(sketch)))
        projected = trees.multiply(sampler.matmat(basis.q), columns.scale)
        deflated = deflated_squares(
            columns,
            basis,
            stacks.in_dtype(projected, basis.r_inverse.dtype),
            reductions.as_function(sampler.reduction),
        )
        return deflated.summary(self.size // 3 * 3, sampler.reduction, True)
