"""The posterior variance map of a smooth image that is seen along random straight rays."""

import jax
import numpy as np
import plots
import scipy.sparse

import jaxdiag as jd

NOISE_VARIANCE = 4.0


def rays(side: int, count: int) -> np.ndarray:
    """Blurred lines from three sources on the left edge to receivers on the right."""
    rng = np.random.default_rng(0)
    starts, ends = rng.choice([0.15, 0.3, 0.8], count), rng.uniform(0, 1, count)
    across = np.linspace(0, 1, side)
    heights = starts[:, None, None] + (ends - starts)[:, None, None] * across
    return np.exp(-(((across[:, None] - heights) / 0.025) ** 2)).astype(np.float32)


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    side, m = (16, 64) if options.small else (48, 128)
    forward = rays(side, 600).reshape(-1, side**2)
    line = scipy.sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    precision = scipy.sparse.kronsum(line, line)

    prior = jd.operators.inverse(precision, psd=True)
    covariance = jd.operators.posterior(prior, forward, NOISE_VARIANCE)
    variances = jd.diag_with_error(covariance, jax.random.key(0), m, method=jd.Auto())

    dense = precision.toarray() + forward.T.astype(float) @ forward / NOISE_VARIANCE
    exact = np.diag(np.linalg.inv(dense))
    print(f"{side**2} pixels, {m} products")
    plots.print_accuracy(variances, exact)

    found, low, high, exact = np.reshape(
        [variances.diag, *variances.interval(), exact], (4, side, side)
    )
    figure, (picture, cut) = plots.panels(2)
    figure.colorbar(picture.imshow(found), ax=picture)
    picture.axvline(column := side // 4, color="w", linewidth=0.7)
    picture.set(title=f"Posterior variances from {m} products", xticks=[], yticks=[])
    cut.fill_between(range(side), low[:, column], high[:, column], alpha=0.4, label="95% interval")
    cut.plot(exact[:, column], "k.", markersize=3, label="exact")
    cut.set(title="Along the white line", xlabel="pixel")
    cut.legend()
    plots.save(figure, options.out, "tomography")


if __name__ == "__main__":
    main()
