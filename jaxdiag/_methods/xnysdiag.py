"""XNysDiag: each probe is deflated by the Nyström approximation from the other probes."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.protocol import Deflating
from jaxdiag._sampling.leave_one_out import summarize_columns
from jaxdiag._sampling.products import Products
from jaxdiag._sampling.sketch import Columns, Count, Sketch, Sketcher
from jaxdiag._sampling.summary import Summary
from jaxdiag.operators._operator import Operator

# Relative to ΩᴴAΩ: a defect above this is not put down to inexact products.
_LARGEST_DEFECT = 1e-2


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

    def least_budget(self, operator: Operator, with_error: bool) -> int:
        return min(2, trees.size(operator.like))

    def adjoint(self, products: Products) -> None:
        return None

    def room(self, m: int) -> tuple[int, int]:
        return m, 0

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Summary]:
        sketch = sketcher.multiply(sketch, m)
        columns = sketcher.columns(sketch, m, sketcher.forward)
        samples, is_psd = nystrom_samples(columns)
        return sketch, summarize_columns(trees.nan_unless(is_psd, samples), columns, m)


def nystrom_samples(columns: Columns) -> tuple[Stack, jax.Array]:
    """The samples, and whether they mean anything: whether ΩᴴAΩ is positive semidefinite.

    With B = (ΩᴴY + ridge)⁻¹ and wᵢ = Y B eᵢ, leaving out probe i takes wᵢ wᵢᴴ/Bᵢᵢ from Y B Yᴴ, and
    leaves the residual wᵢ/Bᵢᵢ.
    """
    core = stacks.inner(columns.probes, columns.images)
    ridge, is_psd = _least_ridge(jax.lax.stop_gradient(core))
    identity = jnp.eye(len(core), dtype=core.dtype)
    root = stacks.inverse_root(jnp.where(is_psd, core + trees.multiply(identity, ridge), identity))
    factor = stacks.combine(columns.images, root)
    lengths = jnp.linalg.norm(root, axis=1)
    dropped = stacks.combine(factor, root.conj().T / lengths[None].astype(root.dtype))
    lost = trees.subtract(stacks.weigh(columns.probes, 1 / lengths), dropped)
    whole = stacks.total(jax.tree.map(trees.abs_squared, factor))
    return stacks.shift(trees.conj_multiply(lost, dropped), whole), is_psd


def _least_ridge(core: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A ridge just above the noise in `core`, which its asymmetry measures."""
    size = jnp.maximum(jnp.linalg.norm(core), 1)
    asymmetry = jnp.linalg.norm(core - core.conj().T)
    identity = jnp.eye(len(core), dtype=core.dtype)

    def fails(ridge: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(core + trees.multiply(identity, ridge))
        return jnp.isnan(factor[-1, -1]) & (ridge < _LARGEST_DEFECT * size)

    first = float(jnp.finfo(core.dtype).eps) * size / 4 + asymmetry / len(core) ** 0.5
    ridge = jax.lax.while_loop(fails, lambda ridge: 4 * ridge, first)
    return 2 * ridge, jnp.maximum(ridge, asymmetry) < _LARGEST_DEFECT * size
