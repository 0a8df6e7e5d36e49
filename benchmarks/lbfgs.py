"""The time to 10⁻⁶ of the first gap, in float64: `lbfgs` beside optax, SciPy and a tuned Adam."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import loss_problems
import numpy as np
import optax
import scipy.optimize
import timing
from jax.flatten_util import ravel_pytree
from loss_problems import Problem

import jaxdiag as jd

GAP, MOST_STEPS = 1e-6, 1500
# The least loss is that of `lbfgs` after so many steps, by when it has stopped changing.
STEPS_TO_THE_LEAST = 200
SEEDS = (0, 1, 2)
RATES = (0.001, 0.01, 0.1)
PROBLEMS = {
    "Poisson": loss_problems.poisson,
    "peaks": loss_problems.peaks,
    "logistic regression": loss_problems.logistic,
    "ratings": loss_problems.ratings,
    "deblurring": loss_problems.deblurring,
}


def descend(make: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    """Compiles the run to a target, which returns its steps and its last loss."""

    def run(
        params: Any, data: Any, target: float, setting: Any, most: int
    ) -> tuple[jax.Array, jax.Array]:
        def loss(params: Any) -> jax.Array:
            return problem.loss(params, *data)

        optimizer = optax.with_extra_args_support(make(setting))
        state = optimizer.init(params)
        searches = optax.tree.get(state, "value") is not None

        def step(carry: Any) -> Any:
            steps, _, params, state = carry
            if searches:
                value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
            else:
                value, grad = jax.value_and_grad(loss)(params)
            change, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            value = optax.tree.get(state, "value") if searches else value
            return steps + 1, value, optax.apply_updates(params, change), state

        start = 0, jnp.inf, params, state
        return jax.lax.while_loop(lambda c: (c[0] < most) & (c[1] > target), step, start)[:2]

    compiled = jax.jit(run)
    return lambda params, data, target, setting, most=MOST_STEPS: compiled(
        params, data, target, setting, most
    )


def by_scipy(problem: Problem) -> Callable[[float], tuple[int, float]]:
    start, unravel = ravel_pytree(problem.params)
    both = jax.jit(jax.value_and_grad(lambda x, data: problem.loss(unravel(x), *data)))

    def run(target: float) -> tuple[int, float]:
        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun <= target:
                raise StopIteration

        options = {"maxiter": MOST_STEPS, "ftol": 0, "gtol": 0}
        found = scipy.optimize.minimize(
            lambda x: jax.device_get(both(x, problem.data)),
            np.asarray(start),
            jac=True,
            method="L-BFGS-B",
            callback=stop,
            options=options,
        )
        return found.nit, found.fun

    return run


def in_other_units(problem: Problem) -> Problem:
    rng = np.random.default_rng(0)
    units = jax.tree.map(lambda x: 10 ** rng.uniform(-3, 3, jnp.shape(x)), problem.params)

    def loss(params: Any, units: Any, *data: Any) -> jax.Array:
        return problem.loss(jax.tree.map(jnp.multiply, params, units), *data)

    return Problem(loss, jax.tree.map(jnp.divide, problem.params, units), (units, *problem.data))


def row(problem: Problem, peers: bool) -> list[str]:
    def ours(seed: Any) -> Any:
        return jd.optim.lbfgs(key=seed)

    def runner(make: Callable[..., Any], problem: Problem = problem) -> Callable[..., Any]:
        return functools.partial(descend(make, problem), problem.params, problem.data)

    run_ours, first = runner(ours), float(problem.loss(problem.params, *problem.data))
    least = float(run_ours(-np.inf, 0, STEPS_TO_THE_LEAST)[1])
    target = least + GAP * (first - least)
    rivals = {seed: functools.partial(run_ours, target, seed) for seed in SEEDS}
    rivals["optax"] = functools.partial(runner(lambda _: optax.lbfgs()), target, 0)
    if peers:
        rivals["SciPy"] = functools.partial(by_scipy(problem), target)
        adam = functools.partial(runner(optax.adam), target)
        rate = min(RATES, key=lambda rate: tuple(map(float, adam(rate))))
        rivals["Adam"] = functools.partial(adam, rate)
    results, times = {name: run() for name, run in rivals.items()}, timing.race(rivals, 4)
    median = sorted(SEEDS, key=times.get)[len(SEEDS) // 2]

    def cell(name: str) -> str:
        steps, value = results[name]
        return f"{'over ' * bool(value > target)}{times[name] / times[median]:.2g}× ({steps})"

    return [
        f"{timing.ms(times[median])} ({results[median][0]})",
        str(runner(ours, in_other_units(problem))(target, median)[0]),
        *(cell(name) for name in rivals if name not in SEEDS),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optax-only", action="store_true", help="leave out SciPy and Adam")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    columns = "`lbfgs` (steps)", "its steps in other units", "optax's", "SciPy's L-BFGS-B", "Adam"
    timing.print_header("loss", *columns)
    for name, make in PROBLEMS.items():
        timing.print_row([name, *row(make(), not options.optax_only)])


if __name__ == "__main__":
    main()
