"""Ranks a trained network's layers by their Hessian's trace per weight, with error bars.

Mixed-precision quantisation gives the most bits to the layers where that is largest.
"""

from typing import Any

import digits
import flax.linen as nn
import jax
import networks
import numpy as np
import optax
import plots

import jaxdiag as jd


def mean_by_layer(diagonal: Any) -> dict[str, jax.Array]:
    layers = diagonal["params"]
    return {name: optax.tree.sum(layer) / optax.tree.size(layer) for name, layer in layers.items()}


def main() -> None:
    options = plots.parser(__doc__).parse_args()
    widths = (16, 16) if options.small else (128, 64, 64, 32, 32)
    model = nn.Sequential(
        [*(f for width in widths for f in (nn.Dense(width), nn.relu)), nn.Dense(10)]
    )
    x, y = digits.load()
    params = networks.train(model, x, y)

    hessian = jd.operators.hessian(networks.loss_of(model), params, x, y)
    traces = jd.diag_with_error(hessian, jax.random.key(0), 256, reduce=mean_by_layer)
    # With ReLUs, the Hessian has the Gauss-Newton matrix's diagonal.
    loss = jd.losses.softmax_cross_entropy
    exact = mean_by_layer(jd.exact_ggn_diag(model.apply, loss)(params, x, y))

    names = sorted(exact, key=lambda name: -traces.diag[name])
    found, errors, truth = (
        np.array([t[n] for n in names]) for t in (traces.diag, traces.stderr, exact)
    )
    for name, value, error, true in zip(names, found, errors, truth, strict=True):
        print(f"{name:>10}: {value:.5f} ± {error:.5f}, truly {true:.5f}")
    print(f"the worst is {np.max(abs(found - truth) / errors):.1f} standard errors off")

    figure, (axes,) = plots.panels(1)
    axes.barh(names, found, xerr=2 * errors, alpha=0.6, label="256 products, ± 2 standard errors")
    axes.plot(truth, names, "k.", label="exact")
    axes.set(xlabel="trace per weight")
    axes.legend()
    plots.save(figure, options.out, "layer_traces")


if __name__ == "__main__":
    main()
