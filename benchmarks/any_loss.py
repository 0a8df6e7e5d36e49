"""`hessian_diag(method=Auto())` on losses as they are written, beside matfree's estimators."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from common import errors, losses, models, peers, tables, timing
from common.errors import flat
from common.losses import Problem, trained
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

M = 64
# A relative error in the 2-norm below this is rounding.
ROUNDING = 1e-5
PROBLEMS: dict[str, Callable[[], Problem]] = {
    "logistic regression": lambda: trained(losses.logistic(), 1e-4),
    "Poisson": lambda: trained(losses.poisson(), 3e-2),
    "ratings": lambda: trained(losses.ratings(), 3e-2),
    "flat Poisson": lambda: trained(losses.flat_poisson(), 3e-2),
    "peaks": lambda: trained(losses.peaks(), 3e-3),
    "differential equation": lambda: trained(losses.differential_equation(), 3e-3),
    "MLP": lambda: trained(losses.mlp(), 3e-3),
    "two blocks": lambda: losses.transformer(2),
    "six blocks": lambda: losses.transformer(6),
}


def matfree_xdiag(loss: Any, key: jax.Array, params: Any, *data: Any) -> jax.Array:
    vector, unravel = ravel_pytree(params)
    gradient = jax.grad(lambda v: loss(unravel(v), *data))
    return peers.matfree("XDiag", lambda v: jax.jvp(gradient, (vector,), (v,))[1], vector, key, M)


def reference(problem: Problem) -> np.ndarray:
    """The exact diagonal, in float64 if it is small. For the deepest model, 2,048 samples."""
    loss, params, data = problem
    if len(flat(params)) > 30_000:
        return flat(jd.hessian_diag(loss, 2048, method=jd.Auto())(jax.random.key(1), params, *data))
    if len(flat(params)) > 10_000:
        return flat(jd.diag_exact(jd.operators.hessian(loss, params, *data)))
    with jax.enable_x64():
        wide = jax.tree.map(
            lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, (params, *data)
        )
        return flat(jd.diag_exact(jd.operators.hessian(loss, *wide)))


def error_cells(diagonals: list[Any], truth: np.ndarray) -> tuple[str, str]:
    """The relative error of the median entry, and that in the 2-norm."""
    misses = np.array([flat(diagonal) - truth for diagonal in diagonals])
    relative = np.abs(misses[:, truth != 0] / truth[truth != 0])
    norm = errors.rms(np.linalg.norm(misses, axis=1)) / np.linalg.norm(truth)
    median = f"{np.median(relative):.2g}"
    if norm < ROUNDING:
        median += f", worst {relative.max():.0e}"
    return median, f"{norm:.2g}"


def error_bar_cells(problem: Problem, truth: np.ndarray, keys: list[jax.Array]) -> tuple[str, str]:
    """The coverage of `Auto`'s intervals, and its `error` over the true one."""

    @jax.jit
    def with_error(key: jax.Array, params: Any, *data: Any) -> jd.Estimate:
        hessian = jd.operators.hessian(problem.loss, params, *data)
        return jd.diag_with_error(hessian, key, M, method=jd.Auto())

    estimates = [with_error(key, problem.params, *problem.data) for key in keys]
    ends = np.array([[flat(end) for end in x.interval(0.05)] for x in estimates])
    covered = errors.coverage(ends[:, 0], truth, ends[:, 1])
    claimed = errors.rms([float(x.error) for x in estimates])
    actual = errors.rms([np.linalg.norm(flat(x.diag) - truth) for x in estimates])
    if actual <= ROUNDING * np.linalg.norm(truth):
        return covered, "exact"
    return covered, f"{claimed / actual:.2f}"


def measure(problem: Problem, runs: int) -> tuple[list[str], list[str]]:
    """The cells of the errors, and those of the time and the error bars."""
    truth, keys, arguments = reference(problem), errors.keys(runs), (problem.params, *problem.data)
    rivals = {
        "Auto": jd.hessian_diag(problem.loss, M, method=jd.Auto()),
        "ours": jd.hessian_diag(problem.loss, M),
        "Hutchinson": functools.partial(peers.matfree_on_hessian, problem.loss, M),
        "XDiag": functools.partial(matfree_xdiag, problem.loss),
    }
    compiled = {n: jax.jit(fn).lower(keys[0], *arguments).compile() for n, fn in rivals.items()}
    calls = {name: functools.partial(fn, keys[0], *arguments) for name, fn in compiled.items()}
    times = timing.race(calls, 3)

    medians, norms = [], []
    for name in ("Auto", "Hutchinson", "XDiag"):
        median, norm = error_cells([compiled[name](key, *arguments) for key in keys], truth)
        medians.append(median)
        norms.append(norm)
    ratios = [f"{times['Auto'] / times[name]:.2f}" for name in ("ours", "Hutchinson")]
    costs = [tables.ms(times["Auto"]), *ratios, *error_bar_cells(problem, truth, keys)]
    return medians + norms, costs


def errors_and_times(rows: Sequence[str], *, runs: int = 8) -> None:
    """The errors at m=64; then the times and the error bars, from the same runs."""
    rivals, costs = ("`Auto`", "Hutchinson", "XDiag"), {}
    tables.print_header("loss", *(f"{x}, {kind}" for kind in ("median", "2-norm") for x in rivals))
    for name in tables.chosen(PROBLEMS, rows):
        cells, costs[name] = measure(PROBLEMS[name](), runs)
        tables.print_row(name, *cells)
    times = "`Auto`'s time", "over our Hutchinson's", "over matfree's"
    tables.print_header("loss", *times, "in `interval(0.05)`", "`error` over the true one")
    for name, cells in costs.items():
        tables.print_row(name, *cells)


def compile_time(*, rounds: int = 2) -> None:
    """The processor time to trace and compile `Auto` for a transformer of four blocks."""
    model_fn, *data = models.with_random_data(models.Transformer(), (16, 32), 4)

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jd.losses.softmax_cross_entropy(model_fn(params, x), y)

    auto = functools.partial(jd.hessian_diag(loss, M, method=jd.Auto()), jax.random.key(0))
    gradient, ours = timing.best_compile_seconds([jax.grad(loss), auto], data, rounds)
    print(f"Four blocks compile in {ours:.1f} s, {ours / gradient:.1f} times the gradient's time.")


if __name__ == "__main__":
    tables.main(__doc__, {"errors": errors_and_times, "compile": compile_time})
