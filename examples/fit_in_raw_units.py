"""Fits a logistic regression to scikit-learn's breast cancer data, with no standardizing.

The 30 features range from 0.001 to 4,000. The plot has the loss against time for four optimizers.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import plots
import scipy.optimize
from sklearn.datasets import load_breast_cancer

import jaxdiag as jd

# The seconds since the start, and the loss then.
Curve = list[tuple[float, float]]
Loss = Callable[[jax.Array], jax.Array]


def by_optax(optimizer: Any, loss: Loss, start: jax.Array, steps: int, stride: int = 10) -> Curve:
    """The clock is read after every `stride` steps."""

    def step(_: int, carry: Any) -> Any:
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        change, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, change), state

    @jax.jit
    def advance(carry: Any) -> Any:
        carry = jax.lax.fori_loop(0, stride, step, carry)
        return carry, loss(carry[0])

    carry, curve = (start, optimizer.init(start)), []
    compiled, began = advance.lower(carry).compile(), time.perf_counter()
    for _ in range(steps // stride):
        carry, value = jax.block_until_ready(compiled(carry))
        curve.append((time.perf_counter() - began, float(value)))
    return curve


def by_scipy(loss: Loss, start: jax.Array, steps: int) -> Curve:
    both, curve = jax.jit(jax.value_and_grad(loss)).lower(start).compile(), []
    began = time.perf_counter()
    scipy.optimize.minimize(
        lambda x: jax.device_get(both(x)),
        np.asarray(start),
        jac=True,
        method="L-BFGS-B",
        callback=lambda intermediate_result: curve.append(
            (time.perf_counter() - began, intermediate_result.fun)
        ),
        options={"maxiter": steps, "ftol": 0, "gtol": 0},
    )
    return curve


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    features, labels = load_breast_cancer(return_X_y=True)
    design, steps = np.c_[features, np.ones(len(labels))], 300 if options.small else 2000

    def loss(weights: jax.Array) -> jax.Array:
        # The classes can be separated, so only a weak prior keeps the minimum finite.
        prior = 1e-4 * jnp.sum((weights[:-1] * features.std(0)) ** 2)
        return optax.sigmoid_binary_cross_entropy(design @ weights, labels).mean() + prior

    with jax.enable_x64():
        start, rates = jnp.zeros(design.shape[1]), [1e-2] if options.small else [1e-3, 1e-2, 1e-1]
        adams = [by_optax(optax.adam(rate), loss, start, 4 * steps, 40) for rate in rates]
        curves = {
            "jd.optim.lbfgs": by_optax(jd.optim.lbfgs(key=0), loss, start, steps),
            "optax.lbfgs": by_optax(optax.lbfgs(), loss, start, steps),
            "SciPy's L-BFGS-B": by_scipy(loss, start, steps),
            "Adam, tuned": min(adams, key=lambda curve: curve[-1][1]),
        }
    least = min(value for curve in curves.values() for _, value in curve)
    figure, (axes,) = plots.panels(1)
    for name, curve in curves.items():
        seconds, values = np.transpose(curve)
        axes.loglog(seconds, np.maximum(values - least, 1e-12), label=name)
        print(f"{name}: loss {values[-1]:.5f} after {seconds[-1]:.2f} s")
    axes.set(xlabel="seconds", ylabel="loss above the least")
    axes.legend()
    plots.save(figure, options.out, "fit_in_raw_units")


if __name__ == "__main__":
    main()
