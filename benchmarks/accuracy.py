"""Every method's error and coverage, beside matfree's Hutchinson, XDiag and XNysDiag."""

import functools
import json
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matrices
import numpy as np
import per_entry
import timing
from matfree import stochtrace

import jaxdiag as jd

METHODS = {
    "Hutchinson": jd.Hutchinson(),
    "DiagPP": jd.DiagPP(),
    "XDiag": jd.XDiag(),
    "XNysDiag": jd.XNysDiag(),
    "Auto": jd.Auto(),
    "MedianOfMeans": jd.MedianOfMeans(),
    "Probing": None,
}
IN_MATFREE = ("Hutchinson", "XDiag", "XNysDiag")


def matfree(name: str, matrix: jax.Array, key: jax.Array, m: int) -> jax.Array:
    sampler = stochtrace.sampler_signs(matrix[0], num=m // 2 if name == "XDiag" else m)
    if name == "Hutchinson":
        estimate = stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)
    else:
        is_xdiag = name == "XDiag"
        rule = stochtrace.leave_one_out_xdiag if is_xdiag else stochtrace.leave_one_out_xnysdiag
        estimate = stochtrace.estimator_leave_one_out(rule(), sampler)
    return estimate(lambda v: matrix @ v, key)


@functools.cache
def compiled(name: str, m: int, is_ours: bool) -> Callable[..., Any]:
    def ours(matrix: jax.Array, key: jax.Array) -> jd.Estimate:
        # These matrices have no pattern to color, so eight colors take turns.
        method = METHODS[name] or jd.Probing(np.arange(len(matrix)) % 8)
        return jd.diag_with_error(matrix, key, m, method=method)

    return jax.jit(ours if is_ours else functools.partial(matfree, name, m=m))


def score(diagonals: np.ndarray, truth: np.ndarray, radii: Any = None) -> dict[str, float]:
    misses = diagonals - truth
    errors = np.linalg.norm(misses, axis=1)
    rms = float(np.sqrt(np.mean(errors**2)))
    scores = {"error": rms / (np.linalg.norm(truth) or 1)}
    if radii is not None:
        # ‖mean‖² exceeds the squared bias by the mean's own variance.
        bias = np.sum(misses.mean(0) ** 2) - misses.var(0, ddof=1).sum() / len(misses)
        scores["bias"] = float(np.sqrt(max(bias, 0))) / rms
        scores["coverage"] = float(np.mean(errors <= radii))
        scores["radius"] = float(np.mean(radii)) / rms
    return scores


def measure(matrix: np.ndarray, m: int, runs: int) -> dict[str, dict[str, float]]:
    names = [name for name in METHODS if name != "XNysDiag" or matrices.is_psd(matrix)]
    data, keys = jnp.asarray(matrix), list(jax.random.split(jax.random.key(m), runs))
    truth, results = np.diag(np.asarray(data, float)), {}
    for name in names:
        found = jax.tree.map(
            lambda *x: np.stack(x), *(compiled(name, m, True)(data, k) for k in keys)
        )
        results[name] = score(found.diag, truth, np.asarray(found.bound(0.05)))
        if name in IN_MATFREE:
            theirs = np.stack([compiled(name, m, False)(data, key) for key in keys])
            results[f"matfree {name}"] = score(theirs, truth)
    return results


def main() -> None:
    parser = matrices.parser(__doc__)
    parser.add_argument("--budgets", type=int, nargs="+", default=[32, 64, 256])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--json", type=pathlib.Path, help="where to write every figure")
    parser.add_argument("--per-entry", action="store_true", help="the table of single entries")
    options = parser.parse_args()
    if options.per_entry:
        per_entry.print_table(options.paths, options.runs)
        return
    everything = {}
    timing.print_header("operator", "m", *METHODS, "matfree's best", "Auto over that")
    for label, matrix in (matrices.from_files(options.paths) | matrices.varied()).items():
        for m in options.budgets:
            everything[f"{label}, m={m}"] = results = measure(matrix, m, options.runs)
            best = np.nanmin([r["error"] for name, r in results.items() if "matfree" in name])
            cells = [f"{results[name]['error']:.2g}" if name in results else "" for name in METHODS]
            ratio = results["Auto"]["error"] / best
            timing.print_row([label, str(m), *cells, f"{best:.2g}", f"{ratio:.2f}"])
    if options.json:
        options.json.write_text(json.dumps(everything, default=float))

    timing.print_header(
        "method", "least coverage", "largest radius", "largest bias", "largest error over matfree's"
    )
    for name in METHODS:
        rows = [results for results in everything.values() if name in results]
        # Below this, an error is rounding, which is biased and which the samples do not show.
        sampled = [results for results in rows if results[name]["error"] > 1e-4]
        ratios = [
            r[name]["error"] / r.get(f"matfree {name}", {"error": np.inf})["error"] for r in sampled
        ]
        timing.print_row(
            [
                name,
                f"{min(r[name]['coverage'] for r in rows):.0%}",
                f"{max(r[name]['radius'] for r in rows):.1f}",
                f"{max(r[name]['bias'] for r in sampled):.2f}",
                f"{max(ratios):.2f}" if max(ratios) else "",
            ]
        )


if __name__ == "__main__":
    main()
