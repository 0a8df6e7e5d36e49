"""Plots every method's error against its products, on four kinds of matrix."""

import digits
import jax
import numpy as np
import plots
import scipy.sparse
import scipy.spatial

import jaxdiag as jd

SIDE = 32
RUNS = 10


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    n = SIDE**2
    pixels = np.asarray(digits.load()[0][:n], float)
    kernel = np.exp(-scipy.spatial.distance.cdist(pixels, pixels, "sqeuclidean") / 8)
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    grid = scipy.sparse.kronsum(line, line).toarray()
    matrices = {
        "Kernel K of the digits": kernel,
        "Inverse of K + 0.1 I": np.linalg.inv(kernel + 0.1 * np.eye(n)),
        "Inverse of I + a grid's Laplacian": np.linalg.inv(np.eye(n) + grid),
        "Running sum (not symmetric)": np.tri(n),
    }
    methods = [jd.Hutchinson(), jd.MedianOfMeans(), jd.DiagPP(), jd.XDiag(), jd.XNysDiag()]
    methods += [jd.Probing(jd.coloring(grid, distance=4)), jd.Auto()]
    budgets = [32, 64, 128, 256, 512]
    if options.small:
        methods, budgets = [jd.Hutchinson(), jd.Auto()], [32]

    figure, panels = plots.panels(2, 2)
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        truth, keys = np.diag(matrix), jax.random.split(jax.random.key(0), RUNS)
        offdiag_norm = np.linalg.norm(matrix - np.diag(truth))
        predicted = np.sqrt(jd.bounds.expected_squared_error(budgets[-1], offdiag_norm))
        print(f"{title}: Hutchinson's predicted error {predicted / np.linalg.norm(truth):.3g}")
        for method in methods:
            found = [[jd.diag_estimate(matrix, k, m, method=method) for k in keys] for m in budgets]
            errors = np.sqrt(np.mean((np.array(found) - truth) ** 2, (1, 2)) / np.mean(truth**2))
            print(f"{title}, {type(method).__name__}: last relative error {errors[-1]:.3g}")
            style = "k:" if isinstance(method, jd.Auto) else "-"
            axes.loglog(budgets, errors, style, label=type(method).__name__)
        axes.set(title=title, xlabel="products", ylabel="relative error")
        axes.set_xticks(budgets, budgets)
        axes.set_xticks([], minor=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    plots.save(figure, options.out, "methods")


if __name__ == "__main__":
    main()
