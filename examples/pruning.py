"""Prunes a trained network in rounds, by curvature and by magnitude, with no retraining.

Setting a weight w to zero raises the loss by about h w² / 2, where h is its entry of the diagonal
(LeCun, Denker and Solla, "Optimal Brain Damage", 1989). That holds for a few weights at a time, so
h is found again after every round.
"""

from collections.abc import Callable

import digits
import jax
import jax.numpy as jnp
import networks
import numpy as np
import plots
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

# Every round removes the same share of what is left, down to a twentieth.
ROUNDS = 78
SPARSITIES = 1 - 0.05 ** np.linspace(0, 1, ROUNDS + 1)[1:]
SHOWN = np.array([0.8, 0.9])


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    (x, y), (x_test, y_test) = digits.split()
    model = networks.MLP(32 if options.small else 128)
    trained, unravel = ravel_pytree(networks.train(model, x, y, 1000))
    ggn = jd.exact_ggn_diag(model.apply, jd.losses.softmax_cross_entropy)

    @jax.jit
    def saliency(weights: jax.Array) -> jax.Array:
        return ravel_pytree(ggn(unravel(weights), x, y))[0] * weights**2

    @jax.jit
    def prune(
        weights: jax.Array, scores: jax.Array, sparsity: float
    ) -> tuple[jax.Array, jax.Array]:
        scores = jnp.where(weights == 0, 0, scores)
        weights = jnp.where(scores > jnp.quantile(scores, sparsity), weights, 0)
        return weights, jnp.mean(model.apply(unravel(weights), x_test).argmax(1) == y_test)

    at_first = saliency(trained)
    rules: dict[str, Callable[[jax.Array], jax.Array]] = {
        "curvature, refreshed": saliency,
        "curvature, found once": lambda _: at_first,
        "magnitude": jnp.abs,
    }
    figure, (panel,) = plots.panels(1)
    for name, rule in rules.items():
        weights, accuracies = trained, []
        for sparsity in SPARSITIES:
            weights, accuracy = prune(weights, rule(weights), sparsity)
            accuracies.append(float(accuracy))
        for i in np.searchsorted(SPARSITIES, SHOWN - 1e-3):
            print(f"{name}: {accuracies[i]:.1%} accurate with {SPARSITIES[i]:.0%} pruned")
        panel.plot(SPARSITIES, accuracies, label=name)
    panel.set(xlabel="share of the weights set to zero", ylabel="held-out accuracy", xlim=(0.4, 1))
    panel.legend()
    plots.save(figure, options.out, "pruning")


if __name__ == "__main__":
    main()
