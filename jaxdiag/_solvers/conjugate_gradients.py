"""Preconditioned conjugate gradients (CG), which stop at a direction that they cannot use.

With primes for the new values, and z = Mr for the preconditioner M, an iteration is

    α = ⟨r, z⟩ / ⟨p, Ap⟩,   x' = x + αp,   r' = r − α Ap,   β = ⟨r', z'⟩ / ⟨r, z⟩,   p' = z' + βp.

Since r' is orthogonal to p, the direction's squared length in M⁻¹ is ⟨r', z'⟩ + β² ⟨p, M⁻¹p⟩. So
its curvature costs no further inner product. On a singular system CG stagnates: p turns into the
null space, and its curvature falls to the level of rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers.breakdown import Curvatures

VectorMap = Callable[[Vector], Vector]


class Stops(NamedTuple):
    """The kinds of direction at which to give up."""

    if_flat: bool = False
    if_negative: bool = False

    def at(self, curvatures: Curvatures) -> jax.Array:
        return (curvatures.is_flat & self.if_flat) | ((curvatures.latest < 0) & self.if_negative)


class State(NamedTuple):
    x: Vector
    r: Vector
    p: Vector
    rz: jax.Array  # ⟨r, z⟩
    length_sq: jax.Array  # ⟨p, M⁻¹p⟩
    curvatures: Curvatures
    iterations: jax.Array


def iterate(
    A: VectorMap, M: VectorMap | None, b: Vector, rtol: float, maxiter: int, stops: Stops
) -> State:
    """Runs until ‖r‖ ≤ rtol ‖b‖, `maxiter` or one of `stops`. It takes no step if `b` is zero."""
    tol_sq = rtol**2 * trees.dot(b, b)

    def preconditioned(r: Vector) -> Vector:
        if M is None:
            return r
        return M(r)

    def should_continue(last: State) -> jax.Array:
        norm_sq = last.rz
        if M is not None:
            norm_sq = trees.dot(last.r, last.r)
        return (norm_sq > tol_sq) & (last.iterations < maxiter) & ~stops.at(last.curvatures)

    def step(last: State) -> State:
        Ap = A(last.p)
        energy = trees.dot(last.p, Ap)
        curvatures = last.curvatures.after(energy / last.length_sq)
        is_usable = ~stops.at(curvatures)
        alpha = jnp.where(is_usable, last.rz / energy, 0)
        r = last.r - alpha * Ap
        z = preconditioned(r)
        rz = trees.dot(r, z)
        beta = rz / last.rz
        # A direction that ends the run is kept, to show where the fault lies.
        p = is_usable * z + beta * last.p
        length_sq = rz + beta**2 * last.length_sq
        return State(last.x + alpha * last.p, r, p, rz, length_sq, curvatures, last.iterations + 1)

    z = preconditioned(b)
    rz = trees.dot(b, z)
    start = State(b.map(jnp.zeros_like), b, z, rz, rz, Curvatures.before_any(rz), jnp.int32(0))
    return lax.while_loop(should_continue, step, start)
