"""Colours for a sparsity pattern or an operator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.lattices import lattice_colors
from jaxdiag._sampling.spreading import spread_colors
from jaxdiag.operators import _neighbours
from jaxdiag.operators._neighbours import Neighbours


def coloring(pattern: Any, distance: int = 1, *, num_colors: int | None = None) -> np.ndarray:
    r"""Colours for `Probing` and `RowNorms`, that differ within `distance` steps.

    A step joins $i$ and $j$ if $A_{ij}$ or $A_{ji}$ is not zero. Distance 1 makes probing exact
    for $A$, and distance $d$ for any polynomial in $A$ of degree $d$. For an inverse or an
    exponential, whose entries decay with distance, a larger one leaves less error.

    Args:
        pattern: A square dense, JAX sparse or SciPy sparse matrix. It cannot be traced.
        distance: The number of steps.
        num_colors: Gives exactly so many colours instead, each spread as far apart as it can be.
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
    if (neighbours := _neighbours.read(pattern)) is None:
        raise TypeError("`pattern` is traced, but colouring needs its values. Call it outside jit.")
    step = neighbours.links
    if num_colors is not None:
        if (count := checks.count(num_colors, "num_colors")) > step.shape[0]:
            raise ValueError(
                f"`num_colors` is {count}, but `pattern` has {step.shape[0]} rows. Pass fewer."
            )
        return spread_colors(step, count)
    reach = step
    for _ in range(distance - 1):
        reach = reach @ step
    return _neighbours.greedy_colors(reach)


class Colors(NamedTuple):
    """A graph's colours are data. A grid's need none, and are made inside the program."""

    stored: PyTree

    def arrays(self, like: PyTree, count: int) -> PyTree:
        if self.stored is None:
            return lattice_colors(like, count)
        return jax.tree.map(lambda x, spec: trees.conform(jnp.asarray(x), spec), self.stored, like)


def colors_for(neighbours: Neighbours | None, like: PyTree, count: int) -> Colors:
    """`count` colours from the graph, or else from the grid, shaped like the input."""
    if neighbours is None or neighbours.is_empty:
        return Colors(None)
    if count not in neighbours.colorings:
        neighbours.colorings[count] = spread_colors(neighbours.links, count)
    return Colors(trees.split_like(neighbours.colorings[count], like))
