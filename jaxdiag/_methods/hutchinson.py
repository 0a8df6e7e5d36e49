"""Hutchinson's estimator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling import probes
from jaxdiag._sampling.moments import Samples
from jaxdiag._sampling.probes import Probes
from jaxdiag._sampling.products import Draw, Kernel
from jaxdiag._sampling.summary import Kind, Summary, summarize_samples
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hutchinson(Averaging):
    r"""The mean of $g \odot Ag$ over $m$ random probes $g$.

    It is unbiased for any square $A$. Its mean squared error in the 2-norm is
    $(\|\bar A\|_F^2 + (c_4 - 1)\|\operatorname{diag} A\|^2)/m$, where $\bar A$ is $A$ without
    its diagonal and $c_4$ is the probes' fourth moment: 1 for signs, 9/5 for uniform and 3 for
    Gaussian probes.

    Args:
        probes: `"rademacher"` (signs), `"gaussian"`, `"uniform"`, or a function
            `sample(key, shape, dtype)` whose entries are independent, with mean 0 and variance 1.
        normalize: Divide by $\sum g \odot g$ instead of $m$. This removes the diagonal's own
            share of the error, and changes nothing for signs.
        scale: A pytree $s$ of positive numbers, shaped like the input. Each sample is then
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

    @property
    def _divides(self) -> bool:
        return self.normalize and self.probes != "rademacher"

    @property
    def is_plain(self) -> bool:
        """Whether the estimate is the mean of g ⊙ Ag itself."""
        return not self._divides and self.scale is None

    def check(self, operator: Operator) -> None:
        if self.scale is None:
            return
        if (difference := mismatch(operator.like, self.scale)) is not None:
            raise ValueError(f"`scale` has {difference}. Pass a pytree shaped like the input.")
        for leaf in jax.tree.leaves(self.scale):
            if np.iscomplexobj(leaf) or not (
                trees.is_traced(leaf) or np.all(np.isfinite(leaf) & np.not_equal(leaf, 0))
            ):
                raise ValueError(
                    "`scale` has an entry that is zero, complex or not finite. Pass positive "
                    "numbers, such as 1 / sqrt(maximum(rough_diagonal, floor))."
                )

    def on_columns(self, columns: slice) -> "Hutchinson":
        return dataclasses.replace(self, scale=trees.take(self.scale, columns))

    def samples(self, kernel: Kernel, draw: Draw) -> Samples:
        def product(probe: PyTree) -> PyTree:
            if self.scale is None:
                return kernel.apply(probe)
            scale = trees.cast_like(self.scale, kernel.like)
            image = kernel.apply(jax.tree.map(jnp.multiply, scale, probe))
            return trees.map_promoted(jnp.divide, image, scale)

        def sample(index: jax.Array) -> tuple[PyTree, PyTree]:
            probe = draw(index)
            if self._divides:
                return product(probe), probe
            return trees.conj_multiply(probe, product(probe)), None

        return Samples(kernel.loop, sample, self._divides)

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        kind = Kind.UNBIASED if self._divides else Kind.MEAN
        return summarize_samples(diag, stderr, count, count, kind, self.probes)
