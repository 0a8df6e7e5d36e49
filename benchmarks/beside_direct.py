"""Variances beside direct solvers, and a log-determinant beside matfree's.

The grids need sparsax, which needs Python 3.12. Each of their figures is from a cold start, in a
process of its own, and includes compiling.
"""

import argparse
import concurrent.futures
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import fields
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import timing
from jax.experimental import sparse
from matfree import decomp, funm, stochtrace
from models import resources
from variances_and_leverages import matern

import jaxdiag as jd

M = 64
GRIDS = (200, 200), (500, 500), (20, 20, 20), (30, 30, 30), (36, 36, 36)


def variances(way: str, shape: tuple[int, ...]) -> tuple[np.ndarray, float, float]:
    """The variances of a Laplacian plus 0.05 with 3% of the nodes observed, seconds, and GiB."""
    shifts = 0.05 + fields.observed(shape, 0.03, 20)
    matrix = fields.grid_matrix(shifts)
    start = time.perf_counter()
    if way == "sparsax":
        jax.config.update("jax_enable_x64", True)
        import sparsax

        entries = matrix.tocoo()
        selected = sparsax.selinv(entries.row, entries.col, entries.data, shifts.size)
        found = np.asarray(selected)[entries.row == entries.col]
    else:
        given = (
            (matrix, None) if way == "stored" else (fields.grid_product(jnp.asarray(shifts)), shape)
        )
        covariance = jd.operators.inverse(given[0], like=given[1], psd=True)
        found = np.ravel(jd.diag_estimate(covariance, jax.random.key(0), M, method=jd.Auto()))
    return found, time.perf_counter() - start, resources.peak_memory_gib()


def in_a_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def print_grids() -> None:
    timing.print_header("grid", "sparsax", "`Auto`, stored", "`Auto`, function", "an entry's error")
    for shape in GRIDS:
        results = [
            in_a_new_process(variances, way, shape) for way in ("sparsax", "stored", "function")
        ]
        error = np.sqrt(np.mean((results[1][0] / results[0][0] - 1) ** 2))
        cells = [f"{seconds:.1f} s, {memory:.1f} GiB" for _, seconds, memory in results]
        timing.print_row(["×".join(map(str, shape)), *cells, f"{error:.3f}"])


def print_kernel() -> None:
    kernel, seen, noise = matern(1500), 500, 0.01

    def by_scipy() -> np.ndarray:
        factor = scipy.linalg.cho_factor(kernel[:seen, :seen] + noise * np.eye(seen))
        return kernel.diagonal() - np.sum(
            kernel[:seen] * scipy.linalg.cho_solve(factor, kernel[:seen]), 0
        )

    def ours() -> jax.Array:
        covariance = jd.operators.posterior(kernel, lambda x: x[:seen], noise)
        return jd.diag_with_error(covariance, jax.random.key(0), M, method=jd.Auto()).diag

    worst, times = (
        np.abs(ours() / by_scipy() - 1).max(),
        timing.race({"ours": ours, "SciPy": by_scipy}, 3),
    )
    timing.print_header("work", "the worst entry's error", "jaxdiag", "SciPy's Cholesky solve")
    timing.print_row(["Matérn process", f"{worst:.1g}", *map(timing.ms, times.values())])


def print_log_determinant(steps: int = 30, runs: int = 12) -> None:
    matrix = fields.grid_matrix(0.05 + fields.observed((50, 50), 0.03, 20))
    truth = np.linalg.slogdet(matrix.toarray())[1]

    def ours(logarithm: Any, key: jax.Array) -> jax.Array:
        return jd.trace_estimate(logarithm, key, M, method=jd.Auto())

    def matfree(matrix: Any, key: jax.Array) -> jax.Array:
        rule = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(steps))
        sampler = stochtrace.sampler_signs(jnp.zeros(matrix.shape[0]), num=M)
        return stochtrace.estimator_monte_carlo(rule, sampler)(matrix.__matmul__, key)

    rivals = {
        "jaxdiag": (jax.jit(ours), jd.operators.matrix_function(jnp.log, matrix, steps)),
        "matfree": (jax.jit(matfree), sparse.BCOO.from_scipy_sparse(matrix)),
    }
    keys = list(jax.random.split(jax.random.key(0), runs))
    errors = {name: [fn(data, key) - truth for key in keys] for name, (fn, data) in rivals.items()}
    times = timing.race(
        {name: timing.compile_for(*pair, keys[0]) for name, pair in rivals.items()}, 3
    )
    timing.print_header(f"log det = {truth:.0f}, by", "error", "time")
    for name, own in errors.items():
        timing.print_row([name, f"{np.sqrt(np.mean(np.square(own))):.2g}", timing.ms(times[name])])


if __name__ == "__main__":
    tables = {"grids": print_grids, "kernel": print_kernel, "logdet": print_log_determinant}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    for name in parser.parse_args().tables:
        tables[name]()
