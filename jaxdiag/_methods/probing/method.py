"""Probing: Σ_c g_c ⊙ A g_c, with one product for each color c of a graph coloring.

The method is due to Tang and Saad (2012). Here g_c is Rademacher on color c rather than all ones,
which makes the estimate unbiased for any coloring. The implementation is in `colored.py`.

https://doi.org/10.1002/nla.779
"""

import dataclasses

import jax

from jaxdiag._methods.probing.colored import Colored
from jaxdiag._methods.protocol import Algorithm, Request
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Probing(Colored):
    r"""The mean over rounds of $\sum_c g_c \odot A g_c$, for one probe $g_c$ of each color $c$.

    The probe $g_c$ is Rademacher on the entries of color $c$, and zero elsewhere.
    Only entries $A_{ij}$ between two indices of one color add error. If there are none, one
    round is exact; otherwise the random signs keep it unbiased. A round takes one product for
    each color. With colors of your own, error bars take two rounds.

    Args:
        colors: Integers from 0 up, in a pytree shaped like the input. `coloring` makes them.
            `None` takes nearly `m` of them from the operator's sparsity pattern.
        num_colors: One more than the largest color. It must be given if `colors` is traced.
            Without `colors`, it is how many to take from the operator.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.diag(jnp.arange(1.0, 5.0)) + jnp.eye(4, k=1)
        >>> jd.diag_estimate(A, jax.random.key(0), 2, method=jd.Probing(jd.coloring(A)))
        Array([1., 2., 3., 4.], dtype=float32)

    Reference:
        Tang and Saad, "A probing method for computing the diagonal of a matrix inverse", 2012.
    """

    def check(self, operator: Operator) -> None:
        self.check_colors(operator.like, "the input")

    def prepare(self, operator: Operator, request: Request) -> tuple[Algorithm, Operator]:
        is_whole = operator.parts.is_whole_pattern
        algorithm = self.with_colors(
            operator.like, operator.pattern, request, is_whole_pattern=is_whole
        )
        return algorithm, operator.bare()
