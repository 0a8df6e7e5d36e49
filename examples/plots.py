"""What the examples' figures have in common."""

import argparse
import pathlib
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxdiag as jd


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=pathlib.Path, default=".", help="where to write pictures")
    result.add_argument("--small", action="store_true", help="a quick run at a small size")
    return result


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.4 * columns, 3.5 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def against_exact(axes: Any, estimate: jd.Estimate, exact: np.ndarray) -> None:
    found, (low, high) = estimate.diag, estimate.interval(0.05)
    axes.errorbar(exact, found, (found - low, high - found), fmt=".", alpha=0.5, elinewidth=0.5)
    axes.axline((exact[0],) * 2, slope=1, color="k", linewidth=0.7)
    axes.set(xlabel="exact", ylabel="estimate")


def print_accuracy(estimate: jd.Estimate, exact: np.ndarray) -> None:
    low, high = estimate.interval(0.05)
    print(f"an entry's relative error {np.sqrt(np.mean((estimate.diag / exact - 1) ** 2)):.3f}")
    print(f"{np.mean((low <= exact) & (exact <= high)):.0%} of entries lie in their 95% intervals")


def save(figure: Figure, folder: pathlib.Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"wrote {folder / name}.png")
