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
    params = networks.train(model, x, y, 600 if options.small else 1000)

    exact = jd.exact_ggn_diag(model.apply, jd.losses.softmax_cross_entropy)
    batches = [(x[i : i + BATCH], y[i : i + BATCH]) for i in range(0, len(x), BATCH)]
    curvature = optax.tree.scale(len(x), jd.average_over_batches(exact, params, batches))

    @jax.jit
    def predict(prior: Any, images: jax.Array) -> jax.Array:
        # The network is linearised in its weights, as the Gauss-Newton matrix assumes.
        logits, change = jax.linearize(lambda p: model.apply(p, images), params)

        def sample(key: jax.Array) -> jax.Array:
            noise = optax.tree.random_like(key, params)
            step = jax.tree.map(lambda z, g: z / jnp.sqrt(g + prior), noise, curvature)
            return jax.nn.softmax(logits + change(step))

        return jax.lax.map(sample, jax.random.split(jax.random.key(0), 200)).mean(0)

    # A diagonal ignores that weights make up for each other, so a weak prior leaves it unsure.
    known = x[: len(x_test)]
    prior = next(p for p in 2.0 ** np.arange(20) if predict(p, known).max(1).mean() > 0.9)
    print(f"prior precision {prior:g}: the weakest that stays 90% confident on training images")
    predictions = {
        "point estimate": jax.nn.softmax(model.apply(params, x_test)),
        "Laplace": predict(prior, x_test),
    }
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
