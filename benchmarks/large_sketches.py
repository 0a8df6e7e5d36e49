"""The deflating methods on a cheap product with many unknowns, beside matfree's XDiag."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import timing
from matfree import stochtrace

import jaxdiag as jd

N, M = 500_000, 64


def product(weights: jax.Array) -> Callable[[jax.Array], jax.Array]:
    return lambda v: weights * v + jnp.roll(v, 1) + jnp.roll(v, -1)


def ours(method: object, weights: jax.Array, key: jax.Array) -> jax.Array:
    return jd.diag_estimate(product(weights), key, M, like=weights, method=method)


def matfree(weights: jax.Array, key: jax.Array) -> jax.Array:
    sampler = stochtrace.sampler_signs(weights, num=M // 2)
    estimate = stochtrace.estimator_leave_one_out(stochtrace.leave_one_out_xdiag(), sampler)
    return estimate(product(weights), key)


def main() -> None:
    args = jnp.linspace(2.0, 4.0, N), jax.random.key(0)
    methods = jd.Auto(), jd.XDiag(), jd.XNysDiag()
    rivals = {f"`{type(x).__name__}`": functools.partial(ours, x) for x in methods}
    rivals["matfree's XDiag"] = matfree
    times = timing.race({name: timing.compile_for(fn, *args) for name, fn in rivals.items()}, 3)
    timing.print_header("method", "time", "over matfree's", "temporaries, in n·m numbers")
    for name, fn in rivals.items():
        held = timing.temporary_mib(fn, *args) * 2**20 / (4 * N * M)
        ratio = times[name] / times["matfree's XDiag"]
        timing.print_row([name, timing.ms(times[name]), f"{ratio:.2f}", f"{held:.1f}"])


if __name__ == "__main__":
    main()
