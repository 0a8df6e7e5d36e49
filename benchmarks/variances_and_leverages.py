"""Single entries of a posterior and of a hat matrix at 64 products, and a million leverages."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
import timing
from jax.experimental import sparse
from models import panels, resources

import jaxdiag as jd

M = 64


def matern(n: int, length: float = 0.15) -> np.ndarray:
    """The Matérn-3/2 kernel of random points in the unit square."""
    points = np.random.default_rng(0).random((n, 2))
    distances = np.sqrt(3) * scipy.spatial.distance.cdist(points, points) / length
    return (1 + distances) * np.exp(-distances)


def measure(fn: Callable[..., Any], data: Any, runs: int) -> tuple[Any, float]:
    keys = list(jax.random.split(jax.random.key(0), runs))
    compiled = jax.jit(fn).lower(data, keys[0]).compile()
    results, times = [], []
    for key in keys:
        start = time.perf_counter()
        results.append(jax.block_until_ready(compiled(data, key)))
        times.append(time.perf_counter() - start)
    return jax.tree.map(lambda *x: np.reshape(x, (runs, -1)), *results), min(times)


def row(estimate: Callable[..., jd.Estimate], data: Any, truth: np.ndarray, runs: int) -> list[str]:
    def run(data: Any, key: jax.Array) -> tuple[jax.Array, ...]:
        found = estimate(data, key)
        return found.diag, *found.interval(0.05)

    results, seconds = measure(run, data, runs)
    # Where 1 − h is 0, there is no relative error.
    found, low, high, truth = (x[..., truth > 1e-9] for x in (*results, truth))
    covered = np.mean((low <= truth) & (truth <= high))
    errors = found / truth - 1
    figures = np.sqrt(np.mean(errors**2)), np.abs(errors).max(1).mean()
    return [*(f"{x:.2g}" for x in figures), timing.ms(seconds), f"{covered:.1%}"]


def print_accuracy(runs: int) -> None:
    timing.print_header("work", "an entry", "the worst", "time", "covered")
    kernel, seen, noise = matern(1500), 500, 0.01
    gains = np.linalg.solve(kernel[:seen, :seen] + noise * np.eye(seen), kernel[:seen])
    truth = 1 - np.sum(kernel[:seen] * gains, 0)
    # As a function, the kernel takes the iterative route.
    posterior = jd.operators.posterior(
        jnp.asarray(kernel).__matmul__, lambda x: x[:seen], noise, like=1500
    )
    variances = functools.partial(jd.diag_with_error, m=M, method=jd.Auto())
    timing.print_row(["Matérn process, as a function", *row(variances, posterior, truth, runs)])

    design = panels.panel(3000, 700, 80)
    hat = np.sum(design.toarray() * np.linalg.pinv(design.toarray(), 1e-10).T, 1)
    for name, truth in (("h", hat), ("1 − h", 1 - hat)):
        leverage = functools.partial(jd.leverage, m=M, complement=name != "h")
        timing.print_row([name, *row(leverage, sparse.BCOO.from_scipy_sparse(design), truth, runs)])


def count_iterations(design: Any) -> float:
    """A solve's mean number of products with the design, from a run that counts them."""
    calls = []

    def product(coefficients: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return design @ coefficients

    def total(m: int) -> int:
        calls.clear()
        found = jd.leverage(product, jax.random.key(0), m, like=design.shape[1], chunk_size=1)
        jax.block_until_ready(found)
        jax.effects_barrier()
        return len(calls)

    return (total(8) - total(4)) / 4


def print_growth() -> None:
    timing.print_header("rows", "effects", "time", "products in a solve", "each", "peak memory")
    for rows in (100_000, 1_000_000):
        design = panels.panel(rows, rows * 9 // 100, rows // 100)
        design = sparse.BCOO.from_scipy_sparse(design)
        compiled = (
            jax.jit(functools.partial(jd.leverage, m=M)).lower(design, jax.random.key(0)).compile()
        )
        start = time.perf_counter()
        found = jax.block_until_ready(compiled(design, jax.random.key(0)))
        seconds, products = time.perf_counter() - start, count_iterations(design)
        # The leverages add up to the rank, and the two effects share one constant.
        assert jnp.isclose(found.diag.sum(), design.shape[1] - 1, rtol=0.01)
        peak = resources.peak_memory_gib()
        sizes = f"{rows:,}", f"{rows // 10:,}", f"{seconds:.1f} s", f"{products:.0f}"
        timing.print_row([*sizes, timing.ms(seconds / M / products), f"{peak:.1f} GiB"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--large", action="store_true", help="run the large panels instead")
    options = parser.parse_args()
    print_growth() if options.large else print_accuracy(options.runs)


if __name__ == "__main__":
    main()
