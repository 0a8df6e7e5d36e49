"""Colors a graph with a given number of colors, keeping nodes of one color far apart.

Closeness is measured by a diffusion kernel H = (I + D^(−1/2) G D^(−1/2))ᵏ, for the adjacency matrix
G and the degrees D. The I makes the walk lazy, so that near nodes count for more than far ones.
Node i greedily takes the color c that minimizes its crowding,

    Σ (H²)ᵢⱼ  over the other nodes j of color c,

and later sweeps recolor the most crowded nodes. Nodes are colored in batches, so that the work is
sparse matrix products on the host. The heuristic is jaxdiag's own.

The constants here trade the time of coloring against the variance of probing. No estimate is
biased by them, and its error bars are measured afterwards.
"""

from typing import Any

import numpy as np
import scipy.sparse

# Nodes of one batch do not see each other's new colors, so a batch is a small part of the graph.
_BATCHES = 256
# The width of H's rows is measured on this many of them.
_SAMPLED_NODES = 256
# The power k grows until a row of H has `_WANTED_WIDTH` nonzeros for each color on average, but
# stops before it has more than `_LARGEST_WIDTH`.
_WANTED_WIDTH = 0.75
_LARGEST_WIDTH = 4
_MOST_STEPS = 64
# The fraction of the nodes, most crowded first, that each sweep after the first colors again.
_SWEEPS_OF_LARGE_GRAPH = (0.25, 0.05)
_SWEEPS_OF_SMALL_GRAPH = (1.0, 1.0, 0.25, 0.05)
_LARGEST_SMALL_GRAPH = 20_000


def spread_colors(links: Any, count: int, num_colorings: int = 1) -> np.ndarray:
    """Colorings with `count` colors each, as rows. They are equally good, and differ.

    `links` is a symmetric boolean CSR array with a full diagonal.
    """
    size = links.shape[0]
    if count >= size:
        return np.tile(np.arange(size, dtype=np.int32), (num_colorings, 1))
    rng = np.random.default_rng(0)
    painter = _Painter(links, count, num_colorings, rng)

    # Nodes of high degree go first, while most colors are still free.
    degrees = np.diff(links.indptr)
    painter.sweep(np.argsort(-(np.log2(degrees).round() + rng.random(size))))

    sweeps: tuple[float, ...] = _SWEEPS_OF_LARGE_GRAPH
    if size <= _LARGEST_SMALL_GRAPH:
        sweeps = _SWEEPS_OF_SMALL_GRAPH
    for fraction in sweeps:
        # A stable sort, so that the order of ties does not depend on the processor.
        by_crowding = np.argsort(-painter.crowding, kind="stable")
        painter.sweep(rng.permutation(by_crowding[: int(fraction * size) + 1]))
    return np.stack([_use_every_color(colors, count) for colors in painter.colors.T])


class _Painter:
    """The state of several greedy colorings, which visit the nodes together and so share H."""

    def __init__(
        self, links: Any, count: int, num_colorings: int, rng: np.random.Generator
    ) -> None:
        size = links.shape[0]
        self._count, self._rng = count, rng
        self._walk = _lazy_walk(links)
        self._num_steps = _num_steps(self._walk, count, rng)
        if num_colorings > 1:
            # Only a small graph gets several colorings, and there all of H can be stored.
            self._walk, self._num_steps = self._kernel_rows(np.arange(size)), 1
        # Entry [j, v, c] is the sum of Hᵢⱼ over the nodes i that have color c in coloring v.
        self._heat = np.zeros((size, num_colorings, count), np.float32)
        # Each node's color in each coloring, or −1 before it has one.
        self.colors = np.full((size, num_colorings), -1, np.int32)
        # Each node's crowding, in the coloring where that is worst.
        self.crowding = np.zeros(size, np.float32)

    def sweep(self, nodes: np.ndarray) -> None:
        """Colors these nodes in order. Either all of them have colors already, or none has."""
        for batch in np.array_split(nodes, min(_BATCHES, len(nodes))):
            self._paint(np.sort(batch))

    def _paint(self, nodes: np.ndarray) -> None:
        rows = self._kernel_rows(nodes)
        heat = self._heat.ravel()
        amounts = np.repeat(rows.data, self.colors.shape[1])
        is_first_color = self.colors[nodes[0], 0] < 0
        if not is_first_color:
            np.subtract.at(heat, self._cells(nodes, rows), amounts)

        costs = rows @ self._heat.reshape(len(self._heat), -1)
        costs = costs.reshape(len(nodes), -1, self._count)
        if is_first_color and self.colors.shape[1] > 1:
            # A dense graph has no ties, so its colorings would all be the same. Costs that are up
            # to doubled at random start them apart, and the later sweeps repair the harm.
            costs *= 1 + self._rng.random(costs.shape, np.float32)
        # Ties are broken at random, which keeps the colors about equally common.
        jitter = 1e-6 * costs.max(2, keepdims=True) + 1e-30
        self.colors[nodes] = (costs + jitter * self._rng.random(costs.shape, np.float32)).argmin(2)

        cells = self._cells(nodes, rows)
        np.add.at(heat, cells, amounts)
        # Measured after the update, so that it includes conflicts within this batch.
        from_others = ((heat[cells] - amounts) * amounts).reshape(rows.nnz, -1)
        self.crowding[nodes] = np.add.reduceat(from_others, rows.indptr[:-1]).max(1)

    def _kernel_rows(self, nodes: np.ndarray) -> Any:
        rows = self._walk[nodes]
        for _ in range(self._num_steps - 1):
            rows = rows @ self._walk
        return rows

    def _cells(self, nodes: np.ndarray, rows: Any) -> np.ndarray:
        """Where in the flattened heat each stored entry of `rows` goes, in each coloring."""
        num_colorings = self.colors.shape[1]
        columns = self.colors[nodes] + self._count * np.arange(num_colorings)
        cells = columns.repeat(np.diff(rows.indptr), 0)
        cells += rows.indices.astype(np.int64)[:, None] * (num_colorings * self._count)
        return cells.ravel()


def _lazy_walk(links: Any) -> Any:
    """I + D^(−1/2) G D^(−1/2)."""
    degrees = np.diff(links.indptr)
    scale = scipy.sparse.diags_array((degrees**-0.5).astype(np.float32))
    identity = scipy.sparse.eye_array(links.shape[0], dtype=np.float32)
    return scipy.sparse.csr_array(scale @ links.astype(np.float32) @ scale + identity)


def _num_steps(walk: Any, count: int, rng: np.random.Generator) -> int:
    """The power k of the walk whose rows reach about as many nodes as there are colors."""
    rows = walk[rng.integers(walk.shape[0], size=_SAMPLED_NODES)]
    one_for_each_color = count * _SAMPLED_NODES
    for steps in range(1, _MOST_STEPS):
        if rows.nnz >= _WANTED_WIDTH * one_for_each_color:
            return steps
        wider = rows @ walk
        if wider.nnz == rows.nnz or wider.nnz > _LARGEST_WIDTH * one_for_each_color:
            return steps
        rows = wider
    return _MOST_STEPS


def _use_every_color(colors: np.ndarray, count: int) -> np.ndarray:
    """Gives each unused color to one node of the most common color."""
    for unused in np.flatnonzero(np.bincount(colors, minlength=count) == 0):
        most_common = np.bincount(colors).argmax()
        colors[np.argmax(colors == most_common)] = unused
    return colors
