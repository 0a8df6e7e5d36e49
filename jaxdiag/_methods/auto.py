"""Chooses between Hutchinson, XNysDiag and XDiag from the products that they have in common."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.hutchinson import Hutchinson
from jaxdiag._methods.protocol import Deflating, Refinement
from jaxdiag._methods.xdiag import deflate, xdiag_samples
from jaxdiag._methods.xnysdiag import nystrom_samples
from jaxdiag._sampling.leave_one_out import plain_samples, summarize_columns
from jaxdiag._sampling.products import Draw, Products
from jaxdiag._sampling.sketch import Columns, Count, Sketch, Sketcher
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._adjoint import NoAdjointError
from jaxdiag.operators._operator import Operator

# With fewer products there is nothing to choose from.
_LEAST_TO_CHOOSE = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Auto(Deflating):
    r"""About the best of `Hutchinson`, `XNysDiag` and `XDiag`, chosen from the data.

    The first half of the products serves all three, and predicts each one's error. The second
    half goes to the adjoint if `XDiag` looks best, and otherwise to more probes. The result is
    $(1 - \beta)\,\hat d_\text{sketch} + \beta\,\hat d_\text{Hutchinson}$, for the $\beta$ with the
    least estimated variance. Choosing from the data brings a bias, which is small beside the
    error. It holds $O(nm)$ numbers, and is exact when $m \ge n$.

    Args:
        psd: Whether the operator is positive semidefinite. `None` asks the operator, and if that
            makes no promise, looks at the products. `False` rules `XNysDiag` out.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> jd.diag_estimate(A, jax.random.key(0), 16, method=jd.Auto())[:3].round(2)
        Array([1., 2., 3.], dtype=float32)

    Reference:
        Those of `Hutchinson` and `XDiag`. The rule for choosing is jaxdiag's own.
    """

    psd: bool | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.psd not in (None, True, False):
            raise TypeError(f"`psd` is {self.psd!r}. Pass True, False or None.")

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2 if with_error else 1, trees.size(operator.like))

    def summary(self, products: Products, draw: Draw, m: int) -> Summary:
        if m < min(_LEAST_TO_CHOOSE, trees.size(products.like)):
            return Hutchinson().summary(products, draw, m)
        return super().summary(products, draw, m)

    def refinement(self, products: Products, draw: Draw, budget: int) -> Refinement:
        if budget < min(_LEAST_TO_CHOOSE, trees.size(products.like)):
            return Hutchinson().refinement(products, draw, budget)
        return super().refinement(products, draw, budget)

    def adjoint(self, products: Products) -> Callable[[PyTree], PyTree] | None:
        try:
            return products.adjoint(symmetric=bool(self.psd))
        except NoAdjointError:
            return None

    def room(self, m: int) -> tuple[int, int]:
        return m, m // 2

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Summary]:
        if not sketcher.has_adjoint:
            return self._spend_on_probes(sketcher, sketch, m)
        sketch = sketcher.orthonormalize(sketcher.multiply(sketch, m // 2), m // 2)
        columns = sketcher.columns(sketch, m // 2, sketcher.backward)
        deflation = deflate(columns, sketch.basis)

        def spend_on_adjoint() -> tuple[Sketch, Summary]:
            grown = sketcher.multiply_adjoint(sketch)
            samples = xdiag_samples(columns, deflation, grown)
            return grown, summarize_columns(samples, columns, grown.num_matvecs, blend=True)

        # Each doubling of the probes is expected to gain as much as the last did, or √2 at least.
        earlier_columns = sketcher.columns(sketch, m // 4, sketcher.backward // 2)
        earlier, now = (_error(self._probe_samples(c), c) for c in (earlier_columns, columns))
        with_probes = now * jnp.fmin(now / earlier, 0.5**0.5)
        with_adjoint = _error(deflation.residual_samples, columns)
        # Products with the adjoint are of no use to the others, so that choice is final.
        deflates = (with_adjoint < with_probes) | (sketch.num_coimages > 0)
        return jax.lax.cond(
            deflates, spend_on_adjoint, lambda: self._spend_on_probes(sketcher, sketch, m)
        )

    def _spend_on_probes(
        self, sketcher: Sketcher, sketch: Sketch, m: Count
    ) -> tuple[Sketch, Summary]:
        sketch = sketcher.multiply(sketch, m)
        columns = sketcher.columns(sketch, m, sketcher.forward)
        return sketch, summarize_columns(self._probe_samples(columns), columns, m, blend=True)

    def _probe_samples(self, columns: Columns) -> Stack:
        if self.psd is False:
            return plain_samples(columns)
        samples, is_psd = nystrom_samples(columns)
        return trees.select(is_psd, samples, plain_samples(columns))


def _error(samples: Stack, columns: Columns) -> jax.Array:
    return jax.lax.stop_gradient(summarize_columns(samples, columns, 0, blend=True).error)
