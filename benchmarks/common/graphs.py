"""Laplacians of graphs that set no constant of the library, on which its error bars are tried."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial


def _laplacian(rows: np.ndarray, columns: np.ndarray, n: int, weights: Any = None) -> Any:
    if weights is None:
        weights = np.ones(len(rows))
    edges = scipy.sparse.csr_array((weights, (rows, columns)), (n, n))
    links = edges + edges.T
    return scipy.sparse.csr_array(scipy.sparse.diags_array(links.sum(1)) - links)


def small_world(n: int = 800) -> Any:
    """A ring with links to the next two nodes. A fifth of the longer ones are moved at random."""
    rng = np.random.default_rng(0)
    rows = np.tile(np.arange(n), 2)
    columns = (rows + np.repeat([1, 2], n)) % n
    moved = n + np.flatnonzero(rng.random(n) < 0.2)
    columns[moved] = rng.integers(n, size=len(moved))
    return _laplacian(rows, columns, n)


def tree(n: int = 500) -> Any:
    """Each node hangs from a random earlier one."""
    nodes = np.arange(1, n)
    return _laplacian(nodes, np.random.default_rng(0).integers(nodes), n)


def communities(n: int = 600) -> Any:
    """Six groups, with links fifty times as likely within one as between two."""
    groups = np.arange(n) * 6 // n
    chances = np.where(groups[:, None] == groups, 0.1, 0.002)
    is_linked = np.triu(np.random.default_rng(0).random((n, n)) < chances, 1)
    return _laplacian(*np.nonzero(is_linked), n)


def weighted_mesh(n: int = 1000) -> Any:
    """A triangulation with log-normal weights, which the colors do not see."""
    rng = np.random.default_rng(1)
    corners = scipy.spatial.Delaunay(rng.random((n, 2))).simplices
    weights = np.exp(1.5 * rng.normal(size=corners.size))
    return _laplacian(corners.ravel(), np.roll(corners, 1, 1).ravel(), n, weights)


def nearest_neighbors(n: int = 100) -> Any:
    """Each of some random points in a cube is linked to the four nearest."""
    points = np.random.default_rng(0).random((n, 3))
    _, nearest = scipy.spatial.KDTree(points).query(points, [2, 3, 4, 5])
    return _laplacian(np.repeat(np.arange(n), 4), nearest.ravel(), n)


def ratings(n: int = 900, items: int = 150) -> Any:
    """Each user is linked to four items, which are drawn with frequencies of 1/rank."""
    frequencies = 1 / np.arange(1, items + 1)
    users = np.repeat(np.arange(items, n), 4)
    rated = np.random.default_rng(0).choice(items, len(users), p=frequencies / frequencies.sum())
    return _laplacian(users, rated, n)


HELD_OUT = {
    "a small world": small_world,
    "a tree": tree,
    "communities": communities,
    "a weighted mesh": weighted_mesh,
    "nearest neighbors": nearest_neighbors,
    "ratings": ratings,
}
