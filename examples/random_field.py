"""The marginal standard deviations of a 3-D random field, checked at 20 points by exact solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import plots
from resources import peak_memory_gib

import jaxdiag as jd


def precision(shifts: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The Laplacian of a grid with free edges, plus diag(`shifts`)."""

    def product(u: jax.Array) -> jax.Array:
        p, inner = jnp.pad(u, 1, "edge"), slice(1, -1)
        around = p[:-2, inner, inner] + p[2:, inner, inner] + p[inner, :-2, inner]
        around += p[inner, 2:, inner] + p[inner, inner, :-2] + p[inner, inner, 2:]
        return (6 + shifts) * u - around

    return product


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    side, rng = 12 if options.small else 100, np.random.default_rng(0)
    # Observations, each with precision 20, grow denser along one axis.
    is_observed = rng.random((side,) * 3) < np.linspace(0, 0.1, side)
    shifts = jnp.asarray(0.05 + 20 * is_observed)
    covariance = jd.operators.inverse(
        precision(shifts), like=shifts, psd=True, preconditioner=lambda r: r / (6 + shifts)
    )

    estimate = jd.diag_with_error(covariance, jax.random.key(0), 64, method=jd.Auto())
    deviations, (low, high) = np.sqrt(estimate.diag), np.sqrt(estimate.interval(0.05))

    points = tuple(rng.integers(side, size=(3, 20)))
    solve = jax.jit(lambda a, point: a(jnp.zeros_like(shifts).at[point].set(1))[point])
    exact = np.sqrt([solve(covariance, point) for point in zip(*points, strict=True)])
    covered = np.sum((low[points] <= exact) & (exact <= high[points]))
    memory = peak_memory_gib()
    print(f"{side**3:,} unknowns, {estimate.num_matvecs} products")
    print(f"worst relative error {np.abs(deviations[points] / exact - 1).max():.3f} at 20 points")
    print(f"{covered} of them in their intervals; peak memory {memory:.1f} GiB")

    figure, (picture, check) = plots.panels(2)
    figure.colorbar(picture.imshow(deviations[side // 2]), ax=picture)
    picture.set(title="Standard deviations in the middle slice")
    bars = deviations[points] - low[points], high[points] - deviations[points]
    check.errorbar(exact, deviations[points], bars, fmt=".")
    check.axline((exact[0],) * 2, slope=1, color="grey", linewidth=0.5)
    check.set(title="20 points, with 95% intervals", xlabel="exact solve", ylabel="estimate")
    plots.save(figure, options.out, "random_field")


if __name__ == "__main__":
    main()
