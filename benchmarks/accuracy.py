"""The estimators' errors, and how well their error bars hold. `paths` are Matrix Market files."""

import functools
import json
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import covariances, errors, fields, matrices, peers, tables, timing
from jax.experimental import sparse

import jaxdiag as jd

M, DELTA = 64, 0.05
METHODS = {
    "Hutchinson": jd.Hutchinson(),
    "DiagPP": jd.DiagPP(),
    "XDiag": jd.XDiag(),
    "XNysDiag": jd.XNysDiag(),
    "Auto": jd.Auto(),
    "MedianOfMeans": jd.MedianOfMeans(),
    "Probing": jd.Probing(),
}
IN_MATFREE = ("Hutchinson", "XDiag", "XNysDiag")
# The figures of each method, by its name, on one matrix at one budget.
Scores = dict[str, dict[str, float]]

# The whole diagonal, by every method


@functools.cache
def compiled_ours(name: str, m: int) -> Callable[..., jd.Estimate]:
    def estimate(matrix: jax.Array, key: jax.Array) -> jd.Estimate:
        method = METHODS[name]
        if name == "Probing":
            # These matrices have no pattern to color, so eight colors take turns.
            method = jd.Probing(np.arange(len(matrix)) % 8)
        return jd.diag_with_error(matrix, key, m, method=method)

    return jax.jit(estimate)


@functools.cache
def compiled_matfree(name: str, m: int) -> Callable[..., jax.Array]:
    return jax.jit(functools.partial(peers.matfree_on_matrix, name, m=m))


def score(diagonals: np.ndarray, truth: np.ndarray, radii: Any = None) -> dict[str, float]:
    """The relative error. With `radii`, also their coverage, and the bias and radius over it."""
    misses = diagonals - truth
    norms = np.linalg.norm(misses, axis=1)
    rms = float(errors.rms(norms))
    figures = {"error": rms / (np.linalg.norm(truth) or 1)}
    if radii is not None:
        figures["bias"] = float(np.sqrt(max(errors.squared_bias(misses).sum(), 0))) / rms
        figures["coverage"] = float(np.mean(norms <= radii))
        figures["radius"] = float(np.mean(radii)) / rms
    return figures


def score_methods(matrix: np.ndarray, m: int, runs: int) -> Scores:
    data, keys = jnp.asarray(matrix), errors.keys(runs, seed=m)
    truth, scores = np.diag(np.asarray(data, float)), {}
    for name in METHODS:
        if name == "XNysDiag" and not matrices.is_psd(matrix):
            continue
        estimates = [compiled_ours(name, m)(data, key) for key in keys]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)
        scores[name] = score(stacked.diag, truth, np.asarray(stacked.bound(DELTA)))
        if name in IN_MATFREE:
            theirs = np.stack([compiled_matfree(name, m)(data, key) for key in keys])
            scores[f"matfree {name}"] = score(theirs, truth)
    return scores


def print_errors(label: str, m: int, scores: Scores) -> None:
    cells = dict.fromkeys(METHODS, "")
    for name in METHODS.keys() & scores.keys():
        cells[name] = f"{scores[name]['error']:.2g}"
    best = np.nanmin([figures["error"] for name, figures in scores.items() if "matfree" in name])
    ratio = scores["Auto"]["error"] / best
    tables.print_row(label, m, *cells.values(), f"{best:.2g}", f"{ratio:.2f}")


def print_worst_case(name: str, cases: list[Scores]) -> None:
    cases = [case for case in cases if name in case]
    # Below this, an error is rounding, which is biased and which the samples do not show.
    sampled = [case for case in cases if case[name]["error"] > 1e-4]
    if not sampled:
        return
    over_matfree = ""
    if name in IN_MATFREE:
        ratios = [case[name]["error"] / case[f"matfree {name}"]["error"] for case in sampled]
        over_matfree = f"{max(ratios):.2f}"
    tables.print_row(
        name,
        f"{min(case[name]['coverage'] for case in cases):.0%}",
        f"{max(case[name]['radius'] for case in cases):.1f}",
        f"{max(case[name]['bias'] for case in sampled):.2f}",
        over_matfree,
    )


def methods(
    paths: Sequence[str],
    *,
    rows: Sequence[str] = (),
    budgets: Sequence[int] = (32, 64, 256),
    runs: int = 100,
    out: str = "",
) -> None:
    """Every method's error on stored matrices beside matfree's, and each one's worst case.

    `--out` names a JSON file for every figure.
    """
    stored, cases = matrices.from_files(paths) | matrices.varied(), {}
    tables.print_header("operator", "m", *METHODS, "matfree's best", "Auto over that")
    for label in tables.chosen(stored, rows):
        for m in budgets:
            scores = score_methods(stored[label], m, runs)
            print_errors(label, m, scores)
            cases[f"{label}, m={m}"] = scores
    if out:
        pathlib.Path(out).write_text(json.dumps(cases, default=float))

    tables.print_header(
        "method", "least coverage", "largest radius", "largest bias", "largest error over matfree's"
    )
    for name in METHODS:
        print_worst_case(name, list(cases.values()))


# Single entries


def self_adjoint(apply: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Tells JAX that `apply` is its own transpose, since it cannot transpose a Krylov loop."""
    return lambda v: jax.lax.custom_linear_solve(
        lambda x: x, v, lambda _, x: apply(x), symmetric=True
    )


def matfree_on_operator(name: str, operator: Any, key: jax.Array) -> jax.Array:
    """An estimator that needs a factor or a root gets jaxdiag's, which have no public name."""
    like = jnp.zeros(operator.like.shape, operator.like.dtype)
    if name == "XDiag":
        return peers.matfree(name, self_adjoint(operator), like, key, M)
    if name in IN_MATFREE:
        return peers.matfree(name, operator, like, key, M)
    factor = operator.parts.factor
    if name == "row norms":
        return peers.matfree(name, lambda v: factor.product(v), like, key, M)
    diagonal = peers.matfree(name, self_adjoint(lambda v: factor.root(v).root), like, key, M)
    if factor.weights is None:
        return diagonal
    return diagonal * factor.weights()


def with_intervals(operator: Any, key: jax.Array, method: Any) -> tuple[jax.Array, ...]:
    estimate = jd.diag_with_error(operator, key, M, method=method)
    return estimate.diag, *estimate.interval(DELTA)


def rms_or_inf(misses: np.ndarray) -> float:
    """A method that gives NaN ranks last."""
    return float(np.nan_to_num(errors.rms(misses), nan=np.inf))


def best_entries(diagonals: dict[str, np.ndarray], truth: np.ndarray) -> str:
    """The least relative error of an entry, and whose it is."""
    scores = {name: rms_or_inf(runs / truth - 1) for name, runs in diagonals.items()}
    best = min(scores, key=scores.get)
    return f"{scores[best]:.2g}, {best}"


def single_entry_cells(case: covariances.Case, runs: int) -> tuple[list[str], list[str]]:
    """The figures of the entries, and those of the 2-norm and the trace."""
    operator, truth = case.make(), case.truth()

    def run(entry_point: Any, method: Any) -> np.ndarray:
        return errors.over_keys(functools.partial(entry_point, m=M, method=method), operator, runs)

    def trace_error(parts: np.ndarray) -> float:
        return rms_or_inf(parts.sum(1) / truth.sum() - 1)

    named, peer_names = {"Probing": jd.Probing(), "XNysDiag": jd.XNysDiag()}, list(IN_MATFREE)
    if operator.psd:
        named |= {"RowNorms": jd.RowNorms(), "deflated RowNorms": jd.RowNorms(deflate=True)}
        peer_names += ["row norms", "XSymRowNorm"]
    auto = run(jd.diag_estimate, jd.Auto())
    ours = {name: run(jd.diag_estimate, method) for name, method in named.items()}
    theirs = {
        name: errors.over_keys(functools.partial(matfree_on_operator, name), operator, runs)
        for name in peer_names
    }

    relative = auto / truth - 1
    entries = [
        f"{rms_or_inf(relative):.2g}",
        best_entries(ours, truth),
        best_entries(theirs, truth),
        f"{np.sqrt(max(errors.squared_bias(relative).mean(), 0)):.1g}",
    ]
    their_norm = min(rms_or_inf(diagonals - truth) for diagonals in theirs.values())
    other_traces = [run(jd.trace_estimate, jd.XNysDiag()), *ours.values()]
    sums = [
        f"{rms_or_inf(auto - truth) / their_norm:.2g}",
        f"{trace_error(run(jd.trace_estimate, jd.Auto())):.1g}",
        f"{min(map(trace_error, other_traces)):.1g}",
    ]
    return entries, sums


def single_entries(paths: Sequence[str], *, rows: Sequence[str] = (), runs: int = 10) -> None:
    """The relative error of single entries at 64 products: `Auto` beside the best named method."""
    cases, sums = {case.name: case for case in covariances.cases(paths)}, {}
    rivals = "`Auto`", "the best named method", "matfree's best"
    tables.print_header("diagonal of", *rivals, "`Auto`'s bias")
    for name in tables.chosen(cases, rows):
        with jax.enable_x64(cases[name].x64):
            entries, sums[name] = single_entry_cells(cases[name], runs)
        tables.print_row(name, *entries)
    tables.print_header(
        "diagonal of", "`Auto`'s 2-norm over matfree's best", "its trace", "the best other trace"
    )
    for name, cells in sums.items():
        tables.print_row(name, *cells)


def interval_cells(operator: Any, truth: np.ndarray, method: Any, runs: int) -> list[str]:
    run = functools.partial(with_intervals, method=method)
    diagonals, low, high = errors.over_keys(run, operator, runs)
    is_held = (low <= truth) & (truth <= high)
    error = errors.rms(diagonals / truth - 1)
    half_width = np.median((high - low) / 2 / np.abs(truth))
    return [
        f"{error:.2g}",
        f"{half_width / error:.1f}×",
        f"{is_held.mean():.1%}, {is_held.mean(0).min():.0%}",
    ]


def intervals(
    paths: Sequence[str], *, graphs: Sequence[str] = (), rows: Sequence[str] = (), runs: int = 40
) -> None:
    """How well `interval(0.05)` holds single entries with colored probes, at 64 products.

    `graphs` are files whose Laplacians are inverted. Without a factor, `Probing` stands in for
    `RowNorms`.
    """
    all_cases = *covariances.laplacians(graphs), *covariances.cases(paths)
    cases = {case.name: case for case in all_cases}
    figures = "half-width", "held: all, the worst"
    tables.print_header("diagonal of", "`Auto`'s error", *figures, "`RowNorms`' error", *figures)
    for name in tables.chosen(cases, rows):
        with jax.enable_x64(cases[name].x64):
            operator, truth = cases[name].make(), cases[name].truth()
            plain = jd.Probing()
            if operator.psd:
                plain = jd.RowNorms()
            cells = interval_cells(operator, truth, jd.Auto(), runs)
            cells += interval_cells(operator, truth, plain, runs)
        tables.print_row(name, *cells)


# Traces and sums

ON_MATRICES = ("Hutchinson", "MedianOfMeans", "Probing", "DiagPP", "XDiag", "XNysDiag", "Auto")
ON_FACTORS = {
    "`RowNorms`": jd.RowNorms(),
    "`RowNorms`, deflated": jd.RowNorms(deflate=True),
    "`Auto`, with a factor": jd.Auto(),
}
TRACE_PEERS = {"XDiag": "XTrace", "XNysDiag": "XNysTrace"}


def mapped_over_keys(fn: Callable[..., Any], runs: int) -> Callable[[Any], Any]:
    """`fn(operator, key)` for every key in one compiled loop, as a function of the operator."""
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.jit(lambda operator: jax.lax.map(functools.partial(fn, operator), keys))


def trace_and_groups(diagonal: jax.Array) -> jax.Array:
    return jnp.append(diagonal.sum(), diagonal.reshape(4, -1).sum(1))


def stderr_over_error(method: Any, cases: list[tuple[Any, jax.Array]], runs: int) -> str:
    """Its range over the sums of operators, each of which comes with its matrix."""
    estimate = functools.partial(jd.diag_with_error, m=M, method=method, reduce=trace_and_groups)
    run, ratios = mapped_over_keys(estimate, runs), []
    for operator, matrix in cases:
        sums = run(operator)
        misses = sums.diag - trace_and_groups(matrix.diagonal())
        ratios.append(errors.rms(sums.stderr, 0) / errors.rms(misses, 0))
    return f"{np.min(ratios):.2f} to {np.max(ratios):.2f}, median {np.median(ratios):.2f}"


def trace_over_matfree(name: str, stored: list[jax.Array], runs: int) -> str:
    if name not in TRACE_PEERS:
        return ""
    peer = TRACE_PEERS[name]
    ours = mapped_over_keys(functools.partial(jd.trace_estimate, m=M, method=METHODS[name]), runs)
    theirs = mapped_over_keys(functools.partial(peers.matfree_on_matrix, peer, m=M), runs)
    ratios = [errors.rms(ours(x) - x.trace()) / errors.rms(theirs(x) - x.trace()) for x in stored]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def traces(*, runs: int = 2000) -> None:
    """The errors of traces beside matfree's, and how well the error bars of sums match theirs."""
    every = list(matrices.varied().values())
    definite = [matrix for matrix in every if matrices.is_psd(matrix)]
    tables.print_header(
        "method", "a trace's error over matfree's", "a sum's `stderr` over its error"
    )
    for name in ON_MATRICES:
        stored = [jnp.asarray(matrix) for matrix in (definite if name == "XNysDiag" else every)]
        honesty = stderr_over_error(METHODS[name], [(x, x) for x in stored], runs)
        tables.print_row(f"`{name}`", trace_over_matfree(name, stored, runs), honesty)

    factored = []
    for matrix in definite:
        root = jnp.asarray(matrices.symmetric_root(matrix))
        factored.append((jd.operators.from_factor(root), jnp.asarray(matrix)))
    for name, method in ON_FACTORS.items():
        tables.print_row(name, "", stderr_over_error(method, factored, runs))


# The coverage of `bound` and of `diag_to_tolerance`

# The tolerance is the root-mean-square error after this many products.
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


def coverage(paths: Sequence[str], *, rows: Sequence[str] = (), runs: int = 1000) -> None:
    """How often `bound` and `diag_to_tolerance` are right, and what they cost."""
    stored = matrices.hard_for_error_bars() | matrices.from_files(paths)
    at_budget = {m: functools.partial(jd.diag_with_error, m=m) for m in (16, 64, 256)}
    keys = jax.random.split(jax.random.key(0), runs)
    tables.print_header("matrix", *(f"m={m}" for m in at_budget), "tolerance met", "cost")
    for name in tables.chosen(stored, rows):
        matrix, data = stored[name], jnp.asarray(stored[name])
        offdiag_norm = np.linalg.norm(matrix - np.diag(np.diag(matrix)))
        cells = []
        for m, estimate in at_budget.items():
            norms, radii, _ = repeat(estimate, data, keys)
            width = radii.mean() * m**0.5 / offdiag_norm
            cells.append(f"{np.mean(norms <= radii):.1%}, {width:.1f}×")
        atol = offdiag_norm / IDEAL_PRODUCTS**0.5
        norms, _, products = repeat(to_tolerance, data, keys, atol)
        cost = products.mean() / IDEAL_PRODUCTS
        tables.print_row(name, *cells, f"{np.mean(norms <= atol):.1%}", f"{cost:.1f}×")


# The exact diagonals of sparse operators


def sparse_cases(paths: Sequence[str]) -> Iterator[fields.MatrixFree]:
    yield fields.stencil((700, 700), 5)
    yield fields.stencil((80, 80, 80), 7)
    yield fields.stencil((50, 50, 50), 27)
    yield fields.elements(20_000)
    yield fields.elements(200_000)
    for path in paths:
        matrix = matrices.read(path).tocsr().astype(np.float32)
        data = sparse.BCOO.from_scipy_sparse(matrix)
        yield fields.MatrixFree(matrices.name_of(path), lambda a, u: a @ u, data, matrix.diagonal())


def cold_start(fn: Callable[..., Any], *args: Any) -> str:
    jax.clear_caches()
    _, seconds = timing.timed(fn, *args)
    return f"{seconds:.1f} s"


def by_asdex(product: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    import asdex

    def flat(u: jax.Array) -> jax.Array:
        return product(u.reshape(like.shape)).ravel()

    matrix = asdex.jacobian(flat, like.ravel())(like.ravel())
    rows, columns = matrix.indices.T
    return jnp.zeros(like.size).at[rows].add(jnp.where(rows == columns, matrix.data, 0))


def sparse_cells(case: fields.MatrixFree, runs: int, with_asdex: bool) -> list[str]:
    like = jnp.ones(case.truth.shape)
    product = jax.tree_util.Partial(case.product, jax.device_put(case.data))

    def run(seed: int) -> jd.Estimate:
        return jd.diag_sparse(product, jax.random.key(seed), like=like)

    ours, theirs = cold_start(run, 0), ""
    if with_asdex:
        try:
            theirs = cold_start(by_asdex, product, like)
        except NotImplementedError:
            theirs = "cannot read it"
    estimates = [run(seed) for seed in range(runs)]
    scale = np.where(case.truth == 0, 1, np.abs(case.truth))
    worst = np.max([np.max(np.abs(e.diag - case.truth) / scale) for e in estimates])
    counts = [int(e.num_matvecs) for e in estimates]
    return [f"{like.size:,}", f"{np.mean(counts):.0f}, {max(counts)}", f"{worst:.1e}", ours, theirs]


def sparse_operators(paths: Sequence[str], *, runs: int = 20, asdex: bool = False) -> None:
    """`diag_sparse` on matrix-free stencils and finite elements. `--asdex` times asdex too."""
    tables.print_header(
        "operator", "n", "products, mean and most", "worst error", "jaxdiag", "asdex"
    )
    for case in sparse_cases(paths):
        tables.print_row(case.name, *sparse_cells(case, runs, asdex))


TABLES = {
    "methods": methods,
    "single-entries": single_entries,
    "intervals": intervals,
    "traces": traces,
    "coverage": coverage,
    "sparse": sparse_operators,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
