"""The dense test matrices of the accuracy benchmarks."""

import argparse
import pathlib
from collections.abc import Sequence

import numpy as np
import scipy.io
import scipy.linalg
import scipy.spatial
from sklearn.datasets import load_digits

SIZE = 1000


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("paths", nargs="*", type=pathlib.Path, help="Matrix Market files to add")
    return result


def from_files(paths: Sequence[pathlib.Path]) -> dict[str, np.ndarray]:
    """Each file's matrix, and its inverse if it is positive definite, or else its exponential."""
    found = {}
    for path in paths:
        found[path.stem] = matrix = scipy.io.mmread(path, spmatrix=False).toarray().astype(float)
        if is_psd(matrix):
            found[f"inverse of {path.stem}"] = np.linalg.inv(matrix)
        else:
            found[f"exp({path.stem})"] = scipy.linalg.expm(matrix)
    return found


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
