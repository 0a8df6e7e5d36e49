"""XDiag: each probe is deflated by the span of the other probes' images."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._methods.protocol import Deflating
from jaxdiag._sampling.leave_one_out import summarize_columns
from jaxdiag._sampling.sketch import Columns, Count, Sketch, Sketcher
from jaxdiag._sampling.summary import Summary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XDiag(Deflating):
    r"""The mean of $\operatorname{diag}(P_i A) + \omega_i \odot (I - P_i) A \omega_i$.

    $P_i$ projects on the span of the images $A\omega_j$ with $j \ne i$. Half of the budget goes
    to probes and half to the adjoint. It is unbiased for any square $A$, and gains most where
    the singular values decay. It holds $O(nm)$ numbers, and is exact when $m \ge n$.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.outer(jnp.arange(1.0, 51.0), jnp.ones(50))
        >>> jd.diag_estimate(A, jax.random.key(0), 8, method=jd.XDiag())[:3].round(2)
        Array([1., 2., 3.], dtype=float32)

    Reference:
        Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace
        estimation", 2024.
    """

    def room(self, m: int) -> tuple[int, int]:
        return m // 2, m // 2

    def spend(self, sketcher: Sketcher, sketch: Sketch, m: Count) -> tuple[Sketch, Summary]:
        sketch = sketcher.multiply(sketch, m // 2)
        sketch = sketcher.multiply_adjoint(sketcher.orthonormalize(sketch, m // 2))
        columns = sketcher.columns(sketch, m // 2, sketcher.backward)
        samples = xdiag_samples(columns, deflate(columns, sketch.basis), sketch)
        return sketch, summarize_columns(samples, columns, sketch.num_matvecs)


class Deflation(NamedTuple):
    """Pᵢ = Q (U Uᴴ − sᵢ sᵢᴴ) Qᴴ. It takes no product with the adjoint to find."""

    whole: jax.Array  # U Uᴴ
    drops: jax.Array  # the sᵢ
    dropped: Stack  # the Q sᵢ
    residual_samples: Stack  # the ωᵢ ⊙ (I − Pᵢ) A ωᵢ


def deflate(columns: Columns, basis: Stack) -> Deflation:
    # With a ridge at the level of rounding, the same formulas hold for images of any rank.
    coordinates = stacks.inner(basis, columns.images)
    width, dtype = len(coordinates), coordinates.dtype
    largest = jnp.linalg.norm(jax.lax.stop_gradient(coordinates), axis=0).max()
    ridge = float(jnp.finfo(dtype).eps) * jnp.maximum(largest, 1)
    padded = jnp.concatenate([coordinates, trees.multiply(jnp.eye(width, dtype=dtype), ridge)])
    orthogonal, triangle = jnp.linalg.qr(padded)
    span, normals = orthogonal[:width], stacks.triangular_inverse(triangle).conj().T
    heights = 1 / jnp.linalg.norm(normals, axis=0)
    drops = stacks.matmul(span, normals * heights[None].astype(dtype))
    dropped = stacks.combine(basis, drops)
    residual_samples = trees.conj_multiply(columns.probes, stacks.weigh(dropped, heights))
    return Deflation(stacks.matmul(span, span.conj().T), drops, dropped, residual_samples)


def xdiag_samples(columns: Columns, deflation: Deflation, sketch: Sketch) -> Stack:
    coimages = trees.multiply(sketch.coimages, columns.gain)
    whole = trees.conj_multiply(coimages, stacks.combine(sketch.basis, deflation.whole))
    lost = trees.conj_multiply(stacks.combine(coimages, deflation.drops), deflation.dropped)
    return stacks.shift(trees.subtract(deflation.residual_samples, lost), stacks.total(whole))
