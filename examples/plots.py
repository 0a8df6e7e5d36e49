"""What the examples' figures have in common."""

import argparse
import pathlib
from typing import Any

from matplotlib.figure import Figure


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=pathlib.Path, default=".", help="where to write pictures")
    result.add_argument("--small", action="store_true", help="a quick run at a small size")
    return result


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.4 * columns, 3.5 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save(figure: Figure, folder: pathlib.Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(f"wrote {folder / name}.png")
