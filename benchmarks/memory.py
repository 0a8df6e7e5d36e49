"""Memory, compile time and run time of `diag_estimate` on the stencil, as `m` and `n` grow."""

import time
from typing import Any

import jax
import timing
import workloads

import jaxdiag as jd


def measure(work: workloads.Workload) -> list[str]:
    def estimate(data: Any, key: jax.Array) -> jax.Array:
        return jd.diag_estimate(work.operator(data), key, work.m, like=work.like)

    gradient = jax.grad(lambda data, key: (estimate(data, key) ** 2).sum())
    arguments = work.data, jax.random.key(0)
    start = time.perf_counter()
    jax.jit(estimate).lower(*arguments).compile()
    compile_time = time.perf_counter() - start
    return [
        f"{work.name}, m={work.m}",
        f"{timing.temporary_mib(estimate, *arguments):.0f} MiB",
        f"{timing.temporary_mib(gradient, *arguments):.0f} MiB",
        timing.ms(compile_time),
        timing.ms(timing.race({0: timing.compile_for(estimate, *arguments)}, 2)[0]),
    ]


if __name__ == "__main__":
    timing.print_header("work", "temporaries", "of the gradient", "compile", "run")
    for shape in ((1024, 1024, 64), (1024, 1024, 6400), (3238, 3238, 64)):
        timing.print_row(measure(workloads.stencil(*shape)))
