"""The relative error of single entries at 64 products, beside matfree's estimators."""

import functools
import pathlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import fields
import jax
import jax.numpy as jnp
import matrices
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import timing
from matfree import stochtrace

import jaxdiag as jd
from jaxdiag.operators import inverse, matrix_function

M = 64
LANCZOS_STEPS = 48


class Case(NamedTuple):
    name: str
    make: Callable[[], Any]
    truth: Callable[[], np.ndarray]
    x64: bool


def of_inverse(name: str, matrix: Any, x64: bool, make: Any = None) -> Case:
    make = make or (lambda: inverse(matrix, psd=True))
    return Case(f"inverse of {name}", make, lambda: np.diag(np.linalg.inv(matrix.toarray())), x64)


def of_exp(name: str, matrix: Any) -> Case:
    def truth() -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix.toarray())
        return vectors**2 @ np.exp(values)

    return Case(
        f"exp({name})",
        lambda: matrix_function(jnp.exp, matrix, LANCZOS_STEPS, psd=True),
        truth,
        True,
    )


def cases(paths: Sequence[pathlib.Path]) -> Iterator[Case]:
    shifts = 0.05 + fields.observed((15, 15, 15), 0.03, 20)
    product = fields.grid_product(jnp.asarray(shifts))
    yield of_inverse(
        "a 15³ grid",
        fields.grid_matrix(shifts),
        False,
        lambda: inverse(product, like=shifts.shape, psd=True),
    )
    shift = scipy.sparse.diags_array(0.02 + fields.observed((3000,), 0.02, 10))
    yield of_inverse("a triangulation", fields.triangulation(3000) + shift, False)
    for path in paths:
        matrix = scipy.io.mmread(path, spmatrix=False).astype(float)
        is_psd = matrices.is_psd(matrix.toarray())
        yield of_inverse(path.stem, matrix, True) if is_psd else of_exp(path.stem, matrix)
    yield of_exp("preferential attachment", fields.preferential_attachment(2000))


def matfree(name: str, operator: Any, key: jax.Array) -> jax.Array:
    """It has no factor of its own, so its row norms get jaxdiag's."""
    like = jnp.zeros(operator.like.shape, operator.like.dtype)
    factor = operator.parts.factor.product

    def symmetric(apply: Any) -> Any:
        return lambda v: jax.lax.custom_linear_solve(
            lambda x: x, v, lambda _, x: apply(x), symmetric=True
        )

    root, weights = operator.parts.factor.root, operator.parts.factor.weights
    plain, leave_one_out = stochtrace.estimator_monte_carlo, stochtrace.estimator_leave_one_out
    estimator, rule, probes, product = {
        "Hutchinson": (plain, stochtrace.monte_carlo_diagonal, M, operator),
        "XDiag": (leave_one_out, stochtrace.leave_one_out_xdiag, M // 2, symmetric(operator)),
        "XNysDiag": (leave_one_out, stochtrace.leave_one_out_xnysdiag, M, operator),
        "row norms": (plain, stochtrace.monte_carlo_rownorms_squared, M, factor),
        "XSymRowNorm": (
            leave_one_out,
            stochtrace.leave_one_out_xsymrownorms_squared,
            M // 2,
            symmetric(lambda v: root(v).once),
        ),
    }[name]
    found = estimator(rule(), stochtrace.sampler_signs(like, num=probes))(product, key)
    return found * weights() if name == "XSymRowNorm" and weights else found


def measure(fn: Callable[..., Any], operator: Any, runs: int) -> tuple[Any, float]:
    keys = list(jax.random.split(jax.random.key(0), runs))
    compiled = jax.jit(fn).lower(operator, keys[0]).compile()
    results, times = [], []
    for key in keys:
        start = time.perf_counter()
        results.append(jax.block_until_ready(compiled(operator, key)))
        times.append(time.perf_counter() - start)
    return jax.tree.map(lambda *x: np.reshape(x, (runs, -1)), *results), min(times)


def ours(operator: Any, key: jax.Array) -> tuple[jax.Array, ...]:
    estimate = jd.diag_with_error(operator, key, M, method=jd.Auto())
    return estimate.diag, *estimate.interval(0.05), estimate.bound(0.05)


def scores(found: np.ndarray, truth: np.ndarray, seconds: float) -> list[str]:
    errors = found / truth - 1
    norm = np.sqrt(np.mean(np.sum((found - truth) ** 2, 1))) / np.linalg.norm(truth)
    figures = np.sqrt(np.mean(errors**2)), np.abs(errors).max(1).mean(), norm
    return [*(f"{x:.2g}" for x in figures), f"{np.mean(found < 0):.0%}", timing.ms(seconds)]


def print_tables(paths: Sequence[pathlib.Path], runs: int, peers: bool = True) -> None:
    timing.print_header(
        "diagonal of", "method", "an entry", "the worst", "2-norm", "negative", "time"
    )
    intervals = []
    for case in cases(paths):
        with jax.enable_x64(case.x64):
            operator, truth = case.make(), case.truth()
            (found, low, high, radii), seconds = measure(ours, operator, runs)
            timing.print_row([case.name, "`Auto`", *scores(found, truth, seconds)])
            for name in ("Hutchinson", "XDiag", "XNysDiag", "row norms", "XSymRowNorm") * peers:
                theirs, seconds = measure(functools.partial(matfree, name), operator, runs)
                timing.print_row(["", f"matfree's {name}", *scores(theirs, truth, seconds)])
        width = np.median((high - low) / 2 / truth) / np.sqrt(np.mean((found / truth - 1) ** 2))
        held = np.linalg.norm(found - truth, axis=1) <= radii[:, 0]
        covered = np.mean((low <= truth) & (truth <= high))
        intervals.append([case.name, f"{covered:.1%}", f"{width:.1f}", f"{held.mean():.0%}"])
    timing.print_header(
        "diagonal of", "entries in `interval(0.05)`", "median half-width", "runs in `bound(0.05)`"
    )
    for row in intervals:
        timing.print_row(row)
