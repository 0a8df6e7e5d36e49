"""Greedy colouring of a sparsity pattern, on the host."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from jaxdiag._arrays import checks, trees
from jaxdiag.operators._stored import on_host


def coloring(pattern: Any, distance: int = 1) -> np.ndarray:
    r"""Colours for `Probing`, such that indices within `distance` steps of each other differ.

    A step joins $i$ and $j$ if $A_{ij}$ or $A_{ji}$ is not zero. Distance 1 makes probing exact
    for $A$, and distance $d$ for any polynomial in $A$ of degree $d$. For an inverse or an
    exponential, whose entries decay with distance, a larger one leaves less error.

    Args:
        pattern: A square dense, JAX sparse or SciPy sparse matrix. It cannot be traced.
        distance: The number of steps.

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
    step = _links(pattern)
    step = (step + step.T + scipy.sparse.eye_array(step.shape[0], dtype=bool)).tocsr()
    reach = step
    for _ in range(distance - 1):
        reach = reach @ step
    colors = np.full(reach.shape[0], -1, np.int32)
    # The best-connected go first, while most colours are still free.
    for node in np.argsort(-np.diff(reach.indptr), kind="stable").tolist():
        taken = set(colors[reach.indices[reach.indptr[node] : reach.indptr[node + 1]]].tolist())
        colors[node] = next(color for color in itertools.count() if color not in taken)
    return colors


def _links(pattern: Any) -> Any:
    if trees.is_traced(pattern):
        raise TypeError("`pattern` is traced, but colouring needs its values. Call it outside jit.")
    shape: Any = getattr(pattern, "shape", ())
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"`pattern` is {checks.describe(pattern)}, not a square matrix. "
            "Pass an n-by-n dense or sparse matrix."
        )
    return scipy.sparse.csr_array(on_host(pattern) != 0)
