"""One estimate, with its probes spread over every device of several processes.

Start it once on each host, with the same address and count and a different `--process`:

    python examples/many_hosts.py --coordinator HOST:PORT --processes 2 --process 0

On Slurm, Open MPI and Cloud TPU, JAX finds all three itself: leave them out.
"""

import argparse
import json

import jax
import numpy as np

import jaxdiag as jd


def problem() -> tuple[np.ndarray, jax.Array, int]:
    """A matrix, a key and a budget. Every process must make the same ones."""
    matrix = np.random.default_rng(0).normal(size=(200, 200)) + 20 * np.eye(200)
    return matrix.astype(np.float32), jax.random.key(0), 999


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="the first process's address")
    parser.add_argument("--processes", type=int, help="how many there are")
    parser.add_argument("--process", type=int, help="this one's number, from 0")
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process,
        coordinator_bind_address=options.coordinator,
    )

    mesh = jax.make_mesh((jax.device_count(),), ("probes",))
    matrix, key, m = problem()
    matrix = jax.device_put(matrix, jax.NamedSharding(mesh, jax.P()))
    estimate = jd.diag_with_error(matrix, key, m, mesh=mesh)

    # Every process now holds the whole result.
    first = np.asarray(estimate.diag)[:4].tolist()
    print(json.dumps({"devices": mesh.size, "error": float(estimate.error), "first": first}))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
