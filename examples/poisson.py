"""Jacobi's preconditioner for a matrix-free Poisson problem whose coefficients jump by 10⁴."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import plots

import jaxdiag as jd

Product = Callable[[jax.Array], jax.Array]


def diffusion(conductivity: jax.Array) -> Product:
    """−∇·(k∇u) on a grid, with u = 0 around it."""

    def energy(u: jax.Array) -> jax.Array:
        p = jnp.pad(u, 1)
        down, across = p[1:, 1:] - p[:-1, 1:], p[1:, 1:] - p[1:, :-1]
        return jnp.sum(conductivity * (down**2 + across**2)) / 2

    return jax.grad(energy)


def residuals(
    product: Product, b: jax.Array, helper: Product | None, steps: jax.Array
) -> jax.Array:
    def after(count: jax.Array) -> jax.Array:
        u, _ = jax.scipy.sparse.linalg.cg(product, b, M=helper, tol=1e-12, maxiter=count)
        return jnp.linalg.norm(b - product(u)) / jnp.linalg.norm(b)

    return jax.lax.map(after, steps)


@jax.enable_x64(True)
def main() -> None:
    options = plots.parser(__doc__).parse_args()
    side, rng = 31 if options.small else 127, np.random.default_rng(0)
    blocks = np.where(rng.random((8, 8)) < 0.5, 1e4, 1.0)
    conductivity = jnp.asarray(np.kron(blocks, np.ones(((side + 1) // 8,) * 2)))
    product, b = diffusion(conductivity), jnp.ones((side, side))

    found = jd.diag_sparse(product, jax.random.key(0), like=b)
    print(f"{side**2} unknowns; the diagonal took {found.num_matvecs} products")

    figure, (picture, curves) = plots.panels(2)
    figure.colorbar(picture.imshow(found.diag, norm="log"), ax=picture)
    picture.set(title=f"The diagonal, from {found.num_matvecs} products", xticks=[], yticks=[])
    steps = jnp.arange(25) * (side + 1) // 2
    for name, helper in {"without Jacobi": None, "with Jacobi": lambda r: r / found.diag}.items():
        sizes = residuals(product, b, helper, steps)
        print(f"{name}: residual {sizes[-1]:.1e} after {steps[-1]} iterations")
        curves.semilogy(steps, sizes, label=name)
    curves.set(title="Conjugate gradients", xlabel="iterations", ylabel="relative residual")
    curves.legend()
    plots.save(figure, options.out, "poisson")


if __name__ == "__main__":
    main()
