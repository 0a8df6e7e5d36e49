"""Dense test matrices, and those of Matrix Market files."""

import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.spatial
from sklearn.datasets import load_digits

SIZE = 1000


def read(path: str) -> Any:
    """A Matrix Market file, as a sparse array."""
    return scipy.io.mmread(path, spmatrix=False).astype(float)


def name_of(path: str) -> str:
    return pathlib.Path(path).stem


def from_files(paths: Sequence[str]) -> dict[str, np.ndarray]:
    """Each file's matrix, and its inverse if it is positive definite, or else its exponential."""
    matrices = {}
    for path in paths:
        name, matrix = name_of(path), read(path).toarray()
        matrices[name] = matrix
        if is_psd(matrix):
            matrices[f"inverse of {name}"] = np.linalg.inv(matrix)
        else:
            matrices[f"exp({name})"] = scipy.linalg.expm(matrix)
    return matrices


def is_psd(matrix: np.ndarray) -> bool:
    if np.linalg.norm(matrix - matrix.T) > 1e-8 * np.linalg.norm(matrix):
        return False
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] >= -1e-10 * values[-1])


def with_spectrum(values: np.ndarray, *, symmetric: bool = True) -> np.ndarray:
    """Random eigenvectors, or random left and right singular vectors that partly agree."""
    first, second = np.random.default_rng(0).normal(size=(2, len(values), len(values)))
    left = np.linalg.qr(first)[0]
    right = left if symmetric else np.linalg.qr(first + second)[0]
    return left * values @ right.T


def varied() -> dict[str, np.ndarray]:
    pixels = load_digits().data[:SIZE] / 16
    kernel = np.exp(-scipy.spatial.distance.cdist(pixels, pixels, "sqeuclidean") / 8)
    index = np.arange(1.0, SIZE + 1)
    return {
        "RBF kernel K of the digits": kernel,
        "inverse of K + 0.1 I": np.linalg.inv(kernel + 0.1 * np.eye(SIZE)),
        "flat spectrum, 1 to 3": with_spectrum(np.linspace(1, 3, SIZE)),
        "spectrum 1/i": with_spectrum(1 / index),
        "spectrum 1/i²": with_spectrum(index**-2),
        "spectrum 0.9ⁱ": with_spectrum(0.9**index),
        "10 spikes of 300 over 1": with_spectrum(np.where(index <= 10, 300, 1.0)),
        "step: 50 of 1 over 0.001": with_spectrum(np.where(index <= 50, 1, 1e-3)),
        "indefinite, ±1/i": with_spectrum((-1) ** index / index),
        "nonsymmetric, 1/i²": with_spectrum(index**-2, symmetric=False),
        "nonsymmetric, flat": with_spectrum(np.linspace(1, 3, SIZE), symmetric=False),
    }


def hard_for_error_bars() -> dict[str, np.ndarray]:
    """Matrices whose error lies in a few entries, in one direction, or far below the diagonal."""
    rng = np.random.default_rng(0)
    noise, vector = rng.normal(size=(500, 500)), rng.normal(size=500)
    return {
        "[[0, 1], [0, 0]]": np.array([[0.0, 1], [0, 0]]),
        "[[2, 1], [1, 3]]": np.array([[2.0, 1], [1, 3]]),
        "Gaussian, n=10": noise[:10, :10],
        "rank one, n=500": np.outer(vector, vector),
        "diagonally dominant, n=500": noise + 1e4 * np.eye(500),
    }


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def matern(n: int, length: float = 0.15) -> np.ndarray:
    """The Matérn-3/2 kernel of random points in the unit square."""
    points = np.random.default_rng(0).random((n, 2))
    distances = np.sqrt(3) * scipy.spatial.distance.cdist(points, points) / length
    return (1 + distances) * np.exp(-distances)
