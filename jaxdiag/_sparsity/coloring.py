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

# With four colorings, a pair that one of them joins is apart for three keys in four. At a byte for
# each color, the four take the memory of one vector.
_MOST_COLORINGS = 4
# The most nodes times colors, over all of a graph's colorings. Up to here the time goes into
# calling SciPy, so further colorings are nearly free. A larger graph gets one.
_WORK_FOR_COLORINGS = 2**21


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
    graph = patterns.read(pattern)
    if graph is None:
        raise TypeError("`pattern` is traced, but coloring needs its values. Call it outside jit.")
    links = graph.links

    if num_colors is not None:
        count = checks.count(num_colors, "num_colors")
        if count > links.shape[0]:
            raise ValueError(
                f"`num_colors` is {count}, but `pattern` has {links.shape[0]} rows. Pass fewer."
            )
        return spread_colors(links, count)[0]

    within_distance = links
    for _ in range(distance - 1):
        within_distance = within_distance @ links
    return patterns.greedy_colors(within_distance)


class Colorings(NamedTuple):
    """A few equally good colorings, of which each round of probing takes one at random.

    Two entries that share a color add to each other's error. If they did so in every round, a
    strongly coupled pair would be far off for every key.
    """

    # For a graph: the colorings, along the first axis of each leaf. None for a grid, whose colors
    # are computed under jit.
    stored: PyTree

    @classmethod
    def of(cls, pattern: Pattern | None, like: PyTree, count: int) -> "Colorings":
        """With `count` colors: from the sparsity pattern if it has edges, and else of a grid."""
        if pattern is None or pattern.is_empty:
            return cls(None)
        rows = [trees.split_like(colors, like) for colors in _colorings_of(pattern, count)]
        return cls(jax.tree.map(lambda *leaves: np.stack(leaves), *rows))

    def choose(self, like: PyTree, count: int, choice: Any = 0) -> PyTree:
        """One coloring, as int32 in the shape of `like`. `choice` is any integer from 0 up."""
        if self.stored is None:
            return lattice_colors(like, count, choice)

        def chosen(rows: Any, spec: Any) -> jax.Array:
            colors = jnp.asarray(rows)[choice % len(rows)]
            return trees.conform(colors.astype(jnp.int32), spec)

        return jax.tree.map(chosen, self.stored, like)


def separates_neighbors(pattern: Pattern, count: int) -> bool:
    """Whether no edge joins two nodes of one color, in any of the `Colorings` with `count`."""
    if pattern.is_empty:
        return True
    links = pattern.links
    for colors in _colorings_of(pattern, count):
        row_colors = np.repeat(colors, np.diff(links.indptr))
        # Each node is linked to itself.
        if np.count_nonzero(row_colors == colors[links.indices]) > len(colors):
            return False
    return True


def _colorings_of(pattern: Pattern, count: int) -> np.ndarray:
    """The colorings as rows, in the smallest integer type. The pattern remembers them."""
    if count in pattern.colorings:
        return pattern.colorings[count]
    links = pattern.links
    shape = banded.grid_shape(links)
    if shape is None:
        work = max(links.shape[0] * count, links.nnz)
        num_colorings = min(max(_WORK_FOR_COLORINGS // work, 1), _MOST_COLORINGS)
        colorings = spread_colors(links, count, num_colorings)
    else:
        colorings = host_lattice_colors(shape, count, _MOST_COLORINGS)
    pattern.colorings[count] = colorings.astype(np.min_scalar_type(count - 1))
    return pattern.colorings[count]
