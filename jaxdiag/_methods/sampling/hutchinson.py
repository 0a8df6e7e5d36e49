"""Hutchinson's diagonal estimator: the mean of g ⊙ Ag over m random probes g.

Entry i of a sample is Aᵢᵢ gᵢ² + Σⱼ Aᵢⱼ gᵢ gⱼ over j ≠ i. The first term has mean Aᵢᵢ, and the
others have mean 0. The estimator is due to Bekas, Kokiopoulou and Saad (2007), after Hutchinson's
trace estimator. For its error, see Dharangutte and Musco (2022), "A Tight Analysis of Hutchinson's
Diagonal Estimator".

https://doi.org/10.1016/j.apnum.2007.01.003
https://arxiv.org/abs/2208.03268
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Algorithm, Averaging, Request
from jaxdiag._methods.sampling.normalized import NormalizedHutchinson
from jaxdiag._sampling import probes
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics.summary import Summary
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hutchinson(Averaging):
    r"""The mean of $g \odot Ag$ over $m$ random probes $g$.

    It is unbiased for any square $A$. Its mean squared error in the 2-norm is
    $(\|\bar A\|_F^2 + (c_4 - 1)\|\operatorname{diag} A\|^2)/m$, where $\bar A$ is $A$ without
    its diagonal and $c_4$ is the probes' fourth moment: 1 for Rademacher, 9/5 for uniform and 3
    for Gaussian probes.

    Args:
        probes: `"rademacher"` (±1), `"gaussian"`, `"uniform"`, or a function
            `sample(key, shape, dtype)` whose entries are independent, with mean 0 and variance 1.
        normalize: Divide by $\sum g \odot g$ instead of $m$. This removes the diagonal's own
            share of the error, and changes nothing for Rademacher probes.
        scale: A pytree $s$ of nonzero reals, shaped like the input. Each sample is then
            $g \odot A(s \odot g)/s$. With $s \approx 1/\sqrt{\operatorname{diag} A}$, the small
            entries of a positive definite matrix are not drowned by its large ones.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> method = jd.Hutchinson("gaussian", normalize=True)
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 4.0]))
        >>> jd.diag_estimate(A, jax.random.key(0), 3, method=method)
        Array([1., 2., 4.], dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """

    probes: Probes = dataclasses.field(default="rademacher", metadata={"static": True})
    normalize: bool = dataclasses.field(default=False, metadata={"static": True})
    scale: PyTree = None

    def __post_init__(self) -> None:
        probes.check(self.probes)

    def diagonal(self, sampler: Sampler, m: int) -> PyTree:
        return sampler.mean(lambda k: self.sample(sampler, k), m)

    def sample(self, sampler: Sampler, index: jax.Array) -> PyTree:
        g = sampler.probe(index)
        return trees.conj_multiply(g, self.product(sampler, g))

    def product(self, sampler: Sampler, g: PyTree) -> PyTree:
        """Ag. With a `scale` S it is S⁻¹ASg: that matrix has the same diagonal."""
        if self.scale is None:
            return sampler.matvec(g)
        scale = Vector(trees.cast_like(self.scale, sampler.like))
        scaled_probe = scale * Vector(g)
        return (Vector(sampler.matvec(scaled_probe.tree)) / scale).tree

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        return super().report(diag, stderr, count)._replace(is_sample_mean=True)

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        if self._is_normalized:
            return NormalizedHutchinson(self, self.probes), operator.bare()
        return self, operator.bare()

    @property
    def _is_normalized(self) -> bool:
        # For Rademacher probes g ⊙ g is 1, so there is nothing to normalize by.
        return self.normalize and self.probes != "rademacher"

    @property
    def is_plain(self) -> bool:
        """Whether the estimate is the mean of g ⊙ Ag itself."""
        return not self._is_normalized and self.scale is None

    def check(self, operator: Operator) -> None:
        if self.scale is None:
            return
        difference = mismatch(operator.like, self.scale)
        if difference is not None:
            raise ValueError(f"`scale` has {difference}. Pass a pytree shaped like the input.")
        if not all(_can_scale(leaf) for leaf in jax.tree.leaves(self.scale)):
            raise ValueError(
                "`scale` has an entry that is zero, complex or not finite. Pass positive "
                "numbers, such as 1 / sqrt(maximum(rough_diagonal, floor))."
            )

    def on_columns(self, columns: slice) -> "Hutchinson":
        return dataclasses.replace(self, scale=trees.take(self.scale, columns))


def _can_scale(leaf: Any) -> bool:
    if np.iscomplexobj(leaf):
        return False
    return trees.is_traced(leaf) or bool(np.all(np.isfinite(leaf) & np.not_equal(leaf, 0)))
