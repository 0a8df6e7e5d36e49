"""Prunes a trained network by curvature and by magnitude, with no retraining.

Setting a weight w to zero raises the loss by about h w² / 2, where h is its entry of the Hessian's
diagonal (LeCun, Denker and Solla, "Optimal Brain Damage", 1989).
"""

from typing import Any

import digits
import jax
import jax.numpy as jnp
import networks
import numpy as np
import plots
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

SPARSITIES = np.array([0.0, 0.3, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.93, 0.96])


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    (x, y), (x_test, y_test) = digits.split()
    model = networks.MLP(8 if options.small else 128)
    params = networks.train(model, x, y, 100 if options.small else 1000)
    weights, unravel = ravel_pytree(params)

    key, loss = jax.random.key(0), jd.losses.softmax_cross_entropy
    curvatures = {
        "exact_ggn_diag": jd.exact_ggn_diag(model.apply, loss)(params, x, y),
        "hessian_diag, m=16": jd.hessian_diag(networks.loss_of(model), 16)(key, params, x, y),
    }
    if not options.small:
        curvature = jd.model_hessian_diag(model.apply, loss, 16)
        curvatures["model_hessian_diag, m=16"] = curvature(key, params, x, y)
    # Short of a minimum, the Hessian's diagonal can be negative.
    scores = {name: jnp.abs(ravel_pytree(h)[0]) * weights**2 for name, h in curvatures.items()}

    @jax.jit
    def accuracy(score: jax.Array, sparsity: Any) -> jax.Array:
        kept = jnp.where(score >= jnp.quantile(score, sparsity), weights, 0)
        return jnp.mean(model.apply(unravel(kept), x_test).argmax(1) == y_test)

    figure, (panel,) = plots.panels(1)
    for name, score in (scores | {"magnitude": jnp.abs(weights)}).items():
        accuracies = [float(accuracy(score, sparsity)) for sparsity in SPARSITIES]
        print(f"{name}: {accuracies[6]:.1%} accurate with {SPARSITIES[6]:.0%} pruned")
        panel.plot(SPARSITIES, accuracies, marker=".", label=name)
    panel.set(xlabel="share of the weights set to zero", ylabel="held-out accuracy")
    panel.legend()
    plots.save(figure, options.out, "pruning")


if __name__ == "__main__":
    main()
