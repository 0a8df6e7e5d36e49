"""Probing: one product for each colour of a graph colouring."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Averaging
from jaxdiag._sampling.moments import Samples
from jaxdiag._sampling.products import Draw, Kernel
from jaxdiag._sampling.summary import Kind, Summary, summarize_samples
from jaxdiag.operators._operator import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Probing(Averaging):
    r"""The mean over rounds of $\sum_c g_c \odot A g_c$, where $g_c$ has signs on colour $c$ alone.

    Only entries $A_{ij}$ between two indices of one colour add error. If there are none, one
    round is exact; otherwise the random signs keep it unbiased. A round takes one product for
    each colour, and error bars take two rounds.

    Args:
        colors: Integers from 0 up, in a pytree shaped like the input. `coloring` makes them.
        num_colors: One more than the largest colour. It must be given if `colors` is traced.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.diag(jnp.arange(1.0, 5.0)) + jnp.eye(4, k=1)
        >>> jd.diag_estimate(A, jax.random.key(0), 2, method=jd.Probing(jd.coloring(A)))
        Array([1., 2., 3., 4.], dtype=float32)

    Reference:
        Tang and Saad, "A probing method for computing the diagonal of a matrix inverse", 2012.
    """

    colors: PyTree
    num_colors: int | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.num_colors is not None:
            checks.count(self.num_colors, "num_colors")
            return
        if trees.is_traced(self.colors):
            raise TypeError(
                "`colors` is traced, so the number of colours is unknown. Pass `num_colors`, or "
                "make the Probing outside jit and pass it in as an argument."
            )
        leaves = [_integers(leaf) for leaf in jax.tree.leaves(self.colors)]
        largest = max((int(np.asarray(leaf).max(initial=0)) for leaf in leaves), default=0)
        object.__setattr__(self, "num_colors", largest + 1)

    @property
    def cost(self) -> int:
        assert self.num_colors is not None
        return self.num_colors

    def check(self, operator: Operator) -> None:
        if (difference := mismatch(operator.like, self.colors)) is not None:
            raise ValueError(
                f"`colors` does not match the input: it has {difference}. "
                "Give every entry of the input one colour."
            )
        for leaf in map(_integers, jax.tree.leaves(self.colors)):
            checks.entries(leaf, "colors", 0, self.cost)

    def samples(self, kernel: Kernel, draw: Draw) -> Samples:
        loop = kernel.loop

        def one_round(index: jax.Array) -> tuple[PyTree, None]:
            def one_color(color: jax.Array) -> PyTree:
                probe = jax.tree.map(
                    lambda signs, colors: jnp.where(colors.astype(jnp.int32) == color, signs, 0),
                    draw(index),
                    self.colors,
                )
                return trees.conj_multiply(probe, kernel.apply(probe))

            sample = loop.sum(one_color, self.cost, disjoint=True)
            return jax.tree.map(self._nan_if_uncolored, sample, self.colors), None

        rounds = max(loop.chunk_size // self.cost, 1) if loop.mesh is None else 1
        return Samples(loop.local(rounds), one_round)

    def _nan_if_uncolored(self, leaf: jax.Array, colors: jax.Array) -> jax.Array:
        return jnp.where((colors >= 0) & (colors <= self.cost - 1), leaf, jnp.nan)

    def report(self, diag: PyTree, stderr: PyTree, count: Any) -> Summary:
        spent = count * self.cost
        summary = summarize_samples(diag, stderr, spent, count, Kind.UNBIASED, self.probes)
        # Rounds are few, so entries vouch for each other as far as the error is seen to spread.
        free = summary.variance_dof * jnp.sqrt(summary.error_dof)
        return summary._replace(variance_dof=free, blind_chance=jnp.exp2(-free))


def _integers(leaf: Any) -> Any:
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.integer):
        raise TypeError(
            f"`colors` holds {checks.describe(leaf)}. Pass integers, such as jd.coloring(pattern)."
        )
    return leaf
