"""The time that error bars add, and the sketching methods' time beside matfree's."""

import functools
from collections.abc import Callable
from typing import Any

import accuracy
import jax
import jax.numpy as jnp
import matrices
import numpy as np
import timing
import workloads

import jaxdiag as jd


def entry_point(fn: Callable[..., Any], work: workloads.Workload) -> Callable[[], Any]:
    def run(data: Any, key: jax.Array) -> Any:
        return fn(work.operator(data), key, work.m, like=work.like)

    return timing.compile_for(run, work.data, jax.random.key(0))


def main() -> None:
    timing.print_header("work", "`diag_estimate`", "`diag_with_error`", "ratio")
    for make in workloads.STANDARD.values():
        work = make()
        rivals = {fn: entry_point(fn, work) for fn in (jd.diag_estimate, jd.diag_with_error)}
        bare, with_error = timing.race(rivals, 8).values()
        cells = timing.ms(bare), timing.ms(with_error), f"{with_error / bare:.2f}"
        timing.print_row([work.name, *cells])

    timing.print_header("method", "n", "m", "jaxdiag", "matfree", "faster by")
    for n in (1000, 4000):
        arguments = jnp.asarray(matrices.with_spectrum(1 / np.arange(1, n + 1))), jax.random.key(0)
        for name in ("XDiag", "XNysDiag"):
            for m in (32, 64, 256):
                rivals = {
                    "ours": functools.partial(jd.diag_estimate, m=m, method=accuracy.METHODS[name]),
                    "matfree": functools.partial(accuracy.matfree, name, m=m),
                }
                compiled = {k: timing.compile_for(fn, *arguments) for k, fn in rivals.items()}
                ours, theirs = timing.race(compiled, 15).values()
                cells = timing.ms(ours), timing.ms(theirs), f"{theirs / ours:.2f}×"
                timing.print_row([name, str(n), str(m), *cells])


if __name__ == "__main__":
    main()
