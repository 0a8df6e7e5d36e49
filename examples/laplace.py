"""A diagonal Laplace approximation makes a network less sure of digits that it has never seen.

The network learns the digits 0 to 7. Its weights then get the posterior N(w, 1 / (N g + prior)),
where g is the Gauss-Newton diagonal of the mean loss over the N training images.
"""

from typing import Any

import digits
import jax
import jax.numpy as jnp
import networks
import numpy as np
import optax
import plots

import jaxdiag as jd

BATCH = 256


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    (x, y), (x_test, y_test) = digits.split()
    x, y = x[y < 8], y[y < 8]
    model = networks.MLP(8 if options.small else 128)
    params = networks.train(model, x, y, 100 if options.small else 1000)

    exact = jd.exact_ggn_diag(model.apply, jd.losses.softmax_cross_entropy)
    batches = [(x[i : i + BATCH], y[i : i + BATCH]) for i in range(0, len(x), BATCH)]
    curvature = optax.tree.scale(len(x), jd.average_over_batches(exact, params, batches))

    def log_evidence(prior: jax.Array) -> jax.Array:
        terms = jax.tree.map(lambda w, g: prior * w**2 + jnp.log1p(g / prior), params, curvature)
        return -optax.tree.sum(terms) / 2

    priors = jnp.logspace(-2, 3, 26)
    prior = priors[jax.jit(jax.vmap(log_evidence))(priors).argmax()]

    def sample(key: jax.Array) -> Any:
        # The network is linearised in its weights, as the Gauss-Newton matrix assumes.
        noise = optax.tree.random_like(key, params)
        step = jax.tree.map(lambda z, g: z / jnp.sqrt(g + prior), noise, curvature)
        logits, change = jax.jvp(lambda p: model.apply(p, x_test), (params,), (step,))
        return jax.nn.softmax(logits + change)

    predictions = {
        "point estimate": jax.nn.softmax(model.apply(params, x_test)),
        "Laplace": jax.lax.map(sample, jax.random.split(jax.random.key(0), 200)).mean(0),
    }
    print(f"prior precision {prior:.2g}, by the evidence")
    figure, panels = plots.panels(2)
    for panel, (name, probabilities) in zip(panels, predictions.items(), strict=True):
        confidence, seen = np.asarray(probabilities.max(1)), np.asarray(y_test < 8)
        accuracy = (probabilities.argmax(1) == y_test)[seen].mean()
        print(
            f"{name}: {accuracy:.1%} accurate; mean confidence {confidence[seen].mean():.2f} on "
            f"digits 0 to 7, {confidence[~seen].mean():.2f} on 8 and 9"
        )
        for label, rows in (("digits 0 to 7", seen), ("8 and 9, never seen", ~seen)):
            panel.hist(confidence[rows], np.linspace(0, 1, 21), alpha=0.6, label=label)
        panel.set(title=name, xlabel="confidence", ylabel="held-out images")
    panels[0].legend()
    plots.save(figure, options.out, "laplace")


if __name__ == "__main__":
    main()
