"""Variances, leverages and a log-determinant, beside matfree and direct solvers."""

import concurrent.futures
import functools
import multiprocessing
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import errors, fields, matrices, peers, tables, timing
from common.examples import panels, resources
from jax.experimental import sparse
from matfree import decomp, funm, stochtrace

import jaxdiag as jd

M = 64
# A Matérn process has this many points, of which the first are observed with this variance.
POINTS, OBSERVED, NOISE = 1500, 500, 0.01

# Posteriors and leverages


def process_variances(kernel: np.ndarray) -> np.ndarray:
    """By SciPy's Cholesky solve."""
    cross = kernel[:OBSERVED]
    factor = scipy.linalg.cho_factor(cross[:, :OBSERVED] + NOISE * np.eye(OBSERVED))
    return kernel.diagonal() - np.sum(cross * scipy.linalg.cho_solve(factor, cross), 0)


def observe(x: jax.Array) -> jax.Array:
    return x[:OBSERVED]


def entry_cells(
    estimate: Callable[..., jd.Estimate], data: Any, truth: np.ndarray, runs: int
) -> list[str]:
    """The typical and the worst relative error of an entry, the time, and the coverage."""

    def with_intervals(data: Any, key: jax.Array) -> tuple[jax.Array, ...]:
        result = estimate(data, key)
        return result.diag, *result.interval(0.05)

    keys = errors.keys(runs)
    compiled = jax.jit(with_intervals).lower(data, keys[0]).compile()
    results, times = zip(*(timing.timed(compiled, data, key) for key in keys), strict=True)
    # Where 1 − h is 0, there is no relative error.
    is_positive = truth > 1e-9
    diagonals, low, high = np.array(results).swapaxes(0, 1)[..., is_positive]
    relative = diagonals / truth[is_positive] - 1
    return [
        f"{errors.rms(relative):.2g}",
        f"{np.abs(relative).max(1).mean():.2g}",
        tables.ms(min(times)),
        errors.coverage(low, truth[is_positive], high),
    ]


def entries(*, runs: int = 5) -> None:
    """Single entries of a posterior and of a hat matrix, at 64 products."""
    tables.print_header("work", "an entry", "the worst", "time", "in `interval(0.05)`")
    kernel = matrices.matern(POINTS)
    # As a function, the kernel takes the iterative route.
    posterior = jd.operators.posterior(jnp.asarray(kernel).__matmul__, observe, NOISE, like=POINTS)
    auto = functools.partial(jd.diag_with_error, m=M, method=jd.Auto())
    cells = entry_cells(auto, posterior, process_variances(kernel), runs)
    tables.print_row("Matérn process, as a function", *cells)

    design = panels.panel(3000, 700, 80)
    hat = np.sum(design.toarray() * np.linalg.pinv(design.toarray(), 1e-10).T, 1)
    design = sparse.BCOO.from_scipy_sparse(design)
    for name, complement, truth in (("h", False, hat), ("1 − h", True, 1 - hat)):
        leverage = functools.partial(jd.leverage, m=M, complement=complement)
        tables.print_row(name, *entry_cells(leverage, design, truth, runs))


def count_iterations(design: Any) -> float:
    """A solve's mean number of products with the design, from a run that counts them."""
    calls = []

    def product(coefficients: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return design @ coefficients

    def total(m: int) -> int:
        calls.clear()
        estimate = jd.leverage(product, jax.random.key(0), m, like=design.shape[1], chunk_size=1)
        jax.block_until_ready(estimate)
        jax.effects_barrier()
        return len(calls)

    return (total(8) - total(4)) / 4


def large_panels(*, sizes: Sequence[int] = (100_000, 1_000_000)) -> None:
    """The time and memory of the leverages of panels with up to a million rows."""
    times = "time for 64 solves", "iterations in a solve", "time for each"
    tables.print_header("rows", "effects", *times, "peak memory")
    for rows in sizes:
        design = sparse.BCOO.from_scipy_sparse(panels.panel(rows, rows * 9 // 100, rows // 100))
        leverage = functools.partial(jd.leverage, m=M)
        estimate, seconds = timing.timed_after_compiling(leverage, design, jax.random.key(0))
        iterations = count_iterations(design)
        # The leverages add up to the rank, and the two effects share one constant.
        assert jnp.isclose(estimate.diag.sum(), design.shape[1] - 1, rtol=0.01)
        tables.print_row(
            f"{rows:,}",
            f"{rows // 10:,}",
            f"{seconds:.1f} s",
            f"{iterations:.0f}",
            tables.ms(seconds / M / iterations),
            f"{resources.peak_memory_gib():.1f} GiB",
        )


# A large random field

TARGET, PEER_PROBES = 0.05, 8


def large_field(*, side: int = 100, budget: int = 20) -> None:
    """A 100³ random field: the time to 5% in an entry beside matfree's, and that to color it."""
    shifts, keys = jnp.asarray(fields.grid_shifts((side, side, side))), errors.keys(3)

    def ours(method: Any, shifts: jax.Array, key: jax.Array) -> jax.Array:
        covariance = jd.operators.inverse(
            fields.grid_product(shifts), like=shifts, psd=True, solver="cg"
        )
        return jd.diag_estimate(covariance, key, budget, method=method)

    def matfree(shifts: jax.Array, key: jax.Array) -> jax.Array:
        def solve(b: jax.Array) -> jax.Array:
            return jax.scipy.sparse.linalg.cg(fields.grid_product(shifts), b)[0]

        return peers.matfree("Hutchinson", solve, shifts, key, PEER_PROBES)

    def run(fn: Callable[..., jax.Array], key: jax.Array) -> tuple[np.ndarray, float]:
        variances, seconds = timing.timed_after_compiling(fn, shifts, key)
        return np.asarray(variances), seconds

    first, _ = run(functools.partial(ours, jd.RowNorms()), keys[1])
    second, _ = run(functools.partial(ours, jd.RowNorms()), keys[2])

    def error_of(variances: np.ndarray) -> float:
        """The two references are independent and unbiased, so their own errors drop out."""
        return np.sqrt(np.mean((variances - first) * (variances - second) / (first * second)))

    auto, seconds = run(functools.partial(ours, jd.Auto()), keys[0])
    theirs, their_seconds = run(matfree, keys[0])
    factor = (error_of(theirs) / TARGET) ** 2
    tables.print_header("method", "products", "error of an entry", "time")
    tables.print_row("`Auto`", budget, f"{error_of(auto):.3f}", f"{seconds:.0f} s")
    tables.print_row("matfree", PEER_PROBES, f"{error_of(theirs):.3f}", f"{their_seconds:.0f} s")
    needed = f"{PEER_PROBES * factor:.0f}", TARGET, f"{their_seconds * factor:.0f} s"
    tables.print_row("matfree, extrapolated by 1/√m", *needed)
    print_coloring_time(np.asarray(shifts), jnp.sign(theirs - first).ravel())


def print_coloring_time(shifts: np.ndarray, signs: jax.Array) -> None:
    matrix = fields.grid_matrix(shifts)
    _, coloring = timing.timed(lambda: jd.coloring(matrix, num_colors=64))
    covariance = jd.operators.inverse(matrix, psd=True, solver="cg")
    _, one_solve = timing.timed_after_compiling(lambda a, b: a(b), covariance, signs)
    print(f"\n64 colors: {coloring:.0f} s, or {coloring / one_solve:.0f} solves")


# Beside direct solvers

GRIDS = ("200×200", "500×500", "20×20×20", "30×30×30", "36×36×36")


def grid_variances(way: str, shape: tuple[int, ...]) -> tuple[np.ndarray, float, float]:
    """The variances of a field on a grid, the seconds that they took, and the peak GiB."""
    shifts = fields.grid_shifts(shape)
    matrix = fields.grid_matrix(shifts)

    def by_sparsax() -> np.ndarray:
        jax.config.update("jax_enable_x64", True)
        import sparsax

        stored = matrix.tocoo()
        selected = sparsax.selinv(stored.row, stored.col, stored.data, shifts.size)
        return np.asarray(selected)[stored.row == stored.col]

    def by_auto() -> np.ndarray:
        if way == "stored":
            covariance = jd.operators.inverse(matrix, psd=True, solver="cg")
        else:
            product = fields.grid_product(jnp.asarray(shifts))
            covariance = jd.operators.inverse(product, like=shape, psd=True, solver="cg")
        return np.ravel(jd.diag_estimate(covariance, jax.random.key(0), M, method=jd.Auto()))

    variances, seconds = timing.timed(by_sparsax if way == "sparsax" else by_auto)
    return variances, seconds, resources.peak_memory_gib()


def in_a_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def grids(rows: Sequence[str]) -> None:
    """The variances of grids beside sparsax's, each from a cold start in a process of its own.

    It needs the `sparsax` extra, which needs Python 3.12.
    """
    tables.print_header("grid", "sparsax", "`Auto`, stored", "`Auto`, function", "an entry's error")
    for name in tables.chosen(GRIDS, rows):
        shape, variances, cells = tuple(map(int, name.split("×"))), {}, []
        for way in ("sparsax", "stored", "function"):
            variances[way], seconds, memory = in_a_new_process(grid_variances, way, shape)
            cells.append(f"{seconds:.1f} s, {memory:.1f} GiB")
        error = errors.rms(variances["stored"] / variances["sparsax"] - 1)
        tables.print_row(name, *cells, f"{error:.3f}")


def stored_kernel() -> None:
    """`posterior` with a stored kernel, beside SciPy's Cholesky solve."""
    kernel = matrices.matern(POINTS)

    def ours() -> jax.Array:
        covariance = jd.operators.posterior(kernel, observe, NOISE)
        return jd.diag_with_error(covariance, jax.random.key(0), M, method=jd.Auto()).diag

    worst = np.abs(ours() / process_variances(kernel) - 1).max()
    times = timing.race({"ours": ours, "SciPy": lambda: process_variances(kernel)}, 3)
    tables.print_header("work", "the worst entry's error", "jaxdiag", "SciPy's Cholesky solve")
    tables.print_row("Matérn process", f"{worst:.1g}", *map(tables.ms, times.values()))


def log_determinant(*, steps: int = 30, runs: int = 12) -> None:
    """The log-determinant of a 50² grid's precision, beside matfree's Lanczos quadrature."""
    matrix, keys = fields.grid_matrix(fields.grid_shifts((50, 50))), errors.keys(runs)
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
    compiled = {name: timing.compile_for(fn, data, keys[0]) for name, (fn, data) in rivals.items()}
    times = timing.race(compiled, 3)
    tables.print_header(f"log det = {truth:.0f}, by", "error", "time")
    for name, (fn, data) in rivals.items():
        error = errors.rms([fn(data, key) - truth for key in keys])
        tables.print_row(name, f"{error:.2g}", tables.ms(times[name]))


TABLES = {
    "entries": entries,
    "large-panels": large_panels,
    "large-field": large_field,
    "grids": grids,
    "kernel": stored_kernel,
    "logdet": log_determinant,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
