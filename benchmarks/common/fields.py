"""Sparse problems: the precisions of random fields, graphs, stencils and finite elements."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial


def observed(shape: tuple[int, ...], share: float, precision: float, seed: int = 0) -> np.ndarray:
    return precision * (np.random.default_rng(seed).random(shape) < share)


def grid_shifts(shape: tuple[int, ...]) -> np.ndarray:
    """What a field's precision adds to a grid's Laplacian: 0.05, and 20 at 3% of the nodes."""
    return 0.05 + observed(shape, 0.03, 20)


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
        links: list[int] = []
        while len(links) < edges:
            pool = ends
            if links and rng.random() < clustering and neighbors[links[-1]]:
                pool = neighbors[links[-1]]
            other = pool[rng.integers(len(pool))]
            if other not in links:
                links.append(other)
        for other in links:
            neighbors[other].append(node)
        neighbors[node] = links
        ends += links + [node] * edges
    rows = np.repeat(np.arange(n), [len(others) for others in neighbors])
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(neighbors))), (n, n))


def with_a_clique(n: int = 300, edges: int = 340, clique: int = 30, seed: int = 0) -> Any:
    """A random graph, in which the first `clique` nodes are all linked to each other."""
    links = np.zeros((n, n))
    links[tuple(np.random.default_rng(seed).integers(n, size=(2, edges)))] = 1
    links[:clique, :clique] = 1
    return scipy.sparse.csr_array(((links + links.T) > 0) * (1 - np.eye(n)))


class MatrixFree(NamedTuple):
    """An operator as `product(data, vector)`, with its true diagonal."""

    name: str
    product: Callable[[Any, jax.Array], jax.Array]
    data: Any
    truth: np.ndarray


def stencil(shape: tuple[int, ...], points: int) -> MatrixFree:
    """Σ c·(u − neighbor), with coefficients that vary by a factor of 100 and more."""
    steps = [s for s in itertools.product((-1, 0, 1), repeat=len(shape)) if any(s)]
    steps = [s for s in steps if points > 2 * len(shape) + 1 or sum(map(abs, s)) == 1]
    weights = np.random.default_rng(0).lognormal(size=(len(steps), *shape)).astype(np.float32)

    def product(weights: jax.Array, u: jax.Array) -> jax.Array:
        padded = jnp.pad(u, 1)
        views = (
            tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, shape, strict=True))
            for step in steps
        )
        return sum(weights[i] * (u - padded[view]) for i, view in enumerate(views))

    return MatrixFree(f"{points}-point stencil", product, weights, weights.sum(0, float))


def elements(n: int) -> MatrixFree:
    """The stiffness matrix of linear elements on a Delaunay triangulation."""
    points = np.random.default_rng(0).random((n, 2))
    corners = scipy.spatial.Delaunay(points).simplices
    edges = points[np.roll(corners, -1, 1)] - points[np.roll(corners, 1, 1)]
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    local = (edges @ edges.swapaxes(1, 2) / (4 * areas[:, None, None])).astype(np.float32)

    def product(data: Any, u: jax.Array) -> jax.Array:
        local, corners = data
        return jnp.zeros_like(u).at[corners].add((local * u[corners][:, None]).sum(2))

    truth = np.bincount(corners.ravel(), np.einsum("eii->ei", local).ravel())
    return MatrixFree("linear elements", product, (local, corners), truth)
