"""XNysDiag: each probe is deflated by the Nyström approximation Âᵢ from the other probes.

    sampleᵢ = diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ) ωᵢ

`samples.py` computes all samples at once. This is the diagonal counterpart of XNysTrace:
Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._arrays import trees
from jaxdiag._methods.sketching.growing import Deflating
from jaxdiag._methods.sketching.leave_one_out import Deflated, pool
from jaxdiag._methods.sketching.samples import nystrom_samples
from jaxdiag._methods.sketching.sketch import Columns, Count, Sketch, Sketcher
from jaxdiag._tracing import failures
from jaxdiag.operators._operator import Operator

NOT_PSD = (
    "The result is NaN because XNysDiag needs a positive semidefinite matrix, and the products "
    "show that this one is not. Use Auto or XDiag."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XNysDiag(Deflating):
    r"""The mean of $\operatorname{diag}\hat A_i + \omega_i \odot (A - \hat A_i)\omega_i$.

    $\hat A_i$ is the Nyström approximation from the probes $\omega_j$ with $j \ne i$. It is for
    positive semidefinite $A$, and needs no adjoint. Where the probes show that $A$ is not, the
    result is NaN; where they do not show it, the result is still unbiased. It holds $O(nm)$
    numbers, and is exact when $m \ge n$.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> v = jnp.arange(1.0, 51.0)
        >>> A = jnp.outer(v, v)
        >>> jd.diag_estimate(A, jax.random.key(0), 8, method=jd.XNysDiag())[:3].round(2)
        Array([1., 4., 9.], dtype=float32)

    Reference:
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace
        estimation", 2024, which gives the same construction for the trace.
    """

    has_checks: ClassVar[bool] = True

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2, trees.size(operator.like))

    def on_columns(self, columns: slice) -> "XNysDiag":
        raise ValueError(
            "`offset` was given with XNysDiag, but a block off the diagonal is not positive "
            "semidefinite. Use XDiag or Auto."
        )

    def capacity(self, m: int) -> tuple[int, int]:
        return m, 0

    def fill(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Columns]:
        omega = sketcher.omega(sketch, sketcher.width)
        sketch = sketcher.multiply(sketch, omega, m)
        return sketch, sketcher.columns(sketch, omega, m, sketcher.width)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Deflated]:
        sketch, columns = self.fill(sketcher, sketch, m)
        samples, is_psd = nystrom_samples(columns, columns.with_probes(columns.y))
        is_psd &= failures.checked(is_psd | ~trees.all_finite(samples.common), NOT_PSD)
        return sketch, pool(samples, columns, is_valid=is_psd)
