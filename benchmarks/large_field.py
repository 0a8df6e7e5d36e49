"""A 100³ random field: the time to 5% in an entry beside matfree's, and the time to color it."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import fields
import jax
import jax.numpy as jnp
import numpy as np
import timing
from matfree import stochtrace

import jaxdiag as jd

TARGET = 0.05
PEER_PROBES = 8


def timed(fn: Callable[..., Any], *args: Any) -> tuple[np.ndarray, float]:
    """Runs take many seconds, so one is enough."""
    compiled = jax.jit(fn).lower(*args).compile()
    start = time.perf_counter()
    return np.asarray(compiled(*args)), time.perf_counter() - start


def solve(shifts: jax.Array, b: jax.Array) -> jax.Array:
    return jax.scipy.sparse.linalg.cg(fields.grid_product(shifts), b)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--budget", type=int, default=20)
    options = parser.parse_args()
    shifts, keys = (
        jnp.asarray(0.05 + fields.observed((options.side,) * 3, 0.03, 20)),
        jax.random.split(jax.random.key(0), 3),
    )

    def ours(method: Any, shifts: jax.Array, key: jax.Array) -> jax.Array:
        covariance = jd.operators.inverse(fields.grid_product(shifts), like=shifts, psd=True)
        return jd.diag_estimate(covariance, key, options.budget, method=method)

    def matfree(shifts: jax.Array, key: jax.Array) -> jax.Array:
        sampler = stochtrace.sampler_signs(shifts, num=PEER_PROBES)
        return stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)(
            lambda b: solve(shifts, b), key
        )

    first, second = (timed(functools.partial(ours, jd.RowNorms()), shifts, k)[0] for k in keys[1:])

    def error_of(found: np.ndarray) -> float:
        """The two references are independent and unbiased, so their own errors drop out."""
        return np.sqrt(np.mean((found - first) * (found - second) / (first * second)))

    found, seconds = timed(functools.partial(ours, jd.Auto()), shifts, keys[0])
    theirs, their_seconds = timed(matfree, shifts, keys[0])
    error, their_error = error_of(found), error_of(theirs)
    factor = (their_error / TARGET) ** 2
    timing.print_header("method", "products", "error of an entry", "time")
    timing.print_row(["`Auto`", str(options.budget), f"{error:.3f}", f"{seconds:.0f} s"])
    timing.print_row(["matfree", str(PEER_PROBES), f"{their_error:.3f}", f"{their_seconds:.0f} s"])
    needed = f"{PEER_PROBES * factor:.0f}", f"{TARGET}", f"{their_seconds * factor:.0f} s"
    timing.print_row(["matfree, extrapolated by 1/√m", *needed])

    matrix = fields.grid_matrix(np.asarray(shifts))
    start = time.perf_counter()
    jd.coloring(matrix, num_colors=64)
    coloring = time.perf_counter() - start
    _, one = timed(
        lambda a, b: a(b), jd.operators.inverse(matrix, psd=True), jnp.sign(theirs - first).ravel()
    )
    print(f"\n64 colors: {coloring:.0f} s, or {coloring / one:.0f} solves")


if __name__ == "__main__":
    main()
