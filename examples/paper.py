"""Reproduces the results of Dharangutte and Musco as five plots."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import plots
import scipy.stats

import jaxdiag as jd

FOURTH_MOMENTS = {"rademacher": 1.0, "uniform": 1.8, "gaussian": 3.0}
MATRIX = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32) + 6 * np.eye(
    30, dtype=np.float32
)
DIAGONAL = np.diag(MATRIX)
NORMS = {
    "offdiag_norm": np.linalg.norm(MATRIX - np.diag(DIAGONAL)),
    "diag_norm": np.linalg.norm(DIAGONAL),
}


def errors(matvec: Any, truth: Any, m: int, runs: int, batch: int = 200, **options: Any) -> Any:
    def one(key: jax.Array) -> jax.Array:
        return jnp.linalg.norm(jd.diag_estimate(matvec, key, m, **options) - truth)

    keys = jax.random.split(jax.random.key(m), runs)
    return np.asarray(jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=batch))(keys))


def tail(axes: Any, values: np.ndarray, **style: Any) -> None:
    axes.semilogy(np.sort(values), 1 - np.arange(len(values)) / len(values), **style)


def mean_squared_error(axes: Any, small: bool) -> None:
    budgets = np.array([4] if small else [1, 4, 16, 64, 256, 1024])
    for kind, moment in FOURTH_MOMENTS.items():
        runs = [errors(MATRIX, DIAGONAL, m, 400, method=jd.Hutchinson(kind)) for m in budgets]
        measured = np.sqrt(np.mean(np.square(runs), 1))
        exact = np.sqrt(jd.bounds.expected_squared_error(budgets, **NORMS, fourth_moment=moment))
        print(f"{kind}: measured over predicted error {np.mean(measured / exact):.3f}")
        (line,) = axes.loglog(budgets, exact)
        axes.loglog(budgets, measured, "o", color=line.get_color(), label=kind)
    axes.set(title="Measured (dots) and exact (lines)", xlabel="m", ylabel="root-mean-square error")


def dimension(axes: Any, small: bool) -> None:
    m, sizes = 16, 10 ** np.arange(1, 2 if small else 7)

    def banded(v: jax.Array) -> jax.Array:
        """Entry (i, i+1) is 1/i, so that a few rows carry the error however large n is."""
        return v + jnp.pad(v[1:] / jnp.arange(1.0, len(v)), (0, 1))

    ratios = []
    for n in sizes.tolist():
        offdiag_norm = np.linalg.norm(1 / np.arange(1, n))
        ratios.append(errors(banded, 1, m, 1000, max(10**5 // n, 1), like=n) / offdiag_norm)
    # Baston and Nakatsukasa bound each entry, and pay for a union over all n of them.
    older = np.sqrt(2 * np.log(2 * sizes / 0.01) / m)
    axes.semilogx(sizes, older, "k--", label="older bound, 99%")
    axes.semilogx(sizes, 0 * sizes + jd.bounds.error_bound(m, 0.01, 1), "k", label="proven, 99%")
    for level in (0.99, 0.95):
        axes.semilogx(sizes, np.quantile(ratios, level, 1), "o-", label=f"{level:.0%} quantile")
    axes.set(title="No growth with n (m = 16)", xlabel="n", ylabel="error / ‖Ā‖", ylim=(0, 2.6))


def tightness(axes: Any, small: bool) -> None:
    m, deltas = 400, np.logspace(-5, -0.3)
    found = errors(np.eye(2, k=1), 0, m, 400 if small else 200_000)
    tail(axes, found * m**0.5, label="measured")
    axes.semilogy(scipy.stats.norm.isf(deltas / 2), deltas, ":", label="normal limit")
    axes.semilogy(jd.bounds.error_bound(1, deltas, 1), deltas, "k", label="proven")
    axes.set(title="Tightness on [[0, 1], [0, 0]]", xlabel="error × √m", ylabel="chance of more")


def sub_gaussian(axes: Any, small: bool) -> None:
    m, matrix = 16, np.ones((3, 3))
    for kind in ["gaussian"] if small else FOURTH_MOMENTS:
        found = errors(matrix, 1, m, 400 if small else 200_000, method=jd.Hutchinson(kind))
        tail(axes, found * m**0.5 / np.linalg.norm(matrix), label=kind)
    axes.set(title="Tails (3×3 ones, m = 16)", xlabel="error × √m / ‖A‖", ylabel="chance of more")


def median_trick(axes: Any, small: bool) -> None:
    def heavy(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        """Pareto's distribution with a sign: its fourth moment is finite, but only just."""
        uniform, index = jax.random.uniform(key, (2, *shape), dtype), 4.2
        size = (1 - uniform[0]) ** (-1 / index) * (1 - 2 / index) ** 0.5
        return jnp.where(uniform[1] < 0.5, size, -size)

    methods = {"mean": jd.Hutchinson(heavy), "median trick": jd.MedianOfMeans(0.05, heavy)}
    for name, method in methods.items():
        found = errors(np.eye(10), 1, 300, 400 if small else 100_000, method=method)
        tail(axes, found, label=name)
    axes.set(
        title="Heavy-tailed probes (m = 300)", xlabel="error", xscale="log", ylabel="chance of more"
    )


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    experiments: list[Callable[[Any, bool], None]] = [
        mean_squared_error,
        dimension,
        tightness,
        sub_gaussian,
        median_trick,
    ]
    figure, panels = plots.panels(2, 3)
    panels.pop().remove()
    for experiment, axes in zip(experiments, panels, strict=True):
        experiment(axes, options.small)
        axes.legend(ncols=2 if experiment is dimension else 1, fontsize="small")
    plots.save(figure, options.out, "paper")


if __name__ == "__main__":
    main()
