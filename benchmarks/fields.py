"""The sparse precisions and graphs of the per-entry benchmarks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial


def observed(shape: tuple[int, ...], share: float, precision: float, seed: int = 0) -> np.ndarray:
    return precision * (np.random.default_rng(seed).random(shape) < share)


def grid_product(shifts: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The Laplacian of a grid with free edges, plus diag(`shifts`)."""

    def product(u: jax.Array) -> jax.Array:
        padded, result = jnp.pad(u, 1, "edge"), (shifts + 2 * u.ndim) * u
        for axis in range(u.ndim):
            for side in (slice(None, -2), slice(2, None)):
                result -= padded[tuple(side if a == axis else slice(1, -1) for a in range(u.ndim))]
        return result

    return product


def grid_matrix(shifts: np.ndarray) -> Any:
    """The same, stored."""
    chains = [laplacian(scipy.sparse.eye_array(n, k=1)) for n in reversed(shifts.shape)]
    whole = functools.reduce(scipy.sparse.kronsum, chains)
    return scipy.sparse.csr_array(whole + scipy.sparse.diags_array(np.ravel(shifts)))


def laplacian(edges: Any) -> Any:
    links = ((edges + edges.T) != 0).astype(float)
    return scipy.sparse.diags_array(links.sum(1)) - links


def triangulation(n: int, seed: int = 0) -> Any:
    """The Laplacian of the Delaunay triangulation of random points in a square."""
    corners = scipy.spatial.Delaunay(np.random.default_rng(seed).random((n, 2))).simplices
    ends = corners.ravel(), np.roll(corners, 1, 1).ravel()
    return laplacian(scipy.sparse.csr_array((np.ones(corners.size), ends), (n, n)))


def preferential_attachment(n: int, edges: int = 3, clustering: float = 0.5, seed: int = 0) -> Any:
    """Each new node links to old ones by their degrees, or to a neighbor of its last link."""
    rng = np.random.default_rng(seed)
    neighbors: list[list[int]] = [[] for _ in range(n)]
    ends = list(range(edges))
    for node in range(edges, n):
        own: list[int] = []
        while len(own) < edges:
            near = neighbors[own[-1]] if own and rng.random() < clustering else []
            pool = near or ends
            if (other := pool[rng.integers(len(pool))]) not in own:
                own.append(other)
        for other in own:
            neighbors[other].append(node)
        neighbors[node] = own
        ends += own + [node] * edges
    rows = np.repeat(np.arange(n), [len(others) for others in neighbors])
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(neighbors))), (n, n))


def with_a_clique(n: int = 300, edges: int = 340, clique: int = 30, seed: int = 0) -> Any:
    """A random graph, in which the first `clique` nodes are all linked to each other."""
    links = np.zeros((n, n))
    links[tuple(np.random.default_rng(seed).integers(n, size=(2, edges)))] = 1
    links[:clique, :clique] = 1
    return scipy.sparse.csr_array(((links + links.T) > 0) * (1 - np.eye(n)))
