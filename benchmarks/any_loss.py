"""`hessian_diag(method=Auto())` on losses as they are written, beside matfree's estimators."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import loss_problems
import numpy as np
import real_networks
import timing
from jax.flatten_util import ravel_pytree
from loss_problems import Problem, trained
from matfree import stochtrace
from models import digits, networks

import jaxdiag as jd

M = 64


def transformer(blocks: int) -> Problem:
    """A trained transformer on 64 digits, with dropout on each block's two branches."""
    x, y = digits.load()
    model = networks.Transformer(blocks, dropout=0.1)

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        logits = model.apply(params, x, rngs={"dropout": jax.random.key(2)})
        return jd.losses.softmax_cross_entropy(logits, y)

    return Problem(loss, networks.train(networks.Transformer(blocks), x, y), (x[:64], y[:64]))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "logistic regression": lambda: trained(loss_problems.logistic(), 1e-4),
    "Poisson": lambda: trained(loss_problems.poisson(), 3e-2),
    "ratings": lambda: trained(loss_problems.ratings(), 3e-2),
    "flat Poisson": lambda: trained(loss_problems.flat_poisson(), 3e-2),
    "peaks": lambda: trained(loss_problems.peaks(), 3e-3),
    "differential equation": lambda: trained(loss_problems.differential_equation(), 3e-3),
    "MLP": lambda: trained(loss_problems.mlp(), 3e-3),
    "two blocks": lambda: transformer(2),
    "six blocks": lambda: transformer(6),
}


def matfree(name: str, loss: Any, key: jax.Array, params: Any, *data: Any) -> jax.Array:
    vector, unravel = ravel_pytree(params)
    if name == "Hutchinson":
        product = jax.linearize(jax.grad(lambda p: loss(p, *data)), params)[1]
        sampler = stochtrace.sampler_signs(params, num=M)
        return stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)(
            product, key
        )
    sampler = stochtrace.sampler_signs(vector, num=M // 2)
    estimate = stochtrace.estimator_leave_one_out(stochtrace.leave_one_out_xdiag(), sampler)
    return estimate(
        lambda v: jax.jvp(jax.grad(lambda v: loss(unravel(v), *data)), (vector,), (v,))[1], key
    )


def flat(tree: Any) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0], float)


def reference(problem: Problem) -> np.ndarray:
    """The exact diagonal in float64. For the deepest model, 2,048 samples stand in for it."""
    loss, params, data = problem
    if len(flat(params)) > 30_000:
        return flat(jd.hessian_diag(loss, 2048, method=jd.Auto())(jax.random.key(1), params, *data))
    if len(flat(params)) > 10_000:
        return flat(jd.diag_exact(jd.operators.hessian(loss, params, *data)))
    with jax.enable_x64():
        wide = jax.tree.map(
            lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, (params, *data)
        )
        return flat(jd.diag_exact(jd.operators.hessian(loss, *wide)))


def rows(problem: Problem, runs: int) -> tuple[list[str], list[str]]:
    """The errors; and the time and the error bars."""
    (loss, params, data), truth = problem, reference(problem)
    keys = list(jax.random.split(jax.random.key(0), runs))
    rivals = {
        "Auto": jd.hessian_diag(loss, M, method=jd.Auto()),
        "ours": jd.hessian_diag(loss, M),
        **{name: functools.partial(matfree, name, loss) for name in ("Hutchinson", "XDiag")},
    }
    compiled = {n: jax.jit(fn).lower(keys[0], params, *data).compile() for n, fn in rivals.items()}
    times = timing.race(
        {n: functools.partial(fn, keys[0], params, *data) for n, fn in compiled.items()}, 3
    )

    def errors(name: str) -> tuple[str, str]:
        gaps = np.array([flat(compiled[name](key, params, *data)) - truth for key in keys])
        relative = np.abs(gaps[:, truth != 0] / truth[truth != 0])
        norm = np.sqrt(np.mean(np.sum(gaps**2, 1))) / np.linalg.norm(truth)
        worst = f", worst {relative.max():.0e}" if norm < 1e-5 else ""
        return f"{np.median(relative):.2g}{worst}", f"{norm:.2g}"

    @jax.jit
    def with_error(key: jax.Array, params: Any, *data: Any) -> jd.Estimate:
        return jd.diag_with_error(
            jd.operators.hessian(loss, params, *data), key, M, method=jd.Auto()
        )

    found = [with_error(key, params, *data) for key in keys]
    ends = np.array([[flat(end) for end in x.interval(0.05)] for x in found])
    covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    claimed = np.mean([float(x.error) ** 2 for x in found]) ** 0.5
    actual = np.mean([np.sum((flat(x.diag) - truth) ** 2) for x in found]) ** 0.5
    medians, norms = zip(*map(errors, ("Auto", "Hutchinson", "XDiag")), strict=True)
    return [*medians, *norms], [
        timing.ms(times["Auto"]),
        *(f"{times['Auto'] / times[name]:.2f}" for name in ("ours", "Hutchinson")),
        f"{covered:.1%}",
        f"{claimed / actual:.2f}" if actual > 1e-5 * np.linalg.norm(truth) else "exact",
    ]


def print_compile_time() -> None:
    model_fn, *data = real_networks.problem(real_networks.Transformer(), (16, 32), 4)

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jd.losses.softmax_cross_entropy(model_fn(params, x), y)

    auto = functools.partial(jd.hessian_diag(loss, M, method=jd.Auto()), jax.random.key(0))
    rounds = [
        [timing.compile_seconds(fn, *data) for fn in (jax.grad(loss), auto)] for _ in range(2)
    ]
    gradient, ours = np.min(rounds, 0)
    print(f"Four blocks compile in {ours:.1f} s, {ours / gradient:.1f} times the gradient's time.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--compile", action="store_true", help="time the compilation instead")
    options = parser.parse_args()
    if options.compile:
        return print_compile_time()
    found = {name: rows(PROBLEMS[name](), options.runs) for name in options.rows}
    rivals = "`Auto`", "Hutchinson", "XDiag"
    timing.print_header("loss", *(f"{x}, {kind}" for kind in ("median", "2-norm") for x in rivals))
    for name, (errors, _) in found.items():
        timing.print_row([name, *errors])
    times = "`Auto`'s time", "over our Hutchinson's", "over matfree's"
    timing.print_header("loss", *times, "in `interval(0.05)`", "`error` over the true one")
    for name, (_, others) in found.items():
        timing.print_row([name, *others])


if __name__ == "__main__":
    main()
