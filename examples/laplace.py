"""A diagonal Laplace approximation, and how well a network is calibrated with and without it.

The weights get the posterior N(w, 1 / (N g + prior)), where g is the Gauss-Newton diagonal of the
mean loss over the N training images. `output_variance` carries that to the logits.
"""

import digits
import jax
import jax.numpy as jnp
import networks
import numpy as np
import plots

import jaxdiag as jd

BINS = 10


def log_loss(logits: jax.Array, labels: jax.Array) -> float:
    return float(jd.losses.softmax_cross_entropy(logits, labels))


def reliability(logits: jax.Array, labels: jax.Array) -> np.ndarray:
    """The mean confidence and the accuracy in equally filled bins of confidence."""
    pairs = np.stack([jax.nn.softmax(logits).max(1), logits.argmax(1) == labels], 1)
    return np.array([part.mean(0) for part in np.array_split(pairs[pairs[:, 0].argsort()], BINS)]).T


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    (x, y), held_out = digits.split()
    # Few images and long training leave a network too sure of itself.
    (x, y), (x_tune, y_tune), test = (
        (x[:100], y[:100]),
        (x[100:400], y[100:400]),
        (x[400:], y[400:]),
    )
    x_test, y_test = map(jnp.concatenate, zip(test, held_out, strict=True))
    model = networks.MLP(32 if options.small else 128)
    params = networks.train(model, x, y, 5000)

    curvature = jd.exact_ggn_diag(model.apply, jd.losses.softmax_cross_entropy)(params, x, y)

    @jax.jit
    def laplace_logits(prior: float, images: jax.Array) -> jax.Array:
        variances = jax.tree.map(lambda g: 1 / (len(x) * g + prior), curvature)
        spread = jd.output_variance(model.apply)(params, images, variances)
        # The probit approximation to the mean of a softmax over Gaussian logits.
        return model.apply(params, images) / jnp.sqrt(1 + jnp.pi / 8 * spread)

    prior = min(
        2 ** np.arange(0, 16, 0.5), key=lambda p: log_loss(laplace_logits(p, x_tune), y_tune)
    )
    print(f"prior precision {prior:.0f}, chosen on {len(x_tune)} images; tested on {len(x_test)}")
    figure, (axes,) = plots.panels(1)
    rivals = {
        "point estimate": model.apply(params, x_test),
        "Laplace": laplace_logits(prior, x_test),
    }
    for name, logits in rivals.items():
        confidence, accuracy = reliability(logits, y_test)
        print(
            f"{name}: {accuracy.mean():.1%} accurate, log loss {log_loss(logits, y_test):.3f}, "
            f"calibration error {np.abs(confidence - accuracy).mean():.3f}"
        )
        axes.plot(confidence, accuracy, marker=".", label=name)
    axes.axline((1, 1), slope=1, color="k", linewidth=0.7)
    axes.set(title="Calibration on held-out digits", xlabel="confidence", ylabel="accuracy")
    axes.legend()
    plots.save(figure, options.out, "laplace")


if __name__ == "__main__":
    main()
