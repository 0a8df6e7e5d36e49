"""Row-norm estimation: diag(F Fᴴ) holds the squared row norms of the factor F.

`RowNorms` chooses one of three estimators of those:

    the mean of |Fg|² over plain probes g    sampling/mean_square.py
    Σ_c |F g_c|² over colored probes g_c     probing/
    XRowNorm, which deflates the probes      sketching/xrownorm.py
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._arrays import trees
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.probing.colored import Colored
from jaxdiag._methods.protocol import Algorithm, Request, products_at_once, round_size
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching.xrownorm import XRowNorm
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import trace
from jaxdiag.operators._operator import Operator

# Leaving one probe out takes two probes, and each may take three products.
_LEAST_TO_DEFLATE = 6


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
        factor = operator.parts.factor
        if factor is None:
            raise ValueError(
                "`matvec_fn` knows no factor, which RowNorms needs. Make it with "
                "operators.from_factor, inverse(..., psd=True), matrix_function(..., psd=True), "
                "ggn or a nonnegative diagonal, or as a sum or a positive multiple of those. "
                "Or use Auto."
            )
        self.check_colors(factor.product.argument_specs[0], "the factor's input")

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        if self.deflate:
            return _LEAST_TO_DEFLATE
        return super().least_budget(operator, with_error)

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        factor = operator.parts.factor
        assert factor is not None
        on_factor = Operator.of(factor.product)

        # The columns of a local factor lie where the operator's entries do, so its pattern
        # colors them. Any other factor gets colors only if the user asked for them.
        if not self.deflate and factor.is_local:
            colored = self.with_colors(on_factor.like, operator.pattern, request, factor.bias)
            return colored, on_factor
        if self.num_colors is not None:
            return self.with_colors(on_factor.like, None, request, factor.bias), on_factor

        if trees.size(on_factor.like) <= products_at_once(request):
            return Exact(squares=True), on_factor
        if not self.deflate:
            return MeanSquare(), on_factor
        if factor.root is not None:
            return XRowNorm(round_size(request), factor.root, factor.weights), operator.bare()
        adjoint = trace(linearizing.reverse(factor.product), factor.product.result_specs)
        return XRowNorm(round_size(request)), Operator.of(factor.product, adjoint=adjoint)
