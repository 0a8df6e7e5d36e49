"""The relative error of single entries at 64 products: `Auto` beside the best named method."""

import functools
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import fields
import jax
import jax.numpy as jnp
import matrices
import numpy as np
import pyamg
import scipy.io
import scipy.sparse
import timing
from matfree import stochtrace

import jaxdiag as jd
from jaxdiag.operators import hessian, inverse, matrix_function

M = 64
LANCZOS_STEPS = 48
WITH_A_FACTOR = {"RowNorms": jd.RowNorms(), "deflated RowNorms": jd.RowNorms(deflate=True)}
PEERS, PEERS_WITH_A_FACTOR = ("Hutchinson", "XDiag", "XNysDiag"), ("row norms", "XSymRowNorm")


class Case(NamedTuple):
    name: str
    make: Callable[[], Any]
    truth: Callable[[], np.ndarray]
    x64: bool = False


def of_inverse(name: str, matrix: Any, make: Any = None, x64: bool = False) -> Case:
    make = make or (lambda: inverse(matrix, psd=True))
    return Case(f"inverse of {name}", make, lambda: np.diag(np.linalg.inv(matrix.toarray())), x64)


def of_function(name: str, matrix: Any, f: str = "exp") -> Case:
    def truth() -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix.toarray())
        return vectors**2 @ getattr(np, f)(values)

    def make() -> Any:
        return matrix_function(getattr(jnp, f), matrix, LANCZOS_STEPS, psd=f == "exp")

    return Case(f"{f}({name})", make, truth)


def deblurring(side: int = 48) -> Case:
    rng = np.random.default_rng(0)
    image, seen = jnp.asarray(rng.random((2, side, side)))
    kernel = np.outer(*[np.array([1, 4, 6, 4, 1]) / 16] * 2)

    def loss(x: jax.Array) -> jax.Array:
        misfit = jax.scipy.signal.convolve2d(x, kernel, "same") - seen
        edges = (jnp.sqrt(jnp.diff(x, axis=axis) ** 2 + 0.01).sum() for axis in (0, 1))
        return jnp.sum(misfit**2) + 0.01 * sum(edges)

    def truth() -> np.ndarray:
        return np.diag(jax.hessian(loss)(image).reshape(side**2, -1))

    return Case("Hessian of a deblurring loss", lambda: hessian(loss, image), truth)


def cases(paths: Sequence[pathlib.Path]) -> Iterator[Case]:
    shifts = 0.05 + fields.observed((15, 15, 15), 0.03, 20)
    product = fields.grid_product(jnp.asarray(shifts))
    yield of_inverse(
        "a 15³ grid",
        fields.grid_matrix(shifts),
        lambda: inverse(product, like=shifts.shape, psd=True),
    )
    shift = scipy.sparse.diags_array(0.02 + fields.observed((3000,), 0.02, 10))
    yield of_inverse("a triangulation", fields.triangulation(3000) + shift)
    yield of_inverse("a 50² Poisson matrix", pyamg.gallery.poisson((50, 50), format="csr"))
    for name in ("airfoil", "bar", "knot", "unit_cube"):
        yield of_inverse(name, pyamg.gallery.load_example(name)["A"])
    for path in paths:
        matrix = scipy.io.mmread(path, spmatrix=False).astype(float)
        if not matrices.is_psd(matrix.toarray()):
            yield of_function(path.stem, matrix)
        elif np.linalg.cond(matrix.toarray()) < 5e6:
            yield of_inverse(path.stem, matrix)
        else:
            yield of_inverse(f"{path.stem}, in float64", matrix, x64=True)
    yield of_function("preferential attachment", fields.preferential_attachment(2000))
    yield of_function("a graph with a clique", fields.with_a_clique())
    precision = fields.grid_matrix(0.05 + fields.observed((40, 40), 0.03, 20))
    yield of_function("a 40² grid", precision, "log")
    yield deblurring()


def matfree(name: str, operator: Any, key: jax.Array) -> jax.Array:
    """One of matfree's estimators. Those that need a factor or a root get jaxdiag's."""
    like, factor = jnp.zeros(operator.like.shape, operator.like.dtype), operator.parts.factor

    def symmetric(apply: Any) -> Any:
        """Tells JAX that `apply` is its own transpose, since it cannot transpose a Krylov loop."""
        return lambda v: jax.lax.custom_linear_solve(
            lambda x: x, v, lambda _, x: apply(x), symmetric=True
        )

    plain, leave_one_out = stochtrace.estimator_monte_carlo, stochtrace.estimator_leave_one_out
    estimator, rule, probes, product = {
        "Hutchinson": (plain, stochtrace.monte_carlo_diagonal, M, operator),
        "XDiag": (leave_one_out, stochtrace.leave_one_out_xdiag, M // 2, symmetric(operator)),
        "XNysDiag": (leave_one_out, stochtrace.leave_one_out_xnysdiag, M, operator),
        "row norms": (
            plain,
            stochtrace.monte_carlo_rownorms_squared,
            M,
            lambda v: factor.product(v),
        ),
        "XSymRowNorm": (
            leave_one_out,
            stochtrace.leave_one_out_xsymrownorms_squared,
            M // 2,
            symmetric(lambda v: factor.root(v).root),
        ),
    }[name]
    found = estimator(rule(), stochtrace.sampler_signs(like, num=probes))(product, key)
    return found * factor.weights() if name == "XSymRowNorm" and factor.weights else found


def over_keys(fn: Callable[..., Any], operator: Any, runs: int) -> Any:
    compiled = jax.jit(fn)
    results = [compiled(operator, key) for key in jax.random.split(jax.random.key(0), runs)]
    return jax.tree.map(lambda *x: np.reshape(x, (runs, -1)).astype(float), *results)


def with_intervals(operator: Any, key: jax.Array) -> tuple[jax.Array, ...]:
    estimate = jd.diag_with_error(operator, key, M, method=jd.Auto())
    return estimate.diag, *estimate.interval(0.05)


def rms(errors: np.ndarray) -> float:
    return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf))


def row(case: Case, runs: int) -> list[str]:
    operator, truth = case.make(), case.truth()
    found, low, high = over_keys(with_intervals, operator, runs)
    methods = {"Probing": jd.Probing(), "XNysDiag": jd.XNysDiag()}
    named = {
        name: over_keys(functools.partial(jd.diag_estimate, m=M, method=method), operator, runs)
        for name, method in (methods | WITH_A_FACTOR if operator.psd else methods).items()
    }
    best = min(named, key=lambda name: rms(named[name] / truth - 1))
    ours, xnystrace = (
        over_keys(functools.partial(jd.trace_estimate, m=M, method=method), operator, runs)
        for method in (jd.Auto(), jd.XNysDiag())
    )
    traces = [x.sum(1) for x in (ours, xnystrace, *named.values())]
    trace, *other_traces = (rms(x / truth.sum() - 1) for x in traces)
    peers = {
        name: over_keys(functools.partial(matfree, name), operator, runs)
        for name in (PEERS + PEERS_WITH_A_FACTOR if operator.psd else PEERS)
    }
    errors, peer = found / truth - 1, min(peers, key=lambda name: rms(peers[name] / truth - 1))
    # The squared mean exceeds the squared bias by the mean's own variance.
    bias = np.mean(errors.mean(0) ** 2 - errors.var(0, ddof=1) / runs)
    return [
        case.name,
        f"{rms(errors):.2g}",
        f"{rms(named[best] / truth - 1):.2g}, {best}",
        f"{rms(peers[peer] / truth - 1):.2g}, {peer}",
        f"{np.sqrt(max(bias, 0)):.1g}",
        f"{rms(found - truth) / min(rms(x - truth) for x in peers.values()):.2g}",
        f"{trace:.1g}",
        f"{min(other_traces):.1g}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
    ]


def print_table(paths: Sequence[pathlib.Path], runs: int) -> None:
    timing.print_header(
        "diagonal of",
        "`Auto`",
        "the best named method",
        "matfree's best",
        "`Auto`'s bias",
        "its 2-norm over matfree's",
        "its trace",
        "the best other trace",
        "in `interval(0.05)`",
    )
    for case in cases(paths):
        with jax.enable_x64(case.x64):
            timing.print_row(row(case, runs))
