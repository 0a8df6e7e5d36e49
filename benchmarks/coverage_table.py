"""How often `bound` and `diag_to_tolerance` are right, and what they cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import timing

import jaxdiag as jd

DELTA = 0.05
BUDGETS = (16, 64, 256)
IDEAL_PRODUCTS = 100


@functools.partial(jax.jit, static_argnums=0)
def repeat(fn: Callable[..., jd.Estimate], matrix: jax.Array, keys: jax.Array, *args: Any) -> Any:
    """Each run's true error, radius and products."""

    def run(key: jax.Array) -> tuple[jax.Array, ...]:
        estimate = fn(matrix, key, *args)
        error = jnp.linalg.norm(estimate.diag - jnp.diag(matrix))
        return error, estimate.bound(DELTA), estimate.num_matvecs

    return jax.lax.map(run, keys, batch_size=8)


def to_tolerance(matrix: jax.Array, key: jax.Array, atol: float) -> jd.Estimate:
    return jd.diag_to_tolerance(matrix, key, atol=atol, delta=DELTA, max_matvecs=10**5)


def main() -> None:
    parser = matrices.parser(__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    noise, vector = rng.normal(size=(500, 500)), rng.normal(size=500)
    table = {
        "[[0, 1], [0, 0]]": np.array([[0.0, 1], [0, 0]]),
        "[[2, 1], [1, 3]]": np.array([[2.0, 1], [1, 3]]),
        "Gaussian, n=10": noise[:10, :10],
        "rank one, n=500": np.outer(vector, vector),
        "diagonally dominant, n=500": noise + 1e4 * np.eye(500),
    } | matrices.from_files(options.paths)
    fixed = [functools.partial(jd.diag_with_error, m=m) for m in BUDGETS]

    timing.print_header("matrix", *(f"m={m}" for m in BUDGETS), "tolerance met", "cost")
    for name, matrix in table.items():
        offdiag_norm = np.linalg.norm(matrix - np.diag(np.diag(matrix)))
        data, keys = jnp.asarray(matrix), jax.random.split(jax.random.key(0), options.runs)
        cells = []
        for m, fn in zip(BUDGETS, fixed, strict=True):
            errors, radii, _ = repeat(fn, data, keys)
            cells.append(
                f"{np.mean(errors <= radii):.1%}, {radii.mean() * m**0.5 / offdiag_norm:.1f}×"
            )
        atol = offdiag_norm / IDEAL_PRODUCTS**0.5
        errors, _, spent = repeat(to_tolerance, data, keys, atol)
        cost = spent.mean() / IDEAL_PRODUCTS
        timing.print_row([name, *cells, f"{np.mean(errors <= atol):.1%}", f"{cost:.1f}×"])


if __name__ == "__main__":
    main()
