"""The optimizers' time, beside optax's and SciPy's."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from common import losses, tables, timing
from common.examples import digits, networks
from common.losses import Problem
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

# L-BFGS

GAP, MOST_STEPS = 1e-6, 1500
# The least loss is that of `lbfgs` after so many steps, by when it has stopped changing.
STEPS_TO_THE_LEAST = 200
SEEDS = (0, 1, 2)
RATES = (0.001, 0.01, 0.1)
PROBLEMS = {
    "Poisson": losses.poisson,
    "peaks": losses.peaks,
    "logistic regression": losses.logistic,
    "ratings": losses.ratings,
    "deblurring": losses.deblurring,
}


class Descent(NamedTuple):
    steps: Any
    value: Any
    params: Any
    state: Any


def descent(make: Callable[[Any], Any], problem: Problem) -> Callable[..., tuple[Any, Any]]:
    """A compiled run of the optimizer `make(setting)` to a target: its steps and its last loss."""

    @jax.jit
    def run(params: Any, data: Any, target: float, setting: Any, most: int) -> tuple[Any, Any]:
        def loss(params: Any) -> jax.Array:
            return problem.loss(params, *data)

        optimizer = optax.with_extra_args_support(make(setting))
        start = Descent(0, jnp.inf, params, optimizer.init(params))
        has_line_search = optax.tree.get(start.state, "value") is not None

        def step(last: Descent) -> Descent:
            if has_line_search:
                value, grad = optax.value_and_grad_from_state(loss)(last.params, state=last.state)
            else:
                value, grad = jax.value_and_grad(loss)(last.params)
            change, state = optimizer.update(
                grad, last.state, last.params, value=value, grad=grad, value_fn=loss
            )
            if has_line_search:
                value = optax.tree.get(state, "value")
            return Descent(last.steps + 1, value, optax.apply_updates(last.params, change), state)

        end = jax.lax.while_loop(lambda x: (x.steps < most) & (x.value > target), step, start)
        return end.steps, end.value

    def to_target(target: float, setting: Any, most: int = MOST_STEPS) -> tuple[Any, Any]:
        return run(problem.params, problem.data, target, setting, most)

    return to_target


def by_scipy(problem: Problem) -> Callable[[float], tuple[int, float]]:
    start, unravel = ravel_pytree(problem.params)
    both = jax.jit(jax.value_and_grad(lambda x, data: problem.loss(unravel(x), *data)))

    def run(target: float) -> tuple[int, float]:
        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= target:
                raise StopIteration

        options = {"maxiter": MOST_STEPS, "ftol": 0, "gtol": 0}
        result = scipy.optimize.minimize(
            lambda x: jax.device_get(both(x, problem.data)),
            np.asarray(start),
            jac=True,
            method="L-BFGS-B",
            callback=stop,
            options=options,
        )
        return result.nit, result.fun

    return run


def our_lbfgs(seed: Any) -> Any:
    return jd.optim.lbfgs(key=seed)


def lbfgs_cells(problem: Problem, is_quick: bool) -> list[str]:
    ours, first = descent(our_lbfgs, problem), float(problem.loss(problem.params, *problem.data))
    least = float(ours(-np.inf, 0, STEPS_TO_THE_LEAST)[1])
    target = least + GAP * (first - least)

    rivals = {seed: functools.partial(ours, target, seed) for seed in SEEDS}
    rivals["optax"] = functools.partial(descent(lambda _: optax.lbfgs(), problem), target, 0)
    if not is_quick:
        rivals["SciPy"] = functools.partial(by_scipy(problem), target)
        adam = functools.partial(descent(optax.adam, problem), target)
        best_rate = min(RATES, key=lambda rate: tuple(map(float, adam(rate))))
        rivals["Adam"] = functools.partial(adam, best_rate)
    results = {name: run() for name, run in rivals.items()}
    times = timing.race(rivals, 4)
    median_seed = sorted(SEEDS, key=times.get)[len(SEEDS) // 2]

    def beside_ours(name: str) -> str:
        if name not in results:
            return ""
        steps, value = results[name]
        cell = f"{times[name] / times[median_seed]:.2g}× ({steps})"
        if value > target:
            return f"over {cell}"
        return cell

    steps_in_other_units, _ = descent(our_lbfgs, losses.in_other_units(problem))(
        target, median_seed
    )
    return [
        f"{tables.ms(times[median_seed])} ({results[median_seed][0]})",
        *map(beside_ours, ("optax", "SciPy", "Adam")),
        str(steps_in_other_units),
    ]


def lbfgs(rows: Sequence[str], *, quick: bool = False) -> None:
    """The time to 10⁻⁶ of the first gap, in float64. `--quick` leaves out SciPy and Adam."""
    jax.config.update("jax_enable_x64", True)
    rivals = "`jd.optim.lbfgs`", "`optax.lbfgs`", "SciPy's L-BFGS-B", "Adam"
    tables.print_header("loss", *rivals, "our steps in other units")
    for name in tables.chosen(PROBLEMS, rows):
        tables.print_row(name, *lbfgs_cells(PROBLEMS[name](), quick))


# Sophia

BATCH = 128
CALLS = 20


def timed_step(model: Any, optimizer: Any, steps_before: int) -> Callable[[], Any]:
    """The step that follows `steps_before` others, repeated from the same state."""
    loss, optimizer = networks.loss_of(model), optax.with_extra_args_support(optimizer)

    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> tuple[Any, Any]:
        grads = jax.grad(loss)(params, x, y)
        updates, state = optimizer.update(grads, state, params, obj_fn=lambda p: loss(p, x, y))
        return optax.apply_updates(params, updates), state

    x, y = (array[:BATCH] for array in digits.load())
    params = model.init(jax.random.key(0), x)
    state = optimizer.init(params)
    compiled = jax.jit(step).lower(params, state, x, y).compile()
    for _ in range(steps_before):
        params, state = compiled(params, state, x, y)
    return lambda: [jax.block_until_ready(compiled(params, state, x, y)) for _ in range(CALLS)]


def sophia(rows: Sequence[str], *, rounds: int = 15) -> None:
    """A whole training step with `jd.optim.sophia`, beside optax's Sophia and AdamW."""
    tables.print_header(
        "model", "refresh", "optax's", "faster by", "other step", "AdamW's", "over AdamW"
    )
    ours, theirs = jd.optim.sophia(1e-3, key=0), optax.contrib.sophia(1e-3)
    for name in tables.chosen(networks.MODELS, rows):
        model = networks.MODELS[name]
        rivals = {
            "refresh": timed_step(model, ours, 10),
            "optax": timed_step(model, theirs, 10),
            "other": timed_step(model, ours, 11),
            "adamw": timed_step(model, optax.adamw(1e-3), 11),
        }
        refresh, peer, other, adamw = (t / CALLS for t in timing.race(rivals, rounds).values())
        refreshing = tables.ms(refresh), tables.ms(peer), f"{peer / refresh:.2f}×"
        otherwise = tables.ms(other), tables.ms(adamw), f"{other / adamw:.2f}"
        tables.print_row(name, *refreshing, *otherwise)


if __name__ == "__main__":
    tables.main(__doc__, {"lbfgs": lbfgs, "sophia": sophia})
