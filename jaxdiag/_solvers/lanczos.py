"""The Lanczos method for f(A) v, with full reorthogonalization and an error estimate.

For a Hermitian A, k steps from q₁ = v / ‖v‖ give an orthonormal basis Q and a tridiagonal T with
AQ = QT + βₖ qₖ₊₁ eₖᵀ. With the eigendecomposition T = S diag(θ) Sᵀ,

    f(A) v ≈ ‖v‖ Q f(T) e₁ = Σⱼ f(θⱼ) wⱼ uⱼ,

where θⱼ are the Ritz values, uⱼ = Q S eⱼ the Ritz vectors, and wⱼ = ‖v‖ S₁ⱼ.

Reference: Chen, Greenbaum, Musco and Musco, on the method and its error,
https://chen.pw/research/publications/lanczos_error_bounds.html.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling.loop import vmap
from jaxdiag._tracing import failures

Scalar = Callable[[jax.Array], jax.Array]

# The relative asymmetry that is tolerated, since inexact products always introduce some.
_LARGEST_ASYMMETRY = 1e-2
# For `_estimate_error`: the samples per interval between Ritz values, and the factor by which a
# sample outside them must exceed the one at the nearest Ritz value in order to count.
_SAMPLES_BETWEEN = 32
_OUTSIDE_FACTOR = 1e4
_NOT_FINITE = (
    "The result is NaN because `matrix_function` was given a vector or an `A` that is not finite. "
    "Look for NaN, infinity or overflow in them."
)
_NOT_SYMMETRIC = (
    "The result is NaN because `matrix_function` was given an `A` that is not symmetric. "
    "The Lanczos process needs a symmetric one, which a directed graph's matrix is not. For any "
    "other, pass the product with f(A) as a function, or use a dense one of jax.scipy.linalg. "
    "A symmetric `A` can also look this way if it chooses a low `precision` for its products."
)
_NOT_DEFINED = (
    "The result is NaN because `matrix_function`'s `f` is not finite on the spectrum of `A`. "
    "Check that `A` is what you meant; if `f` overflows in float32, turn on jax_enable_x64."
)


class Ritz(NamedTuple):
    """The starting vector expanded in Ritz vectors: v = Σⱼ wⱼ uⱼ."""

    values: jax.Array  # θ
    weights: jax.Array  # w
    basis: Stack  # Q
    rotation: jax.Array  # S
    residuals: jax.Array  # A uⱼ − θⱼ uⱼ = residuals[j] qₖ₊₁

    def expand(self, f_values: jax.Array) -> PyTree:
        """The approximation Σⱼ f(θⱼ) wⱼ uⱼ of f(A) v, given the values f(θⱼ)."""
        return stacks.combine(self.basis, stacks.matmul(self.rotation, f_values * self.weights))


def decompose(product: Callable[[PyTree], PyTree], vector: PyTree, steps: int) -> Ritz:
    """Runs `steps` Lanczos steps, orthogonalizing each vector twice against the whole basis."""
    length = trees.norm(vector)
    eps = trees.eps(length)

    def step(carry: tuple[Vector, Vector], index: jax.Array) -> tuple[PyTree, PyTree]:
        Q, q = carry
        Q = Q.map(lambda stack, leaf: stack.at[index].set(leaf), q)
        Aq = Vector(product(q.tree))
        coefficients = stacks.inner(Q, Aq)
        rest = stacks.project_out(Aq - Q @ coefficients, Q)
        beta = trees.norm(rest)
        # On breakdown the Krylov space is invariant, and all later basis vectors are set to zero.
        beta = jnp.where(beta <= 8 * eps * trees.norm(Aq), 0, beta)
        q_next = rest / jnp.where(beta == 0, 1, beta) * (beta != 0)
        return (Q, q_next), (coefficients, beta)

    start = Vector(vector) / jnp.where(length == 0, 1, length)
    empty = stacks.repeat(start.map(jnp.zeros_like), steps)
    (Q, _), (coefficients, betas) = jax.lax.scan(step, (empty, start), jnp.arange(steps))
    alphas = jnp.diag(coefficients).real
    # If A is Hermitian, the Gram-Schmidt coefficients are T's entries, and all others vanish.
    expected = (jnp.diag(alphas) + jnp.diag(betas[:-1], -1)).astype(coefficients.dtype)
    is_hermitian = trees.norm(coefficients - expected) <= _LARGEST_ASYMMETRY * trees.norm(expected)
    # Steps after a breakdown would add Ritz values of 0, where f may be undefined. Give them α₁
    # instead, which lies between A's extreme eigenvalues.
    alphas = alphas.at[1:].set(jnp.where(betas[:-1] == 0, alphas[0], alphas[1:]))
    scale = trees.unit_scale((alphas, betas))
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    values, rotation = jnp.linalg.eigh(tridiagonal * scale)
    is_finite = failures.checked(jnp.isfinite(betas).all(), _NOT_FINITE)
    weights = failures.nan_unless(is_hermitian & is_finite, length * rotation[0], _NOT_SYMMETRIC)
    return Ritz(values / scale, weights, Q.tree, rotation, betas[-1] * rotation[-1])


def apply_function(f: Scalar, ritz: Ritz, rtol: float) -> PyTree:
    """f(A) times the vector, or NaN if its estimated relative error is above `rtol`."""
    # Skip Ritz values of weight 0, as all are for v = 0: they are arbitrary, and f may be infinite.
    f_values = jnp.where(ritz.weights == 0, 0, f(ritz.values))
    error = _estimate_error(f, ritz)
    is_defined = failures.checked(jnp.isfinite(f_values).all(), _NOT_DEFINED)
    has_converged = (error <= rtol * trees.norm(f_values * ritz.weights)) | (rtol == float("inf"))
    message = (
        f"The result is NaN because `matrix_function`'s Lanczos run has not converged to "
        f"rtol={rtol:g} in {len(f_values)} steps. Raise `steps`, or `rtol`."
    )
    return failures.nan_unless(is_defined & has_converged, ritz.expand(f_values), message)


def _estimate_error(f: Scalar, ritz: Ritz) -> jax.Array:
    """An estimate of the 2-norm of the error in f(A) v.

    The error is exactly g(A) qₖ₊₁, where g(x) = Σⱼ f[x, θⱼ] wⱼ residuals[j] and f[x, y] is a
    divided difference. Its norm is thus a weighted root mean square of g over A's eigenvalues, for
    which the Ritz values stand in. A step or a narrow peak of f may lie between the Ritz values or
    beyond the outermost, so g is also sampled there.
    """
    values, residuals = ritz.values, jnp.abs(ritz.residuals)
    # Each Ritz value is within its residual of an eigenvalue, so sample that far past both ends.
    edges = jnp.concatenate([values[:1] - residuals[0], values, values[-1:] + residuals[-1]])
    offsets = np.arange(_SAMPLES_BETWEEN, dtype=values.dtype) / _SAMPLES_BETWEEN
    points = edges[:-1, None] + jnp.diff(edges)[:, None] * offsets[None]
    # In the units of A, a slope such as 1/x² may be out of range where the error is not.
    unit = 1 / trees.unit_scale(values)
    differences = divided_differences(f, points.ravel(), values, unit)
    differences = jnp.nan_to_num(differences, posinf=0, neginf=0)
    g = stacks.matmul(differences, ritz.residuals / unit * ritz.weights)
    g = jnp.abs(g).reshape(points.shape)
    at_values, inner, outer = g[1:, 0], g[1:-1], g[:: len(values)]

    # f may be singular just outside the spectrum, as 1/x and log are, and that must not count as
    # error. So an outside sample counts only if it and its neighbor both far exceed g at the
    # nearest Ritz value, which a nearby singularity would have raised as well.
    outer = jnp.minimum(outer[:, 1:], outer[:, :-1])
    at_ends = jnp.stack([at_values[:1], at_values[-1:]])
    unseen = trees.norm(jnp.where(outer > _OUTSIDE_FACTOR * at_ends, outer, 0))
    between = jnp.hypot(trees.norm(inner), unseen) / _SAMPLES_BETWEEN**0.5
    return jnp.maximum(trees.norm(at_values), between) / len(values) ** 0.5


def divided_differences(f: Scalar, x: jax.Array, y: jax.Array, unit: Any = 1.0) -> jax.Array:
    """The matrix f[xᵢ, yⱼ] = (f(xᵢ) − f(yⱼ)) / (xᵢ − yⱼ), times `unit`.

    The quotient loses its digits for close points. It is replaced by the mean of f' at the two
    points wherever that reproduces f(xᵢ) − f(yⱼ) to within rounding.
    """
    # `f` was traced for vectors of `y`'s length, so `x` is padded and cut into rows of that length.
    rows = jnp.pad(x, (0, -len(x) % len(y)), "edge").reshape(-1, len(y))
    both = jax.jvp(lambda rows: vmap(f, rows), (rows,), (jnp.full_like(rows, unit),))
    fx, dx = (part.reshape(-1, 1)[: len(x)] for part in both)
    fy, dy = (part[None] for part in jax.jvp(f, (y,), (jnp.full_like(y, unit),)))
    gap, rise, derivative = (x[:, None] - y[None]) / unit, fx - fy, (dx + dy) / 2
    noise = 4 * trees.eps(x) * (jnp.abs(fx) + jnp.abs(fy))
    return jnp.where(jnp.abs(derivative * gap - rise) <= noise, derivative, rise / gap)
