"""A Gaussian process's posterior variances on the diabetes data, beside scikit-learn's."""

import jax
import jax.numpy as jnp
import numpy as np
import plots
from sklearn.datasets import load_diabetes
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import jaxdiag as jd

KERNEL, NOISE_VARIANCE, M = Matern(0.3, "fixed", nu=1.5), 0.4, 64


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    x, y = (column[: 150 if options.small else None] for column in load_diabetes(return_X_y=True))
    y, seen = (y - y.mean()) / y.std(), 3 * len(x) // 4

    covariance = jd.operators.posterior(KERNEL(x), lambda f: f[:seen], NOISE_VARIANCE)
    variances = jd.diag_with_error(covariance, jax.random.key(0), M, method=jd.Auto())
    mean = covariance(jnp.zeros(len(x)).at[:seen].set(y[:seen] / NOISE_VARIANCE))

    dense = GaussianProcessRegressor(KERNEL, alpha=NOISE_VARIANCE).fit(x[:seen], y[:seen])
    exact = dense.predict(x, return_std=True)[1] ** 2
    print(f"{len(x)} patients, {seen} of them observed; {M} products")
    plots.print_accuracy(variances, exact)

    figure, (check, forecast) = plots.panels(2)
    plots.against_exact(check, variances, exact)
    check.set(title="Posterior variances, with 95% intervals", xlabel="scikit-learn")
    order = seen + np.argsort(mean[seen:])
    spread = 1.96 * np.sqrt(variances.diag[order] + NOISE_VARIANCE)
    forecast.fill_between(range(len(order)), mean[order] - spread, mean[order] + spread, alpha=0.3)
    forecast.plot(y[order], "k.", markersize=3)
    forecast.set(title="95% forecasts for the others", xlabel="patient", ylabel="progression")
    plots.save(figure, options.out, "gaussian_process")


if __name__ == "__main__":
    main()
