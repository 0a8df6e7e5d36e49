"""HC3 standard errors in a regression with worker and firm effects, beside the exact ones.

HC3 divides each residual by 1 − h, where h is its row's leverage. Without that (HC0), a model with
many effects understates its errors.
"""

import jax
import numpy as np
import panels
import plots
import scipy.sparse.linalg

import jaxdiag as jd

COVARIATES, M = 3, 64


def residual(design: scipy.sparse.csr_array, column: np.ndarray) -> np.ndarray:
    return column - design @ scipy.sparse.linalg.lsqr(design, column, atol=1e-12, btol=1e-12)[0]


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    design = panels.panel(*((600, 140, 20) if options.small else (6000, 1400, 160)), COVARIATES)
    rows, columns = design.shape
    x = design[:, -COVARIATES:].toarray()
    y = x.sum(1) + (0.5 + abs(x[:, 0])) * np.random.default_rng(1).normal(size=rows)

    rest = jd.leverage(design, jax.random.key(0), M, complement=True)

    # A slope is a weighted sum of y, with weights from the covariates less their effects.
    weights = np.linalg.pinv(np.stack([residual(design[:, :-COVARIATES], c) for c in x.T], 1))
    errors = residual(design, y)

    def standard_errors(rest: np.ndarray) -> np.ndarray:
        # A row with h = 1 fits its own effect, and has no weight.
        return np.linalg.norm(weights * errors / np.where(rest > 1e-4, rest, np.inf), axis=1)

    dense = design.toarray()
    exact = 1 - np.sum(dense @ np.linalg.pinv(dense.T @ dense, 1e-10, hermitian=True) * dense, 1)
    print(f"{rows} rows, {columns} coefficients, {M} solves")
    print(f"{'slope':>8} {'HC0':>8} {'HC3':>8} {'exact HC3':>10}")
    table = weights @ y, *map(standard_errors, (np.ones(rows), rest.diag, exact))
    for slope, plain, found, truth in zip(*table, strict=True):
        print(f"{slope:8.4f} {plain:8.4f} {found:8.4f} {truth:10.4f}")
    print(f"worst relative error {np.abs(table[2] / table[3] - 1).max():.4f}")

    figure, (axes,) = plots.panels(1)
    plots.against_exact(axes, rest, exact)
    axes.set(title=f"1 − h from {M} solves, with 95% intervals")
    plots.save(figure, options.out, "robust_errors")


if __name__ == "__main__":
    main()
