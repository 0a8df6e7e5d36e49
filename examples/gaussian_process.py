"""A Gaussian process's leave-one-out variances on scikit-learn's diabetes data, to a tolerance.

They are 1 / diag((K + σ²I)⁻¹), and the inverse is known only through conjugate gradients.
"""

import jax
import numpy as np
import plots
import scipy.spatial
from sklearn.datasets import load_diabetes

import jaxdiag as jd

LENGTH_SCALE, NOISE_VARIANCE = 0.3, 0.5


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    x = load_diabetes().data[: 100 if options.small else None]
    kernel = np.exp(-scipy.spatial.distance.cdist(x, x, "sqeuclidean") / (2 * LENGTH_SCALE**2))
    covariance = kernel + NOISE_VARIANCE * np.eye(len(x))

    precision = jd.operators.inverse(covariance, psd=True)
    estimate = jd.diag_to_tolerance(precision, jax.random.key(0), rtol=0.02, max_matvecs=2000)
    exact = np.diag(np.linalg.inv(covariance))
    print(f"n = {len(x)}, {estimate.num_matvecs} solves, converged: {estimate.converged}")
    print(f"relative error {np.linalg.norm(estimate.diag - exact) / np.linalg.norm(exact):.4f}")

    figure, (axes,) = plots.panels(1)
    bars = 2 * estimate.stderr / estimate.diag**2
    axes.errorbar(1 / exact, 1 / estimate.diag, bars, fmt=".", alpha=0.5, elinewidth=0.5)
    axes.axline((NOISE_VARIANCE, NOISE_VARIANCE), slope=1, color="k", linewidth=0.7)
    axes.set(title="Leave-one-out variances", xlabel="dense", ylabel="estimate ± 2 standard errors")
    plots.save(figure, options.out, "gaussian_process")


if __name__ == "__main__":
    main()
