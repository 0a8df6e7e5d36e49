"""Infers a graph of strongly correlated entries from products with a covariance matrix K.

For a random matrix G with few columns, the rows of K G approximately keep the angles between the
rows of K (a Johnson–Lindenstrauss projection). The graph joins each normalized row to its nearest
neighbors, and serves as a sparsity pattern for coloring. The heuristic is jaxdiag's own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

from jaxdiag._arrays import matrices, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import probes
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import compiling
from jaxdiag._tracing.program import Program

# With so many columns, a cosine between two rows is off by at most about 1/√24, or 0.2.
_COLUMNS = 24
# The six neighbors of a point in a cubic grid, and an observation of it.
_NEAREST_NEIGHBORS = 7
# With fewer entries coloring helps little, and with more the neighbor search takes minutes.
_SIZES = range(128, 2**19)
# Whether K has local structure is judged from so many rows.
_TRIED_ROWS = 32
# If a typical unit row is farther than this from its nearest neighbors, K has no local structure.
# That is a cosine of 0.82, which unrelated rows seldom reach by chance.
_FARTHEST = 0.6


def find_pattern(covariance: Program, observe: Program) -> Pattern | None:
    """A graph whose vertices are the entries of the state, followed by the observations.

    None if the operators are traced, the size is out of range, or no local structure is found.
    """
    size = trees.size((covariance.result_specs, observe.result_specs))
    if size not in _SIZES or not matrices.is_readable((covariance, observe)):
        return None
    rows = _sketched_rows(covariance, observe)
    lengths = np.linalg.norm(rows.astype(float), axis=1)
    nonzero = np.flatnonzero(lengths)
    if not np.all(np.isfinite(lengths)) or len(nonzero) < _SIZES.start:
        return None

    unit_rows = rows[nonzero] / lengths[nonzero, None]
    tree = scipy.spatial.KDTree(unit_rows)
    if not _has_local_structure(tree, unit_rows):
        return None
    # Each row finds itself too. An approximate search is far faster, and serves as well.
    _, nearest = tree.query(unit_rows, _NEAREST_NEIGHBORS + 1, eps=0.5)
    edges = np.repeat(nonzero, _NEAREST_NEIGHBORS + 1), nonzero[nearest].ravel()
    return Pattern.of(scipy.sparse.coo_array((np.ones(nearest.size, bool), edges), (size, size)))


def _has_local_structure(tree: scipy.spatial.KDTree, unit_rows: np.ndarray) -> bool:
    # The nearest row is the row itself, and the second may be a direct observation of the same
    # entry, so the test uses the third.
    tried_rows = unit_rows[:: len(unit_rows) // _TRIED_ROWS]
    distances, _ = tree.query(tried_rows, [3])
    return bool(np.median(distances) <= _FARTHEST)


def _sketched_rows(covariance: Program, observe: Program) -> np.ndarray:
    """`_sketch` on the host, with a row for each entry of the state and for each observation."""
    leaves = jax.tree.leaves(compiling.call_now(_sketch, covariance, observe))
    blocks = [np.real(np.asarray(leaf)).reshape(_COLUMNS, -1) for leaf in leaves]
    return np.concatenate(blocks, 1).T


def _sketch(covariance: Program, observe: Program) -> PyTree:
    """K G and its observations, for a fixed random G."""
    (like,) = covariance.argument_specs

    def column(number: jax.Array) -> PyTree:
        result = covariance(probes.fixed("uniform", like, number))
        return result, observe(result)

    return jax.lax.map(column, jnp.arange(_COLUMNS), batch_size=8)
