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
so the shifted systems have then converged too. The last block runs to its end. It also stops at a
direction whose curvature is negative or flat.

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
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import krylov
from jaxdiag._solvers.breakdown import X64_ADVICE, Curvatures
from jaxdiag._solvers.conjugate_gradients import Stops, VectorMap
from jaxdiag._solvers.krylov import Plan
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program

# The number of iterations between updates of the shifted search directions; see `_iterate`.
_BLOCK = 8
_OUT_OF_RANGE = (
    "The result is NaN because the eigenvalues of `inverse`'s `A` are too far apart for its "
    f"factor. Use Auto, which can do without, or {X64_ADVICE}."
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
    if bits == 32:
        lowest, spacing, margin = 1e-7, 1.8, 2
    else:
        lowest, spacing, margin = 1e-13, 1.36, 4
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
    system = krylov.normalized(product, vector)
    both, end = _iterate(system.A, system.b, plan)
    root, solution = trees.take(both, 0), trees.take(both, 1)

    verdict = krylov.judge(system, solution, plan.rtol)
    stop = krylov.breakdown_of(plan, end.curvatures, end.p, solution)
    constants = Vector(trees.ones(vector))
    is_solved = krylov.explained(plan, system, verdict, stop, constants, needs_symmetry=True)
    is_root = failures.checked(_is_root(root, solution, system.b, plan.rtol), _OUT_OF_RANGE)
    is_valid = is_solved & is_root

    root = root * jnp.sqrt(system.a_scale) / system.b_scale
    root = trees.select(is_valid, root, trees.zeros(root))
    solution = trees.nan_unless(is_solved, system.in_user_units(solution))
    return RootPair(root.tree, solution.tree, is_valid)


def _is_root(root: Vector, solution: Vector, b: Vector, rtol: float) -> jax.Array:
    """Whether ‖A^(−1/2) b‖² = ⟨b, A⁻¹ b⟩, since the root has no residual to check.

    The identity fails if the spectrum reaches outside the range of the rational approximation.
    """
    root_norm_sq, energy = trees.dot(root, root), trees.dot(b, solution)
    # The tolerance is ten times the errors of the approximation and of the solve.
    approximation_error = rational_approximation(jnp.finfo(energy.dtype).bits).error
    allowed = 10 * max(approximation_error, 1e-4) + 10 * rtol
    return jnp.abs(root_norm_sq - energy) <= allowed * energy


@root_pair.defjvp
def _root_pair_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[RootPair, RootPair]:
    """Differentiates each term (A + σⱼ I)⁻¹ v implicitly, as a linear solve of its own.

    That takes two CG runs for each shift: one for the term, and one for its tangent.
    """
    pair = root_pair(plan, *primals)
    a_scale = krylov.normalized(*lax.stop_gradient(primals)).a_scale
    shifts, table = _tables(a_scale.dtype)
    # For the scale factor s, A^(−1/2) = √s (sA)^(−1/2) ≈ Σⱼ (wⱼ / √s) (A + (σⱼ / s) I)⁻¹.
    # If the root is invalid, only A⁻¹ v is needed, so the shifts and the root's weights are 0.
    shifts = jnp.where(pair.is_valid, shifts / a_scale, 0)
    root_scale = lax.rsqrt(a_scale) * pair.is_valid.astype(a_scale.dtype)
    table = table * jnp.stack([root_scale, jnp.ones_like(a_scale)])[None]

    def solves(product: Program, vector: PyTree) -> stacks.Stack:
        def add_term(total: Vector, term: tuple[jax.Array, jax.Array]) -> tuple[Vector, None]:
            shift, weights = term

            def shifted(v: PyTree) -> PyTree:
                return (Vector(product(v)) + shift * Vector(v)).tree

            x = Vector(krylov.linear_solve(plan, krylov.System(shifted), None, vector))
            return total + stacks.weigh(stacks.repeat(x, 2), weights), None

        zero = Vector(stacks.repeat(trees.zeros(vector), 2))
        total, _ = lax.scan(add_term, zero, (shifts, table))
        return total.tree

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

    r: Vector  # the residual
    p: Vector  # the search direction
    norm_sq: jax.Array  # ‖r‖²
    beta_over_alpha: jax.Array  # β₋ / α₋
    rho: jax.Array  # ρⱼ, the factor by which ζⱼ changed in the last iteration
    zeta: jax.Array  # ζⱼ, such that system j's residual is ζⱼ r
    length_sq: jax.Array  # ‖p‖²
    curvatures: Curvatures


class _Blocks(NamedTuple):
    """What one block of iterations hands to the next."""

    iterations: jax.Array
    cg: _State
    directions: Vector  # the stack of the pⱼ
    results: Vector  # the stack [A^(−1/2) b, A⁻¹ b], so far


def _cg_step(
    A: VectorMap, cg: _State, shifts: Any, stops: Stops, is_active: jax.Array
) -> tuple[_State, jax.Array, jax.Array]:
    """One iteration's state, α and β. Unless it `is_active`, α = 0 freezes r and every xⱼ."""
    Ap = A(cg.p)
    curvature = trees.dot(cg.p, Ap)
    is_active &= ~stops.at(cg.curvatures)
    curvatures = cg.curvatures.after(curvature / cg.length_sq)
    curvatures = trees.select(is_active, curvatures, cg.curvatures)
    is_active &= ~stops.at(curvatures)
    alpha = jnp.where(is_active, cg.norm_sq / curvature, 0)
    r = cg.r - alpha * Ap
    norm_sq = trees.dot(r, r)
    beta = jnp.where(is_active, norm_sq / cg.norm_sq, 0)
    # A direction that ends the run is kept, to show where the fault lies.
    p = trees.select(is_active, r + beta * cg.p, cg.p)
    length_sq = norm_sq + beta**2 * cg.length_sq

    rho = 1 / (1 + alpha * (shifts + cg.beta_over_alpha * (1 - cg.rho)))
    zeta = cg.zeta * rho
    beta_over_alpha = jnp.where(is_active, beta / alpha, 0)
    return _State(r, p, norm_sq, beta_over_alpha, rho, zeta, length_sq, curvatures), alpha, beta


def _iterate(A: VectorMap, b: Vector, plan: Plan) -> tuple[Vector, _State]:
    """The stack [A^(−1/2) b, A⁻¹ b], and the last state.

    Updating every pⱼ in every iteration would read and write one long vector per shift, which can
    cost more than the product with A. But within a block of B = `_BLOCK` iterations, pⱼ and the
    change in xⱼ are linear combinations of B + 1 vectors: pⱼ⁰, which is pⱼ at the block's start,
    and the block's residuals r₁, …, r_B. So `step` updates only the coefficients:

        pⱼ       =  mix[j, 0] pⱼ⁰ + Σᵢ  mix[j, i] rᵢ
        xⱼ − xⱼ⁰ = sums[j, 0] pⱼ⁰ + Σᵢ sums[j, i] rᵢ

    At the end of the block, `block` forms the vectors by matrix products. The xⱼ are never stored:
    their changes are weighted by `table` and added straight to the two results.
    """
    dtype = trees.real_dtype(b)
    _, maxiter = plan.attempts[0]
    shifts, table = _tables(dtype)
    count, norm_sq = len(shifts), trees.dot(b, b)
    tol_sq = plan.rtol**2 * norm_sq

    def step(carry: tuple[_State, jax.Array, jax.Array], item: Any) -> Any:
        cg, mix, sums = carry
        # `unit` is the row of coefficients that stands for this iteration's new residual.
        unit, is_allowed = item
        # A block always runs to its end, also after convergence or `maxiter`.
        is_active = (cg.norm_sq > tol_sq) & is_allowed
        cg, alpha, beta = _cg_step(A, cg, shifts, plan.stops, is_active)
        # xⱼ' = xⱼ + α ρⱼ' pⱼ and pⱼ' = β ρⱼ'² pⱼ + ζⱼ' r', applied to the coefficients.
        sums = sums + (alpha * cg.rho)[:, None] * mix
        mix = (beta * cg.rho**2)[:, None] * mix + cg.zeta[:, None] * unit[None]
        return (cg, mix, sums), cg.r

    def block(last: _Blocks) -> _Blocks:
        identity = np.eye(_BLOCK + 1, dtype=dtype)
        is_allowed = np.arange(_BLOCK, dtype=np.int32) < maxiter - last.iterations
        zeros = trees.conform(jnp.zeros((count, _BLOCK + 1), dtype), norm_sq)
        start = last.cg, zeros + identity[:1], zeros
        (cg, mix, sums), residuals = lax.scan(step, start, (identity[1:], is_allowed))

        results = last.results + last.directions @ (sums[:, :1] * table)
        results += residuals @ stacks.matmul(sums[:, 1:].T, table)
        directions = stacks.weigh(last.directions, mix[:, 0]) + residuals @ mix[:, 1:].T
        return _Blocks(last.iterations + _BLOCK, cg, directions, results)

    def should_continue(last: _Blocks) -> jax.Array:
        can_improve = (last.cg.norm_sq > tol_sq) & ~plan.stops.at(last.cg.curvatures)
        return can_improve & (last.iterations < maxiter)

    ones = jnp.ones_like(norm_sq) * np.ones(count, dtype)
    cg = _State(
        b, b, norm_sq, jnp.zeros_like(norm_sq), ones, ones, norm_sq, Curvatures.before_any(norm_sq)
    )
    start = _Blocks(jnp.int32(0), cg, stacks.repeat(b, count), stacks.repeat(trees.zeros(b), 2))
    end = lax.while_loop(should_continue, block, start)
    return end.results, end.cg
