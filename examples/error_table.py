"""Prints Hutchinson's error beside the error that theory predicts, and beside `Auto`'s."""

import time
from typing import Any

import jax
import optax

import jaxdiag as jd

LEGEND = """
Each error is the 2-norm of (estimate - exact diagonal), {unit}.
m is the budget of matrix-vector products. The times leave out compiling.
"predicted" is ‖A - diag A‖_F / √m, from Dharangutte and Musco's analysis of Hutchinson's estimator.
Auto also uses the matrix's structure: a loss's program, or a sparsity pattern.

        Hutchinson (the default)           Auto
     m      error  predicted   time       error     time"""


def print_errors(operator: Any, exact: Any, frobenius_squared: float, budgets: list[int]) -> None:
    norm = float(optax.tree.norm(exact))
    offdiag_norm = max(frobenius_squared - norm**2, 0) ** 0.5
    scale, unit = (norm, "over that of the diagonal") if norm else (1, "since the diagonal is zero")

    def measure(m: int, method: Any) -> tuple[float, float]:
        estimate = jax.jit(lambda key: jd.diag_estimate(operator, key, m, method=method))
        jax.block_until_ready(estimate(key := jax.random.key(m)))
        start = time.perf_counter()
        found = jax.block_until_ready(estimate(key))
        milliseconds = 1000 * (time.perf_counter() - start)
        return optax.tree.norm(optax.tree.sub(found, exact)) / scale, milliseconds

    print(LEGEND.format(unit=unit))
    for m in budgets:
        (plain, plain_time), (auto, auto_time) = measure(m, jd.Hutchinson()), measure(m, jd.Auto())
        predicted = offdiag_norm / m**0.5 / scale
        print(f"{m:>6} {plain:>10.4f} {predicted:>10.4f} {plain_time:>4.0f} ms", end="")
        print(f"{auto:>11.1e} {auto_time:>5.0f} ms")
