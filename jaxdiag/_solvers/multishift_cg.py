"""Multi-shift conjugate gradients (CG): A^(−1/2) b and A⁻¹ b from one Krylov run.

For a positive definite A, a rational approximation of 1/√x gives

    A^(−1/2) b ≈ Σⱼ wⱼ xⱼ,   where (A + σⱼ I) xⱼ = b.

The first shift is 0, so x₀ = A⁻¹ b. A shift does not change the Krylov space, and every system's
CG residual is orthogonal to that space. The residuals are therefore collinear: system j's is
ζⱼ r, where r is the unshifted system's. One product with A per iteration serves all shifts.

With primes for the new values, an iteration is ordinary CG on A,

    α = ‖r‖² / ⟨p, Ap⟩,   r' = r − α Ap,   β = ‖r'‖² / ‖r‖²,   p' = r' + β p,

followed by these updates for each shift, in which α₋ and β₋ are the previous iteration's:

    ρⱼ' = 1 / (1 + α (σⱼ + (β₋ / α₋) (1 − ρⱼ)))
    ζⱼ' = ρⱼ' ζⱼ
    xⱼ' = xⱼ + α ρⱼ' pⱼ
    pⱼ' = ζⱼ' r' + β ρⱼ'² pⱼ

It starts from r = p = pⱼ = b, xⱼ = 0, ζⱼ = ρⱼ = 1 and β₋ / α₋ = 0. `_iterate` applies the last two
updates in blocks of several iterations.

It stops when ‖r‖ ≤ rtol ‖b‖, or after `maxiter` iterations. For a positive definite A, 0 < ζⱼ ≤ 1,
so the shifted systems have then converged too. The last block runs to its end. Negative curvature
is recorded, and does not stop the loop.

Reference: Jegerlehner, "Krylov space solvers for shifted linear systems", 1996.

https://arxiv.org/abs/hep-lat/9612014
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._solvers import krylov
from jaxdiag._solvers.krylov import Plan
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program

# The number of iterations between updates of the shifted search directions; see `_iterate`.
_BLOCK = 8
_NEGATIVE_CURVATURE = (
    "The result is NaN because `inverse` met negative curvature: `A` is not positive definite, so "
    "its inverse has no factor. Leave psd=True out."
)
_OUT_OF_RANGE = (
    "The result is NaN because the eigenvalues of `inverse`'s `A` are too far apart for its "
    f"factor. Use Auto, which can do without, or {krylov.X64_ADVICE}."
)


class RationalApproximation(NamedTuple):
    """1/√x ≈ Σⱼ weights[j] / (x + shifts[j]), to a relative `error`. The first shift is 0."""

    shifts: np.ndarray
    weights: np.ndarray
    error: float


@functools.cache
def rational_approximation(bits: int) -> RationalApproximation:
    """The rational approximation of 1/√x, in partial fractions, for floats of that many bits.

    It holds from 1e-7 (float32) or 1e-13 (float64) up to 1e3. A is scaled so that ‖Ab‖ ≈ ‖b‖, and a
    solve in that precision cannot resolve eigenvalues below this range. The shifts are spaced
    geometrically, and the weights minimize the relative error in the least-squares sense.
    """
    lowest, spacing, margin = (1e-7, 1.8, 2) if bits == 32 else (1e-13, 1.36, 4)
    span = math.log(1e3 / lowest * margin**2)
    shifts = np.r_[
        0, np.geomspace(lowest / margin, 1e3 * margin, round(span / spacing) + 1), 1e4 * margin**2
    ]
    x = np.geomspace(lowest, 1e3, 2000)[:, None]
    terms = np.sqrt(x) / (x + shifts)
    sizes = terms.max(0)
    weights = np.linalg.lstsq(terms / sizes, np.ones(len(x)))[0] / sizes
    return RationalApproximation(shifts, weights, float(np.abs(terms @ weights - 1).max()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root_pair(plan: Plan, product: Program, vector: PyTree) -> RootPair:
    """A^(−1/2) v as `root`, and A⁻¹ v as `product`.

    A failed solve makes `product` NaN. Any failed check makes `root` zero and `is_valid` false.
    """
    b, Ab, b_scale, a_scale = krylov.normalized(product, vector)
    scaled = krylov.scaled(product, a_scale)
    both, is_positive = _iterate(scaled, b, plan)
    root, solution = trees.take(both, 0), trees.take(both, 1)

    is_solved, is_rounding, _ = krylov.judge(scaled, solution, b, Ab, plan.rtol)
    is_solved = krylov.explained(plan, scaled, b, Ab, is_solved, is_rounding, needs_symmetry=True)
    # The root has no residual to check, so test the identity ‖A^(−1/2) b‖² = ⟨b, A⁻¹ b⟩. It fails
    # if the spectrum reaches outside the range of the rational approximation.
    root_norm_sq, energy = trees.dot(root, root), trees.dot(b, solution)
    # The tolerance is ten times the errors of the approximation and of the solve.
    approximation_error = rational_approximation(jnp.finfo(a_scale.dtype).bits).error
    allowed = 10 * max(approximation_error, 1e-4) + 10 * plan.rtol
    is_valid = failures.checked(is_positive, _NEGATIVE_CURVATURE) & is_solved
    is_valid &= failures.checked(jnp.abs(root_norm_sq - energy) <= allowed * energy, _OUT_OF_RANGE)
    root = trees.select(
        is_valid, trees.divide(trees.multiply(root, jnp.sqrt(a_scale)), b_scale), trees.zeros(root)
    )
    solution = trees.nan_unless(is_solved, trees.divide(trees.multiply(solution, a_scale), b_scale))
    return RootPair(root, solution, is_valid)


@root_pair.defjvp
def _root_pair_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[RootPair, RootPair]:
    """Differentiates each term (A + σⱼ I)⁻¹ v implicitly, as a linear solve of its own.

    That takes two CG runs for each shift: one for the term, and one for its tangent.
    """
    pair = root_pair(plan, *primals)
    a_scale = krylov.normalized(*lax.stop_gradient(primals))[3]
    shifts, table = _tables(a_scale.dtype)
    # For the scale factor s, A^(−1/2) = √s (sA)^(−1/2) ≈ Σⱼ (wⱼ / √s) (A + (σⱼ / s) I)⁻¹.
    # If the root is invalid, A may be indefinite and a shifted system singular. Only A⁻¹ v is
    # needed then, so the shifts and the root's weights are set to 0.
    shifts = jnp.where(pair.is_valid, shifts / a_scale, 0)
    root_scale = lax.rsqrt(a_scale) * pair.is_valid.astype(a_scale.dtype)
    table = table * jnp.stack([root_scale, jnp.ones_like(a_scale)])[None]

    def solves(product: Program, vector: PyTree) -> PyTree:
        def add(total: PyTree, item: tuple[jax.Array, jax.Array]) -> tuple[PyTree, None]:
            def shifted(v: PyTree) -> PyTree:
                return trees.add(product(v), trees.multiply(v, item[0]))

            solution = krylov.linear_solve(plan, krylov.System(shifted), None, vector)
            return trees.add(total, stacks.weigh(stacks.repeat(solution, 2), item[1])), None

        return lax.scan(add, stacks.repeat(trees.zeros(vector), 2), (shifts, table))[0]

    _, tangent = jax.jvp(solves, primals, tangents)
    return pair, RootPair(
        trees.take(tangent, 0), trees.take(tangent, 1), np.zeros((), jax.dtypes.float0)
    )


def _tables(dtype: Any) -> tuple[Any, Any]:
    """The shifts, and a table whose row j holds the weights of xⱼ in A^(−1/2) b and in A⁻¹ b."""
    shifts, weights, _ = rational_approximation(jnp.finfo(dtype).bits)
    return shifts.astype(dtype), np.c_[weights, shifts == 0].astype(dtype)


class _State(NamedTuple):
    """The state of CG on the unshifted system, and the scalars of the shifted systems."""

    residual: PyTree  # r
    direction: PyTree  # p
    norm_sq: jax.Array  # ‖r‖²
    beta_over_alpha: jax.Array  # β₋ / α₋
    rho: jax.Array  # ρⱼ, the factor by which ζⱼ changed in the last iteration
    zeta: jax.Array  # ζⱼ, such that system j's residual is ζⱼ r
    is_positive: jax.Array  # whether every ⟨p, Ap⟩ so far was positive


def _iterate(product: Matvec, b: PyTree, plan: Plan) -> tuple[stacks.Stack, jax.Array]:
    """The stack [A^(−1/2) b, A⁻¹ b], and whether every ⟨p, Ap⟩ was positive.

    Updating every pⱼ in every iteration would read and write one long vector per shift, which can
    cost more than the product with A. But within a block of B = `_BLOCK` iterations, pⱼ and the
    change in xⱼ are linear combinations of B + 1 vectors: pⱼ⁰, which is pⱼ at the block's start,
    and the block's residuals r₁, …, r_B. So `step` updates only the coefficients:

        pⱼ       =  mix[j, 0] pⱼ⁰ + Σᵢ  mix[j, i] rᵢ
        xⱼ − xⱼ⁰ = sums[j, 0] pⱼ⁰ + Σᵢ sums[j, i] rᵢ

    At the end of the block, `block` forms the vectors by matrix products. The xⱼ are never stored:
    their changes are weighted by `table` and added straight to the two results.
    """
    dtype, ((_, maxiter), *_) = trees.real_dtype(b), plan.attempts
    shifts, table = _tables(dtype)
    count, norm_sq = len(shifts), trees.dot(b, b)
    tol_sq = plan.rtol**2 * norm_sq

    def step(carry: tuple[_State, jax.Array, jax.Array], item: Any) -> Any:
        # `unit` is the row of coefficients that stands for this iteration's new residual.
        (cg, mix, sums), (unit, is_allowed) = carry, item
        Ap = product(cg.direction)
        curvature, is_active = trees.dot(cg.direction, Ap), (cg.norm_sq > tol_sq) & is_allowed
        # A block always runs to its end. After convergence or `maxiter`, α = 0 freezes r and xⱼ.
        alpha = jnp.where(is_active, cg.norm_sq / curvature, 0)
        residual = trees.subtract(cg.residual, trees.multiply(Ap, alpha))
        norm_sq = trees.dot(residual, residual)
        beta = jnp.where(is_active, norm_sq / cg.norm_sq, 0)
        rho = 1 / (1 + alpha * (shifts + cg.beta_over_alpha * (1 - cg.rho)))
        zeta = cg.zeta * rho
        # xⱼ' = xⱼ + α ρⱼ' pⱼ and pⱼ' = β ρⱼ'² pⱼ + ζⱼ' r', applied to the coefficients.
        sums = sums + (alpha * rho)[:, None] * mix
        mix = (beta * rho**2)[:, None] * mix + zeta[:, None] * unit[None]
        direction = trees.add(residual, trees.multiply(cg.direction, beta))
        beta_over_alpha = jnp.where(is_active, beta / alpha, 0)
        is_positive = cg.is_positive & ~(is_active & (curvature <= 0))
        cg = _State(residual, direction, norm_sq, beta_over_alpha, rho, zeta, is_positive)
        return (cg, mix, sums), residual

    def block(carry: tuple[jax.Array, _State, PyTree, PyTree]) -> Any:
        done, cg, directions, results = carry
        identity = np.eye(_BLOCK + 1, dtype=dtype)
        start: Any = cg, np.tile(identity[0], (count, 1)), jnp.zeros((count, _BLOCK + 1), dtype)
        (cg, mix, sums), residuals = lax.scan(
            step, start, (identity[1:], np.arange(_BLOCK, dtype=np.int32) < maxiter - done)
        )
        results = trees.add(results, stacks.combine(directions, sums[:, :1] * table))
        results = trees.add(results, stacks.combine(residuals, stacks.matmul(sums[:, 1:].T, table)))
        directions = trees.add(
            stacks.weigh(directions, mix[:, 0]), stacks.combine(residuals, mix[:, 1:].T)
        )
        return done + _BLOCK, cg, directions, results

    ones = jnp.ones_like(norm_sq) * np.ones(count, dtype)
    cg = _State(b, b, norm_sq, jnp.zeros_like(norm_sq), ones, ones, norm_sq >= 0)
    start = jnp.int32(0), cg, stacks.repeat(b, count), stacks.repeat(trees.zeros(b), 2)
    _, cg, _, results = lax.while_loop(
        lambda s: (s[0] < maxiter) & (s[1].norm_sq > tol_sq), block, start
    )
    return results, cg.is_positive
