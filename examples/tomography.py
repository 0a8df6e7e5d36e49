"""The posterior variance map of a 2-D inverse problem: an image seen along random straight rays.

With rays G and a white prior, the posterior covariance is (I + GᵀG/σ²)⁻¹. It is the identity minus
the resolution matrix, which has low rank and so suits a sketch.
"""

import jax
import jax.numpy as jnp
import numpy as np
import plots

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
    side, m = (16, 64) if options.small else (48, 96)
    forward = rays(side, 600)

    def data_precision(image: jax.Array) -> jax.Array:
        return jnp.tensordot(jnp.tensordot(forward, image, 2), forward, 1) / NOISE_VARIANCE

    covariance = jd.operators.inverse(lambda u: u + data_precision(u), like=(side, side), psd=True)
    resolution = jd.diag_estimate(
        lambda u: u - covariance(u), jax.random.key(0), m, like=(side, side), method=jd.XNysDiag()
    )

    flat = forward.reshape(len(forward), -1).astype(float)
    dense = np.linalg.inv(np.eye(side**2) + flat.T @ flat / NOISE_VARIANCE)
    exact = np.diag(dense).reshape(side, side)
    error = np.linalg.norm(resolution - (1 - exact)) / np.linalg.norm(1 - exact)
    print(f"{side**2} pixels, {m} solves; in the resolution, relative error {error:.4f}")

    figure, panels = plots.panels(2)
    maps = {f"XNysDiag, {m} solves": 1 - resolution, "dense": exact}
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        picture = axes.imshow(values, vmin=exact.min(), vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(picture, label="posterior variance")
    plots.save(figure, options.out, "tomography")


if __name__ == "__main__":
    main()
