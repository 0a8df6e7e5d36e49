"""A NumPyro model's variances at its mode, as the inverse mass matrix of NUTS.

One over an entry of the Hessian's diagonal is a variance with the other parameters held fixed. The
diagonal of its inverse holds the marginal variances, which give a sampler its scales.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import jaxdiag as jd

M = 64


def model(site: jax.Array, x: jax.Array, counts: jax.Array, num_sites: int) -> None:
    """A Poisson regression with a random effect for each site."""
    slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([x.shape[1]]))
    scale = numpyro.sample("scale", dist.LogNormal(-1, 0.1))
    with numpyro.plate("sites", num_sites):
        effects = numpyro.sample("effects", dist.Normal(0, 1))
    with numpyro.plate("rows", len(counts)):
        rate = jnp.exp(x @ slopes + scale * effects[site])
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def simulate(num_sites: int) -> tuple[jax.Array, ...]:
    rng, rows = np.random.default_rng(0), 20 * num_sites
    site = rng.integers(num_sites, size=rows)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, 2)) * [1, 20]]
    counts = rng.poisson(np.exp(x @ [1, 0.5, -0.015] + 0.5 * rng.normal(size=num_sites)[site]))
    return jnp.asarray(site), jnp.asarray(x), jnp.asarray(counts)


def efficiency(potential: Callable, mode: dict, variances: dict, key: jax.Array) -> float:
    """The worst parameter's effective samples for 1,000 gradients. Only the step size adapts."""
    inverse_mass, _ = ravel_pytree(variances)
    kernel = NUTS(potential_fn=potential, inverse_mass_matrix=inverse_mass, adapt_mass_matrix=False)
    sampler = MCMC(kernel, num_warmup=100, num_samples=500, progress_bar=False)
    sampler.run(key, init_params=mode, extra_fields=("num_steps",))
    samples = sampler.get_samples(group_by_chain=True).values()
    least = min(np.min(effective_sample_size(np.asarray(x))) for x in samples)
    return 1000 * least / sampler.get_extra_fields()["num_steps"].sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    num_sites, key = parser.parse_args().sites, jax.random.key(0)

    # The potential is the negative log density, as a function of unconstrained parameters.
    info = initialize_model(key, model, model_args=(*simulate(num_sites), num_sites))
    potential, start = info.potential_fn, optax.tree.zeros_like(info.param_info.z)
    optimizer = optax.lbfgs()

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        z, state = carry
        value, grad = jax.value_and_grad(potential)(z)
        move, state = optimizer.update(grad, state, z, value=value, grad=grad, value_fn=potential)
        return (optax.apply_updates(z, move), state), None

    (mode, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=300)

    marginal = jd.inverse_hessian_diag(potential, M)(key, mode)
    conditional = jax.tree.map(jnp.reciprocal, jd.hessian_diag(potential)(mode))
    print(f"{optax.tree.size(mode)} parameters. The first standard deviation of each group:")
    for name in mode:
        first, second = (np.ravel(v[name])[0] ** 0.5 for v in (marginal, conditional))
        print(f"{name:>8} {first:.4f}, or {second:.4f} with the others held fixed")

    unit = optax.tree.ones_like(mode)
    for name, variances in {"marginal": marginal, "unit": unit}.items():
        rate = efficiency(potential, mode, variances, key)
        print(f"NUTS with {name} variances: {rate:.1f} effective samples for 1,000 gradients")


if __name__ == "__main__":
    main()
