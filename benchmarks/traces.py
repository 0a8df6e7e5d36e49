"""The errors of traces beside matfree's, and how well the error bars of sums match their errors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import timing
from matfree import stochtrace

import jaxdiag as jd

M, RUNS = 64, 2000
METHODS = (
    jd.Hutchinson(),
    jd.MedianOfMeans(),
    jd.Probing(),
    jd.DiagPP(),
    jd.XDiag(),
    jd.XNysDiag(),
    jd.Auto(),
)
ON_FACTORS = {
    "`RowNorms`": jd.RowNorms(),
    "`RowNorms`, deflated": jd.RowNorms(deflate=True),
    "`Auto`, with a factor": jd.Auto(),
}
PEERS = {
    jd.XDiag(): (stochtrace.leave_one_out_xtrace, M // 2),
    jd.XNysDiag(): (stochtrace.leave_one_out_xnystrace, M),
}


def over_keys(fn: Callable[..., Any]) -> Callable[[jax.Array], Any]:
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.jit(lambda matrix: jax.lax.map(functools.partial(fn, matrix), keys))


def matfree(rule: Any, probes: int, matrix: jax.Array, key: jax.Array) -> jax.Array:
    sampler = stochtrace.sampler_normal(matrix[0], num=probes)
    return stochtrace.estimator_leave_one_out(rule(), sampler)(lambda v: matrix @ v, key)


def sums(diagonal: jax.Array) -> jax.Array:
    """The trace, and the sums of four groups."""
    return jnp.append(diagonal.sum(), diagonal.reshape(4, -1).sum(1))


def rms(errors: jax.Array) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), 0))


def root(matrix: np.ndarray) -> jax.Array:
    values, vectors = np.linalg.eigh(matrix)
    return jnp.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)


def honesty(method: Any, cases: list[tuple[Any, jax.Array]]) -> str:
    """The range of `stderr` over the error, for operators with their matrices."""
    run = over_keys(functools.partial(jd.diag_with_error, m=M, method=method, reduce=sums))
    ratios = [rms((e := run(op)).stderr) / rms(e.diag - sums(x.diagonal())) for op, x in cases]
    return f"{np.min(ratios):.2f} to {np.max(ratios):.2f}, median {np.median(ratios):.2f}"


def main() -> None:
    dense = matrices.varied()
    cases = {name: jnp.asarray(x) for name, x in dense.items()}
    definite = {name: cases[name] for name, x in dense.items() if matrices.is_psd(x)}
    timing.print_header(
        "method", "a trace's error over matfree's", "a sum's `stderr` over its error"
    )
    for method in METHODS:
        chosen = (definite if method == jd.XNysDiag() else cases).values()
        beside = ""
        if method in PEERS:
            ours = over_keys(functools.partial(jd.trace_estimate, m=M, method=method))
            theirs = over_keys(functools.partial(matfree, *PEERS[method]))
            ratios = [rms(ours(x) - x.trace()) / rms(theirs(x) - x.trace()) for x in chosen]
            beside = f"{min(ratios):.2f} to {max(ratios):.2f}"
        cell = honesty(method, [(x, x) for x in chosen])
        timing.print_row([f"`{type(method).__name__}`", beside, cell])
    factored = [(jd.operators.from_factor(root(dense[name])), x) for name, x in definite.items()]
    for name, method in ON_FACTORS.items():
        timing.print_row([name, "", honesty(method, factored)])


if __name__ == "__main__":
    main()
