"""Operators whose single entries matter: inverses, functions of graphs, and a Hessian."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse

from common import fields, graphs, matrices
from jaxdiag.operators import hessian, inverse, matrix_function

LANCZOS_STEPS = 48


class Case(NamedTuple):
    name: str
    make: Callable[[], Any]
    truth: Callable[[], np.ndarray]
    x64: bool = False


def of_inverse(name: str, matrix: Any, make: Any = None, x64: bool = False) -> Case:
    make = make or (lambda: inverse(matrix, psd=True, solver="cg"))
    return Case(f"inverse of {name}", make, lambda: np.diag(np.linalg.inv(matrix.toarray())), x64)


def of_function(name: str, matrix: Any, f: str = "exp") -> Case:
    def truth() -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix.toarray())
        return vectors**2 @ getattr(np, f)(values)

    def make() -> Any:
        return matrix_function(getattr(jnp, f), matrix, LANCZOS_STEPS, psd=f == "exp")

    return Case(f"{f}({name})", make, truth)


def deblurring(side: int = 48) -> Case:
    rng = np.random.default_rng(0)
    image, seen = jnp.asarray(rng.random((2, side, side)))
    kernel = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)

    def loss(x: jax.Array) -> jax.Array:
        misfit = jax.scipy.signal.convolve2d(x, kernel, "same") - seen
        edges = (jnp.sqrt(jnp.diff(x, axis=axis) ** 2 + 0.01).sum() for axis in (0, 1))
        return jnp.sum(misfit**2) + 0.01 * sum(edges)

    def truth() -> np.ndarray:
        return np.diag(jax.hessian(loss)(image).reshape(side**2, -1))

    return Case("Hessian of a deblurring loss", lambda: hessian(loss, image), truth)


def cases(paths: Sequence[str]) -> Iterator[Case]:
    shifts = fields.grid_shifts((15, 15, 15))
    product = fields.grid_product(jnp.asarray(shifts))
    yield of_inverse(
        "a 15³ grid",
        fields.grid_matrix(shifts),
        lambda: inverse(product, like=shifts.shape, psd=True, solver="cg"),
    )
    shift = scipy.sparse.diags_array(0.02 + fields.observed((3000,), 0.02, 10))
    yield of_inverse("a triangulation", fields.triangulation(3000) + shift)
    yield of_inverse("a 50² Poisson matrix", pyamg.gallery.poisson((50, 50), format="csr"))
    for name in ("airfoil", "bar", "knot", "unit_cube"):
        yield of_inverse(name, pyamg.gallery.load_example(name)["A"])
    for path in paths:
        name, matrix = matrices.name_of(path), matrices.read(path)
        if not matrices.is_psd(matrix.toarray()):
            yield of_function(name, matrix)
        elif np.linalg.cond(matrix.toarray()) < 5e6:
            yield of_inverse(name, matrix)
        else:
            yield of_inverse(f"{name}, in float64", matrix, x64=True)
    yield of_function("preferential attachment", fields.preferential_attachment(2000))
    yield of_function("a graph with a clique", fields.with_a_clique())
    precision = fields.grid_matrix(fields.grid_shifts((40, 40)))
    yield of_function("a 40² grid", precision, "log")
    yield deblurring()


def laplacians(paths: Sequence[str]) -> Iterator[Case]:
    """The graphs in `paths`, and then the held-out ones."""
    for path in paths:
        edges = scipy.sparse.csr_array(matrices.read(path))
        yield from _of_laplacian(matrices.name_of(path), fields.laplacian(edges))
    for name, make in graphs.HELD_OUT.items():
        yield from _of_laplacian(name, make())


def _of_laplacian(name: str, laplacian: Any) -> Iterator[Case]:
    matrix = scipy.sparse.csr_array(laplacian)
    yield Case(
        f"pseudo-inverse of {name}",
        lambda: inverse(matrix, psd=True, null_space="constant"),
        lambda: np.diag(np.linalg.pinv(matrix.toarray(), 1e-10, hermitian=True)),
    )
    shifted = matrix + 0.05 * scipy.sparse.eye_array(matrix.shape[0])
    yield of_inverse(f"{name} + 0.05", scipy.sparse.csr_array(shifted))
