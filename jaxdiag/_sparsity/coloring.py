"""Graph colorings for probing, from a sparsity pattern or from the shape of a grid.

A distance-d coloring gives different colors to vertices at most d edges apart. It is computed as a
greedy coloring of the pattern of (I + |A| + |A|ᵀ)ᵈ, as in Tang and Saad (2012). When the number of
colors is prescribed, `spreading.py` colors a graph and `lattices.py` a grid.

https://doi.org/10.1002/nla.779
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sparsity import banded, patterns
from jaxdiag._sparsity.lattices import host_lattice_colors, lattice_colors
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._sparsity.spreading import spread_colors


def coloring(pattern: Any, distance: int = 1, *, num_colors: int | None = None) -> np.ndarray:
    r"""Colors for `Probing` and `RowNorms`, that differ within `distance` steps.

    A step joins $i$ and $j$ if $A_{ij}$ or $A_{ji}$ is not zero. Distance 1 makes probing exact
    for $A$, and distance $d$ for any polynomial in $A$ of degree $d$. For an inverse or an
    exponential, whose entries decay with distance, a larger one leaves less error.

    Args:
        pattern: A square dense, JAX sparse or SciPy sparse matrix. It cannot be traced.
        distance: The number of steps.
        num_colors: Gives exactly so many colors instead, each spread as far apart as it can be.
            This suits a fixed budget, and large patterns.

    Returns:
        A vector of integers from 0 up. Reshape it if the operator takes a grid.

    Examples:
        >>> import numpy as np, jaxdiag as jd
        >>> jd.coloring(np.eye(6, k=1), distance=2)
        array([1, 2, 0, 1, 2, 0], dtype=int32)

    Reference:
        Tang and Saad, "A probing method for computing the diagonal of a matrix inverse", 2012.
    """
    distance = checks.count(distance, "distance")
    if (graph := patterns.read(pattern)) is None:
        raise TypeError("`pattern` is traced, but coloring needs its values. Call it outside jit.")
    step = graph.links
    if num_colors is not None:
        if (count := checks.count(num_colors, "num_colors")) > step.shape[0]:
            raise ValueError(
                f"`num_colors` is {count}, but `pattern` has {step.shape[0]} rows. Pass fewer."
            )
        return spread_colors(step, count)
    reach = step
    for _ in range(distance - 1):
        reach = reach @ step
    return patterns.greedy_colors(reach)


class Colors(NamedTuple):
    """The stored colors of a graph, or None for a grid, whose colors are computed under jit."""

    stored: PyTree

    def arrays(self, like: PyTree, count: int) -> PyTree:
        if self.stored is None:
            return lattice_colors(like, count)
        return jax.tree.map(lambda x, spec: trees.conform(jnp.asarray(x), spec), self.stored, like)


def colors_for(pattern: Pattern | None, like: PyTree, count: int) -> Colors:
    """`count` colors shaped like `like`: from the sparsity pattern if it has edges, else a grid."""
    if pattern is None or pattern.is_empty:
        return Colors(None)
    if count not in pattern.colorings:
        shape = banded.grid_shape(pattern.links)
        pattern.colorings[count] = (
            host_lattice_colors(shape, count) if shape else spread_colors(pattern.links, count)
        )
    return Colors(trees.split_like(pattern.colorings[count], like))
