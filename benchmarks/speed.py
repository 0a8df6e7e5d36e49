"""The estimators' time and memory, and the time to compile them, beside matfree's."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import matrices, peers, tables, timing, workloads
from common.workloads import Workload

import jaxdiag as jd


def by_jaxdiag(work: Workload, entry_point: Any = jd.diag_estimate, **options: Any) -> Any:
    """A function of the workload's data and a key, as `by_matfree` gives too."""

    def estimate(data: Any, key: jax.Array) -> Any:
        return entry_point(work.operator(data), key, work.m, like=work.like, **options)

    return estimate


def by_matfree(work: Workload, name: str = "Hutchinson") -> Any:
    return lambda data, key: peers.matfree(name, work.matvec(data), work.like, key, work.m)


def compiled_for(work: Workload, estimate: Callable[..., Any]) -> Callable[[], Any]:
    return timing.compile_for(estimate, work.data, jax.random.key(0))


def bare_products(work: Workload, chunk: int, form: str) -> Callable[[], Any]:
    """`m` products and no probes: chained output to input, or summed over multiples of one."""
    # No public function gives the product as the estimators run it, with its workarounds for XLA.
    from jaxdiag._sampling.sampler import Sampler
    from jaxdiag.operators._operator import as_operator

    def run(data: Any, vectors: Any) -> Any:
        operator = as_operator(work.operator(data), work.like)
        sampler = Sampler(operator.product, None, None, "rademacher", None, chunk, None)
        if form == "summed":
            return sampler.sum(
                lambda i: sampler.matvec(jax.tree.map(lambda v: v * i, vectors)), work.m
            )
        apply = jax.vmap(sampler.matvec) if chunk > 1 else sampler.matvec
        # Unrolled by two, the loop can swap its buffers where it would copy them.
        unroll = 2 if form == "unrolled" else 1
        return jax.lax.scan(
            lambda v, _: (apply(v), None), vectors, length=work.m // chunk, unroll=unroll
        )[0]

    batch = (chunk,) if chunk > 1 and form != "summed" else ()
    vectors = jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape), work.like)
    return timing.compile_for(run, work.data, vectors)


def best_bare_products(work: Workload) -> Callable[[], Any]:
    """The fastest form and chunk, among the divisors of `m` that are nearest to a power of two."""
    divisors = [d for d in range(1, work.m + 1) if work.m % d == 0]
    chunks = {min(divisors, key=lambda d: abs(d - 2**power)) for power in range(9)}
    rivals = {(c, f): bare_products(work, c, f) for c in chunks for f in ("chained", "summed")}
    times = timing.race(rivals, 1)
    chunk = min(chunks, key=lambda c: times[c, "chained"])
    best = min(times, key=times.get)
    rivals = {best: rivals[best], (chunk, "unrolled"): bare_products(work, chunk, "unrolled")}
    times = timing.race(rivals, 2)
    return rivals[min(times, key=times.get)]


def hutchinson(rows: Sequence[str], *, neighbors: bool = False, rounds: int = 5) -> None:
    """`diag_estimate` beside matfree's Hutchinson diagonal, and beside the bare products.

    The rows are stencil, bcoo, mlp, cnn and dense. `--neighbors` has sizes that 32 does not divide.
    """
    makers = workloads.NEIGHBORS if neighbors else workloads.STANDARD
    tables.print_header("work", "jaxdiag", "matfree", "bare", "faster than matfree", "over bare")
    for row in tables.chosen(makers, rows):
        work = makers[row]()
        rivals = {
            "ours": compiled_for(work, by_jaxdiag(work)),
            "matfree": compiled_for(work, by_matfree(work)),
            "bare": best_bare_products(work),
        }
        ours, theirs, bare = timing.race(rivals, rounds).values()
        times = map(tables.ms, (ours, theirs, bare))
        ratios = f"{theirs / ours:.1f}×", f"{ours / bare:.2f}"
        tables.print_row(f"{work.name}, m={work.m}", *times, *ratios)


def memory_cells(work: Workload) -> list[str]:
    estimate, arguments = by_jaxdiag(work), (work.data, jax.random.key(0))
    gradient = jax.grad(lambda data, key: (estimate(data, key) ** 2).sum())
    _, compile_time = timing.timed(lambda: jax.jit(estimate).lower(*arguments).compile())
    return [
        f"{timing.temporary_mib(estimate, *arguments):.0f} MiB",
        f"{timing.temporary_mib(gradient, *arguments):.0f} MiB",
        tables.ms(compile_time),
        tables.ms(timing.race({"ours": compiled_for(work, estimate)}, 2)["ours"]),
    ]


def memory() -> None:
    """Memory, compile time and run time of `diag_estimate` on the stencil, as `m` and `n` grow."""
    tables.print_header("work", "temporaries", "of the gradient", "compile", "run")
    for sizes in ((1024, 1024, 64), (1024, 1024, 6400), (3238, 3238, 64)):
        work = workloads.stencil(*sizes)
        tables.print_row(f"{work.name}, m={work.m}", *memory_cells(work))


def error_bars(rows: Sequence[str], *, rounds: int = 8) -> None:
    """The time that error bars add, on the rows of `hutchinson`."""
    tables.print_header("work", "`diag_estimate`", "`diag_with_error`", "ratio")
    for row in tables.chosen(workloads.STANDARD, rows):
        work = workloads.STANDARD[row]()
        rivals = {
            "plain": compiled_for(work, by_jaxdiag(work)),
            "with error": compiled_for(work, by_jaxdiag(work, jd.diag_with_error)),
        }
        plain, with_error = timing.race(rivals, rounds).values()
        ratio = f"{with_error / plain:.2f}"
        tables.print_row(work.name, tables.ms(plain), tables.ms(with_error), ratio)


def sketches(
    *, sizes: Sequence[int] = (1000, 4000), budgets: Sequence[int] = (32, 64, 256), rounds: int = 15
) -> None:
    """The sketching methods' time on a dense matrix, beside matfree's."""
    tables.print_header("method", "n", "m", "jaxdiag", "matfree", "faster by")
    for n in sizes:
        arguments = jnp.asarray(matrices.with_spectrum(1 / np.arange(1, n + 1))), jax.random.key(0)
        for name, method in {"XDiag": jd.XDiag(), "XNysDiag": jd.XNysDiag()}.items():
            for m in budgets:
                rivals = {
                    "ours": functools.partial(jd.diag_estimate, m=m, method=method),
                    "matfree": functools.partial(peers.matfree_on_matrix, name, m=m),
                }
                compiled = {who: timing.compile_for(fn, *arguments) for who, fn in rivals.items()}
                ours, theirs = timing.race(compiled, rounds).values()
                ratio = f"{theirs / ours:.2f}×"
                tables.print_row(name, n, m, tables.ms(ours), tables.ms(theirs), ratio)


def large_sketches(*, n: int = 500_000, rounds: int = 3) -> None:
    """The deflating methods on a cheap product with many unknowns, beside matfree's XDiag."""
    work = workloads.ring(n)
    rivals = {
        "`Auto`": by_jaxdiag(work, method=jd.Auto()),
        "`XDiag`": by_jaxdiag(work, method=jd.XDiag()),
        "`XNysDiag`": by_jaxdiag(work, method=jd.XNysDiag()),
        "matfree's XDiag": by_matfree(work, "XDiag"),
    }
    times = timing.race({name: compiled_for(work, fn) for name, fn in rivals.items()}, rounds)
    tables.print_header("method", "time", "over matfree's", "temporaries, in n·m numbers")
    for name, fn in rivals.items():
        numbers = timing.temporary_mib(fn, work.data, jax.random.key(0)) * 2**20 / 4
        ratio = times[name] / times["matfree's XDiag"]
        held = numbers / (n * work.m)
        tables.print_row(name, tables.ms(times[name]), f"{ratio:.2f}", f"{held:.1f}")


def first_call(*, rounds: int = 5) -> None:
    """The time to trace and compile a call, in processor seconds, beside matfree's."""
    n, m = 400, 48
    estimate = functools.partial(jd.diag_estimate, m=m)
    to_tolerance = functools.partial(jd.diag_to_tolerance, rtol=0.01, max_matvecs=m)
    # Each call, with its method and with matfree's method to compare it with.
    calls = {
        "`Hutchinson`": (estimate, jd.Hutchinson(), "Hutchinson"),
        "`XDiag`": (estimate, jd.XDiag(), "XDiag"),
        "`Auto`": (estimate, jd.Auto(), "XDiag"),
        "`diag_to_tolerance` with `Auto`": (to_tolerance, jd.Auto(), "XDiag"),
    }
    arguments = jnp.asarray(np.random.default_rng(0).normal(size=(n, n))), jax.random.key(0)
    tables.print_header("call", "jaxdiag", "matfree's method", "its time", "ratio")
    for name, (entry_point, method, peer) in calls.items():
        rivals = [
            functools.partial(entry_point, method=method),
            functools.partial(peers.matfree_on_matrix, peer, m=m),
        ]
        ours, theirs = timing.best_compile_seconds(rivals, arguments, rounds)
        tables.print_row(name, f"{ours:.2f} s", peer, f"{theirs:.2f} s", f"{ours / theirs:.1f}×")


TABLES = {
    "hutchinson": hutchinson,
    "memory": memory,
    "error-bars": error_bars,
    "sketches": sketches,
    "large-sketches": large_sketches,
    "first-call": first_call,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
