"""The network diagonals on trained Flax models: error, time and compile time."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import real_networks
import timing
from jax.flatten_util import ravel_pytree
from matfree import stochtrace
from models import digits, networks

import jaxdiag as jd

BATCH = 64
MOST_FOR_EXACT = 30_000
LOSS = jd.losses.softmax_cross_entropy


def squared_gradients(model: Any, params: Any, x: jax.Array, y: jax.Array) -> Any:
    """The exact Gauss-Newton diagonal, from every example's gradient for every class."""

    def one_example(image: jax.Array) -> Any:
        logits, vjp = jax.vjp(lambda p: model.apply(p, image[None])[0], params)
        p = jax.nn.softmax(logits)
        return jax.vmap(vjp)(jnp.sqrt(p)[:, None] * (jnp.eye(len(p)) - p[None]))[0]

    return jax.tree.map(lambda g: jnp.sum(g**2, (0, 1)) / len(x), jax.vmap(one_example)(x))


def hutchinson(model: Any, m: int, key: jax.Array, params: Any, x: jax.Array, y: jax.Array) -> Any:
    product = jax.linearize(jax.grad(lambda p: LOSS(model.apply(p, x), y)), params)[1]
    sampler = stochtrace.sampler_signs(params, num=m)
    return stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)(
        product, key
    )


class Sampled:
    """A random estimator, compiled, with its root-mean-square relative error."""

    def __init__(self, fn: Callable[..., Any], data: tuple, truth: Any, runs: int) -> None:
        keys, began = list(jax.random.split(jax.random.key(0), runs)), time.perf_counter()
        compiled = jax.jit(fn).lower(keys[0], *data).compile()
        self.compile_seconds = time.perf_counter() - began
        self.run = lambda: compiled(keys[0], *data)
        errors = [relative_error(compiled(key, *data), truth) for key in keys]
        self.error = float(np.sqrt(np.mean(np.square(errors))))


def relative_error(found: Any, truth: Any) -> float:
    return float(
        jnp.linalg.norm(ravel_pytree(found)[0] - ravel_pytree(truth)[0]) / optax.tree.norm(truth)
    )


def gauss_newton_row(model: Any, data: tuple, runs: int) -> list[str]:
    rivals = jd.exact_ggn_diag(model.apply, LOSS), functools.partial(squared_gradients, model)
    compiled = {fn: timing.compile_for(fn, *data) for fn in rivals}
    ours, theirs = timing.race(compiled, 10).values()
    exact, truth = (run() for run in compiled.values())
    assert relative_error(exact, truth) < 1e-4
    sampled = Sampled(jd.ggn_diag(model.apply, LOSS, 64), data, truth, runs)
    memory = [f"{timing.temporary_mib(fn, *data):.0f} MiB" for fn in rivals]
    times = timing.ms(ours), timing.ms(theirs), f"{theirs / ours:.1f}×"
    return [f"{sampled.error:.3f}", *times, *memory]


def hessian_rows(model: Any, data: tuple, budgets: list[int], runs: int) -> list[list[str]]:
    if optax.tree.size(data[0]) <= MOST_FOR_EXACT:
        truth = jd.diag_exact(jd.operators.hessian(networks.loss_of(model), *data))
    else:
        # The reference's own noise counts against both rivals.
        truth = jd.model_hessian_diag(model.apply, LOSS, 2048)(jax.random.key(1), *data)
    rows = []
    for m in budgets:
        ours = Sampled(jd.model_hessian_diag(model.apply, LOSS, m), data, truth, runs)
        theirs = Sampled(functools.partial(hutchinson, model, m), data, truth, runs)
        times = list(timing.race({"ours": ours.run, "theirs": theirs.run}, 5).values())
        gain = theirs.error / ours.error * (times[1] / times[0]) ** 0.5
        cells = [
            f"{e.error:.2g} in {timing.ms(t)}" for e, t in zip((ours, theirs), times, strict=True)
        ]
        compiling = [f"{rival.compile_seconds:.0f} s" for rival in (ours, theirs)]
        rows.append([str(m), *cells, "exact" if ours.error < 1e-5 else f"{gain:.0f}×", *compiling])
    return rows


def shaped_row(problem: real_networks.Problem, with_hessian: bool) -> list[str]:
    """Times, and processor times to trace and compile, in units of the gradient's."""
    model_fn, *data = problem
    rivals = {
        "gradient": jax.grad(lambda p, x, y: LOSS(model_fn(p, x), y)),
        "Fisher": jd.empirical_fisher_diag(model_fn, LOSS),
        "exact": jd.exact_ggn_diag(model_fn, LOSS),
    }
    seconds = timing.race({n: timing.compile_for(fn, *data) for n, fn in rivals.items()}, 5)
    cells = [
        timing.ms(unit := seconds.pop("gradient")),
        *(f"{t / unit:.1f}" for t in seconds.values()),
    ]
    slow = [rivals["gradient"], rivals["Fisher"]]
    if with_hessian:
        slow.append(functools.partial(jd.model_hessian_diag(model_fn, LOSS, 16), jax.random.key(0)))
    unit, *others = (timing.compile_seconds(fn, *data) for fn in slow)
    return [*cells, f"{unit:.1f} s", *(f"{t / unit:.1f}" for t in others)]


def print_real_shapes() -> None:
    timing.print_header(
        "model", "gradient", "Fisher", "exact", "compiling it", "Fisher", "`model_hessian_diag`"
    )
    text = (16, 32), 4
    for name, model, shape, classes in (
        ("small CNN", networks.CNN(), (BATCH, 64), 10),
        ("3C3D", real_networks.ThreeConvThreeDense(), (32, 32, 32, 3), 10),
        ("4 blocks", real_networks.Transformer(), *text),
        ("4 blocks in a `scan`", real_networks.Transformer(4, True), *text),
        ("12 blocks in a `scan`", real_networks.Transformer(12, True), *text),
    ):
        problem = real_networks.problem(model, shape, classes)
        timing.print_row([name, *shaped_row(problem, "blocks" in name)])


def main() -> None:
    models = networks.MODELS | {
        "wide MLP": networks.MLP(512),
        "six blocks": networks.Transformer(6),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(models))
    parser.add_argument("--budgets", type=int, nargs="+", default=[64])
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--real", action="store_true", help="time models of real shapes instead")
    options = parser.parse_args()
    if options.real:
        return print_real_shapes()
    x, y = digits.load()
    data = {n: (networks.train(models[n], x, y), x[:BATCH], y[:BATCH]) for n in options.models}

    timing.print_header(
        *("model", "`ggn_diag`'s error", "`exact_ggn_diag`", "squaring", "faster by"),
        *("our temporaries", "squaring's"),
    )
    for name in options.models:
        timing.print_row([name, *gauss_newton_row(models[name], data[name], 4 * options.runs)])
    timing.print_header(
        "model",
        "m",
        "`model_hessian_diag`",
        "matfree",
        "at equal time",
        "our compilation",
        "matfree's",
    )
    for name in options.models:
        for row in hessian_rows(models[name], data[name], options.budgets, options.runs):
            timing.print_row([name, *row])


if __name__ == "__main__":
    main()
