"""Trains a transformer on the digits with each optimizer, after the same learning-rate search."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import digits
import jax
import networks
import numpy as np
import optax
import plots

import jaxdiag as jd

BATCH = 64
STEPS_PER_POINT = 20


class Contender(NamedTuple):
    make: Callable[[Any], Any]
    # A transform (key, params, x, y) -> diagonal, to use in place of Hutchinson's estimate.
    curvature: Callable[..., Any] | None = None


class Run(NamedTuple):
    rate: float
    losses: np.ndarray
    seconds: np.ndarray
    accuracy: float


def contenders(model: Any) -> dict[str, Contender]:
    sophia = functools.partial(jd.optim.sophia, key=0)
    loss = jd.losses.softmax_cross_entropy
    return {
        "AdamW": Contender(optax.adamw),
        "AdaHessian": Contender(functools.partial(jd.optim.adahessian, key=0)),
        "ESGD": Contender(functools.partial(jd.optim.esgd, key=0)),
        "Sophia-H": Contender(sophia),
        "Sophia-G": Contender(sophia, jd.ggn_diag(model.apply, loss, 1)),
        "Sophia, model Hessian": Contender(sophia, jd.model_hessian_diag(model.apply, loss, 1)),
    }


def search(model: Any, contender: Contender, rates: np.ndarray, points: int) -> Run:
    """The run whose final training loss is least."""
    (x, y), (x_test, y_test) = digits.split()
    loss = networks.loss_of(model)

    def optimizer(rate: Any) -> Any:
        decay = optax.cosine_decay_schedule(1.0, points * STEPS_PER_POINT)
        return optax.with_extra_args_support(contender.make(lambda step: rate * decay(step)))

    def advance(carry: tuple, keys: jax.Array, rate: float) -> tuple:
        def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
            params, state = carry
            rows = jax.random.randint(key, (BATCH,), 0, len(x))
            batch_loss = functools.partial(loss, x=x[rows], y=y[rows])
            source: dict[str, Any] = {"value_fn": batch_loss}
            if contender.curvature:
                source = {"curvature_fn": lambda k, p: contender.curvature(k, p, x[rows], y[rows])}
            grads = jax.grad(batch_loss)(params)
            updates, state = optimizer(rate).update(grads, state, params, **source)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, carry, keys)[0]

    params = jax.jit(model.init)(jax.random.key(0), x[:1])
    start = params, optimizer(1.0).init(params)
    all_keys = jax.random.split(jax.random.key(1), (points, STEPS_PER_POINT))
    compiled = jax.jit(advance).lower(start, all_keys[0], 1.0).compile()
    full_loss, predict = jax.jit(loss), jax.jit(model.apply)

    def run(rate: float) -> Run:
        carry, losses, seconds = start, [full_loss(params, x, y)], [0.0]
        for keys in all_keys:
            began = time.perf_counter()
            carry = jax.block_until_ready(compiled(carry, keys, rate))
            seconds.append(time.perf_counter() - began)
            losses.append(float(full_loss(carry[0], x, y)))
        accuracy = (predict(carry[0], x_test).argmax(1) == y_test).mean()
        return Run(rate, np.array(losses), np.cumsum(seconds), float(accuracy))

    runs = [run(float(rate)) for rate in rates]
    return min(runs, key=lambda run: np.nan_to_num(run.losses[-1], nan=np.inf))


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    model = networks.MLP(8) if options.small else networks.Transformer()
    rates, points = (np.logspace(-3, -1, 3), 3) if options.small else (np.logspace(-4, 0, 9), 25)

    figure, (by_step, by_time) = plots.panels(2)
    print("| optimizer | learning rate | training loss | held-out accuracy | seconds |")
    for name, contender in contenders(model).items():
        run = search(model, contender, rates, points)
        print(
            f"| {name} | {run.rate:.1g} | {run.losses[-1]:.2g} | {run.accuracy:.1%} "
            f"| {run.seconds[-1]:.1f} |"
        )
        by_step.semilogy(np.arange(points + 1) * STEPS_PER_POINT, run.losses, label=name)
        by_time.semilogy(run.seconds, run.losses)
    by_step.set(xlabel="steps", ylabel="training loss")
    by_time.set(xlabel="seconds, after compiling")
    by_step.legend()
    plots.save(figure, options.out, "training")


if __name__ == "__main__":
    main()
