"""Hutchinson's estimator."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._core import probes, trees
from jaxdiag._core.probes import Probes
from jaxdiag._core.trees import PyTree
from jaxdiag._methods.method import Draw, Method, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hutchinson(Method):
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

    Example:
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

    def __post_init__(self) -> None:
        probes.check(self.probes)

    @property
    def _is_plain(self) -> bool:
        """Whether the estimate is the mean of g ⊙ Ag itself."""
        return not self.normalize or self.probes == "rademacher"

    def _diagonal(self, products: Products, draw: Draw, m: int) -> PyTree:
        normalize = self.normalize and self.probes != "rademacher"

        def term(index: jax.Array) -> tuple[PyTree, PyTree]:
            probe = draw(index)
            weight = trees.conj_multiply(probe, probe) if normalize else None
            return trees.conj_multiply(probe, products.apply(probe)), weight

        total, weight = products.loop.sum(term, m)
        return (
            trees.map_promoted(jnp.divide, total, weight) if normalize else trees.divide(total, m)
        )
