"""The time to trace and compile a call, in processor seconds, beside matfree's."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import accuracy
import jax
import jax.numpy as jnp
import numpy as np
import timing

import jaxdiag as jd

N, M = 400, 48


def to_tolerance(matrix: jax.Array, key: jax.Array) -> jd.Estimate:
    return jd.diag_to_tolerance(matrix, key, rtol=0.01, max_matvecs=M, method=jd.Auto())


def estimate(method: Any) -> Callable[..., Any]:
    return functools.partial(jd.diag_estimate, m=M, method=method)


# Each call, and matfree's method to compare it with.
CALLS = {
    "`Hutchinson`": (estimate(jd.Hutchinson()), "Hutchinson"),
    "`XDiag`": (estimate(jd.XDiag()), "XDiag"),
    "`Auto`": (estimate(jd.Auto()), "XDiag"),
    "`diag_to_tolerance` with `Auto`": (to_tolerance, "XDiag"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    args = jnp.asarray(np.random.default_rng(0).normal(size=(N, N))), jax.random.key(0)
    timing.print_header("call", "jaxdiag", "matfree's", "matfree", "ratio")
    for name, (ours, peer) in CALLS.items():
        rivals = ours, functools.partial(accuracy.matfree, peer, m=M)
        best = np.min(
            [[timing.compile_seconds(fn, *args) for fn in rivals] for _ in range(options.rounds)], 0
        )
        timing.print_row(
            [name, f"{best[0]:.2f} s", peer, f"{best[1]:.2f} s", f"{best[0] / best[1]:.1f}×"]
        )


if __name__ == "__main__":
    main()
