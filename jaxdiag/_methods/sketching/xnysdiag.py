"""XNysDiag: each probe is deflated by the Nyström approximation Âᵢ from the other probes.

    sampleᵢ = diag(Âᵢ) + ωᵢ ⊙ (A − Âᵢ) ωᵢ

Each Âᵢ differs from the approximation with all probes by a matrix of rank one (`nystrom.py`), so
all samples together cost O(nm²), as one does. This is the diagonal counterpart of XNysTrace:
Epperly, Tropp and Webber (2024), https://arxiv.org/abs/2301.07825
"""

import dataclasses
from typing import ClassVar

import jax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.sketching import leave_one_out, leave_two_out, xtrace
from jaxdiag._methods.sketching.growing import GrowingSketch
from jaxdiag._methods.sketching.leave_one_out import Average, Samples
from jaxdiag._methods.sketching.nystrom import nystrom
from jaxdiag._methods.sketching.sketch import Capacity, Columns, Count, Sketch, Sketcher
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import failures
from jaxdiag.operators._operator import Operator

_NOT_PSD = (
    "The result is NaN because XNysDiag needs a positive semidefinite matrix, and the products "
    "show that this one is not. Use Auto or XDiag."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XNysDiag(GrowingSketch):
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

    def capacity(self, m: int) -> Capacity:
        return Capacity(width=m, rank=0)

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Average]:
        sketch, columns = _grow(sketcher, sketch, m)
        samples, is_psd = xnysdiag_samples(columns, columns.with_probes(columns.y))
        return sketch, leave_one_out.average(samples, columns, is_valid=_checked(is_psd, samples))

    def trace(self, sampler: Sampler, m: int) -> jax.Array:
        sketcher = Sketcher(sampler, self.capacity(m))
        _, columns = _grow(sketcher, sketcher.empty(), m)
        samples, is_psd = xtrace.xnystrace_samples(columns, columns.with_probes(columns.y))
        plain = xtrace.with_quadratic_forms(columns)
        return leave_one_out.average(samples, plain, is_valid=_checked(is_psd, samples)).diag


def _grow(sketcher: Sketcher, sketch: Sketch, num_probes: Count) -> tuple[Sketch, Columns]:
    """Y = AΩ."""
    omega = sketcher.omega(sketch, sketcher.width)
    sketch = sketcher.multiply(sketch, omega, num_probes)
    return sketch, sketcher.columns(sketch, omega, num_probes, sketcher.width)


def xnysdiag_samples(columns: Columns, core: jax.Array) -> tuple[Samples, jax.Array]:
    """For Âᵢ = F Fᴴ − dᵢ dᵢᴴ. Also says whether `core` = YᴴΩ is positive semidefinite."""
    root, s, h, is_psd = nystrom(core, columns.used)
    y = Vector(columns.y)
    f = y @ columns.scaled(root)
    d = y @ columns.scaled(stacks.matmul(root, s))

    # The residual (A − Âᵢ) ωᵢ is hᵢ dᵢ. So sample i is diag(F Fᴴ) − |dᵢ|² + hᵢ ωᵢ ⊙ dᵢ.
    common = stacks.sum_products(f, f)
    omega = Vector(trees.cast_like(columns.omega, d.tree))
    varying = (stacks.weigh(omega, h) - d).conj() * d

    covariance_root = leave_two_out.of_low_rank(columns, f.tree, f.tree, s)
    return Samples(common.tree, varying.tree, covariance_root), is_psd


def _checked(is_psd: jax.Array, samples: Samples) -> jax.Array:
    """`is_psd`, with a warning if it is false, unless the products were not finite anyway."""
    return is_psd & failures.checked(is_psd | ~trees.all_finite(samples.common), _NOT_PSD)
