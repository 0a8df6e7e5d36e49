"""Solves Ax = b by CG, or by JAX's GMRES or BiCGSTAB, and verifies every solution.

A solver's own residual may drift from the true one. So b − Ax is computed afterward, and a
solution that fails the check becomes NaN, with a message that gives the likely cause.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse import linalg

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import breakdown, conjugate_gradients
from jaxdiag._solvers.breakdown import X64_ADVICE, Breakdown
from jaxdiag._solvers.conjugate_gradients import Stops, VectorMap
from jaxdiag._tracing import failures
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

_JAX_SOLVERS: dict[str, Callable[..., Any]] = {"gmres": linalg.gmres, "bicgstab": linalg.bicgstab}
# The residual that a solver updates by recurrence drifts from the true one, so the true one may
# exceed `rtol` by this factor.
_SLACK = 10
# A residual that is at the level of rounding error is accepted up to this fraction of ‖b‖.
_LARGEST_ROUNDING_RESIDUAL = 1e-2
_LARGEST_ASYMMETRY = 1e-3

_NOT_FINITE = (
    "The result is NaN because `inverse` was given a vector or an `A` that is not finite. "
    "Look for NaN, infinity or overflow in them."
)
_WRONG_ADJOINT = (
    "The result is NaN because `inverse` needs the adjoint of `A`, and the one that it has is "
    "wrong. Promise symmetry only where it holds, or pass from_function(..., adjoint=...)."
)
_NOT_SYMMETRIC = (
    "The result is NaN because `inverse`'s `A` is not symmetric, as psd=True and solver='cg' "
    "promise. If `A` is one triangle of a symmetric matrix, pass the whole matrix; if not, leave "
    "the promise out."
)
_LAPLACIAN = (
    "The result is NaN because `inverse`'s `A` is singular: to within rounding it maps the "
    "constant vector to zero, as a graph's Laplacian does. It has no inverse. For its "
    'pseudo-inverse, or a sum-to-zero constraint, pass null_space="constant" and add no jitter.'
)


class Plan(NamedTuple):
    # Pairs of a solver's name and its `maxiter`. Each runs only if those before it failed.
    attempts: tuple[tuple[str, int], ...]
    rtol: float
    # Replaces the failure messages, which name `inverse`, for solves on behalf of other functions.
    message: str | None = None
    # The machine epsilon of the product's arithmetic, where that is coarser than the solver's.
    resolution: float = 0.0
    stops: Stops = Stops()


class System(NamedTuple):
    product: Matvec
    preconditioner: Matvec | None = None
    # With D^(−½), the system that is solved and checked is that of D^(−½) A D^(−½).
    scales: Vector | None = None


def scaled_by(scales: Vector, product: Matvec) -> Matvec:
    """The product with diag(scales) A diag(scales)."""
    return lambda v: (scales * Vector(product((scales * Vector(v)).tree))).tree


class Normalized(NamedTuple):
    """The system Ax = b, scaled so that the largest entries of b and Ab are near 1.

    The solvers form squared norms and use absolute thresholds, so they need such a scale.
    """

    A: VectorMap
    b: Vector
    Ab: Vector
    a_scale: jax.Array
    b_scale: jax.Array

    def in_user_units(self, x: Vector) -> Vector:
        """The solution of the original system, from that of the scaled one."""
        return x * self.a_scale / self.b_scale


class Verdict(NamedTuple):
    """What the true residual says of a solution."""

    is_solved: jax.Array
    # Whether the residual is no larger than the rounding error of Ax.
    is_rounding: jax.Array
    residual_norm: jax.Array


def plan(
    solver: Any, psd: bool, rtol: Any, maxiter: Any, size: int, dtype: Any, resolution: float = 0.0
) -> Plan:
    """Checks the user's options, and fills in the defaults."""
    if rtol is None:
        rtol = default_rtol(dtype, resolution)
    checks.probability(rtol, "rtol")
    if solver is not None:
        names = [solver]
    elif psd:
        names = ["cg"]
    else:
        names = ["cg", "gmres"]
    attempts = tuple((name, iteration_limit(name, maxiter, size)) for name in names)
    return Plan(attempts, rtol, None, resolution)


def iteration_limit(solver: str, maxiter: Any, size: int) -> int:
    if maxiter is not None:
        return checks.count(maxiter, "maxiter")
    # GMRES counts restarts, of 20 iterations each.
    per_unknown = 1 if solver == "gmres" else 10
    return min(10 + per_unknown * size, 2**31 - 1)


def default_rtol(dtype: Any, resolution: float) -> float:
    if jnp.finfo(dtype).bits == 32:
        return max(1e-5, resolution / 2)
    return max(1e-10, resolution / 2)


def jacobi_weights(diagonal: PyTree) -> PyTree:
    """The Jacobi preconditioner 1 / |diagonal|, or all ones if any entry of that is not finite."""
    weights = 1 / abs(Vector(jax.lax.stop_gradient(trees.widen(diagonal))))
    return trees.select(trees.all_finite(weights), weights, weights.map(jnp.ones_like)).tree


def linear_solve(plan: Plan, system: System, adjoint: System | None, b: PyTree) -> PyTree:
    """`solve`, differentiated implicitly.

    If `adjoint` is None, the derivatives assume that A is Hermitian. The transposed solve checks
    that assumption, or the adjoint that was given.
    """
    is_real = not trees.is_complex(b)
    return jax.lax.custom_linear_solve(
        lambda v: tied(system.product(v)),
        tied(b),
        lambda _, b: solve(plan, system, b),
        lambda _, b: trees.conj(solve(plan, adjoint or system, trees.conj(b), system.product)),
        symmetric=adjoint is None and is_real,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def hermitian_solve(plan: Plan, product: Program, b: PyTree) -> PyTree:
    """`linear_solve` for a Hermitian A. It traces the transposed solve only for a derivative."""
    return solve(plan, System(product), b)


@hermitian_solve.defjvp
def _hermitian_solve_jvp(plan: Plan, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    return jax.jvp(lambda A, b: linear_solve(plan, System(A), None, b), primals, tangents)


def tied(tree: PyTree) -> PyTree:
    """`tree`, with every leaf made to depend on all others.

    JAX cannot transpose a solve if only some leaves of its right-hand side have a tangent.
    """
    if len(jax.tree.leaves(tree)) < 2:
        return tree
    return (Vector(tree) + trees.total(0 * Vector(tree))).tree


def solve(plan: Plan, system: System, b: PyTree, transposed: Matvec | None = None) -> PyTree:
    """The solution, or NaN if it fails verification.

    If `transposed` is given, also checks that `system.product` is the adjoint of that product.
    """
    product, preconditioner, scales = system
    if scales is None:
        return _solve(plan, system, b, transposed, Vector(trees.ones(b)))
    if preconditioner is not None:
        preconditioner = scaled_by(1 / scales, preconditioner)
    if transposed is not None:
        transposed = scaled_by(scales, transposed)
    unitless = System(scaled_by(scales, product), preconditioner)
    constants = Vector(trees.ones(b)) / scales
    x = _solve(plan, unitless, (scales * Vector(b)).tree, transposed, constants)
    return (scales * Vector(x)).tree


def _solve(
    plan: Plan, system: System, b: PyTree, transposed: Matvec | None, constants: Vector
) -> PyTree:
    """`solve` with no scales. `constants` is the user's constant vector, in the system's units."""
    scaled = normalized(system.product, b)
    M = None
    if system.preconditioner is not None:
        M = _times(trees.unit_scale(system.preconditioner(scaled.b.tree)), system.preconditioner)
    x, verdict, stop = _try_solvers(plan, scaled, M)

    needs_symmetry = [name for name, _ in plan.attempts] == ["cg"]
    holds = explained(plan, scaled, verdict, stop, constants, needs_symmetry=needs_symmetry)
    if transposed is not None:
        A = _times(scaled.a_scale, transposed)
        holds &= failures.checked(_is_adjoint(A, x, scaled.b, verdict), _WRONG_ADJOINT)
    return trees.nan_unless(holds, scaled.in_user_units(x)).tree


def normalized(product: Matvec, vector: PyTree) -> Normalized:
    b_scale = trees.unit_scale(vector)
    b = b_scale * Vector(vector)
    Ab = Vector(product(b.tree))
    a_scale = trees.unit_scale(Ab)
    return Normalized(_times(a_scale, product), b, a_scale * Ab, a_scale, b_scale)


def _times(scale: jax.Array, product: Matvec) -> VectorMap:
    return lambda v: scale * Vector(product(v.tree))


def _try_solvers(
    plan: Plan, system: Normalized, M: VectorMap | None
) -> tuple[Vector, Verdict, Breakdown]:
    """Runs each solver of `plan` if those before it have failed.

    A solver is skipped by giving it a zero right-hand side, for which it takes no step.
    """
    (first, maxiter), *fallbacks = plan.attempts
    should_run: Any = True
    if fallbacks:
        # The first is then CG, which is of no use unless A is Hermitian.
        should_run = _looks_hermitian(system)
    x, stop = _iterate(first, maxiter, plan, system.A, M, system.b * should_run)
    verdict = judge(system, x, plan.rtol)
    for name, maxiter in fallbacks:
        # If rounding error limits the accuracy, another solver would do no better.
        should_run = ~(verdict.is_solved | verdict.is_rounding)
        retried, _ = _iterate(name, maxiter, plan, system.A, M, system.b * should_run)
        x = trees.select(should_run, retried, x)
        verdict = judge(system, x, plan.rtol)
    return x, verdict, stop


def judge(system: Normalized, x: Vector, rtol: float) -> Verdict:
    A, b, Ab = system.A, system.b, system.Ab
    r = b - A(x)
    b_norm, r_norm = _length(b), _length(r)
    # The rounding error of Ax is proportional to its terms Aᵢⱼ xⱼ, which may cancel in the sum.
    # Pseudorandom weights on x prevent the cancellation, and so reveal the size of the terms.
    terms = 4 * _length(A(hashing.test_vector(x).conj() * x))
    eps = trees.eps(b_norm)
    is_rounding = r_norm <= 100 * eps * jnp.fmax(_length(Ab) * _length(x) / b_norm, terms)
    # Bound the largest entry too: in a long vector, one unsolved equation barely moves the norm.
    is_small = (r_norm <= _LARGEST_ROUNDING_RESIDUAL * b_norm) & (trees.largest(r) < 0.25)
    is_solved = (r_norm <= _SLACK * rtol * b_norm) | (is_rounding & is_small)
    return Verdict(is_solved, is_rounding, r_norm)


def _length(v: Vector) -> jax.Array:
    """The 2-norm, which in a normalized system needs no guard against overflow."""
    return jnp.sqrt(trees.dot(v, v))


def explained(
    plan: Plan,
    system: Normalized,
    verdict: Verdict,
    stop: Breakdown,
    constants: Vector,
    *,
    needs_symmetry: bool,
) -> jax.Array:
    """Whether the system is solved, after attaching a message to each possible cause of failure."""
    is_finite = jnp.isfinite(_length(system.Ab))
    # Of the checks that fail, the user is told the first. NaN in the input may come from an earlier
    # solve that failed for a reason of its own, so that check comes last and excuses the others.
    is_excused = verdict.is_solved | ~is_finite
    if plan.resolution:
        failures.checked(is_excused, too_coarse(plan.resolution))
    if plan.message:
        return failures.checked(is_finite & verdict.is_solved, plan.message)
    # The result does not depend on the next three checks, so under `jit` their products with A run
    # only when a failure is being diagnosed.
    if needs_symmetry:
        failures.checked(is_excused | _looks_hermitian(system), _NOT_SYMMETRIC)
    on_constants = trees.largest(system.A(constants / trees.largest(constants)))
    failures.checked(is_excused | (on_constants > 16 * trees.eps(system.Ab)), _LAPLACIAN)
    dtype = trees.real_dtype(system.Ab)
    is_hopeless = ~is_excused & (stop.has_occurred | verdict.is_rounding)
    breakdown.explain(stop._replace(has_occurred=is_hopeless))
    holds = failures.checked(is_excused, _not_converged(plan, dtype))
    return holds & failures.checked(is_finite, _NOT_FINITE)


def _iterate(
    name: str, maxiter: int, plan: Plan, A: VectorMap, M: VectorMap | None, b: Vector
) -> tuple[Vector, Breakdown]:
    """Runs one solver. It takes no step if `b` is zero."""
    if name != "cg":
        x = _by_jax(name, maxiter, plan.rtol, A, M, b)
        return x, Breakdown(jnp.array(False), jnp.array(False), x.tree)
    end = conjugate_gradients.iterate(A, M, b, plan.rtol, maxiter, plan.stops)
    return end.x, breakdown_of(plan, end.curvatures, end.p, end.x)


def breakdown_of(plan: Plan, curvatures: breakdown.Curvatures, p: Vector, x: Vector) -> Breakdown:
    """If CG ran to its end, a nearly flat direction shows in its solution `x` instead of `p`."""
    has_stopped = plan.stops.at(curvatures)
    direction = trees.select(has_stopped, p, x)
    return Breakdown(has_stopped, has_stopped & curvatures.is_negative, direction.tree)


def _by_jax(
    name: str, maxiter: int, rtol: float, A: VectorMap, M: VectorMap | None, b: Vector
) -> Vector:
    A = sharding.keep_explicit(A, b)
    if M is not None:
        M = sharding.keep_explicit(M, b)
    solver = functools.partial(_JAX_SOLVERS[name], tol=rtol, maxiter=maxiter)

    def run(b: Vector) -> Vector:
        if M is None:
            return solver(A, b)[0]
        if name == "gmres":
            # With right preconditioning, GMRES's stopping test sees the true residual.
            return M(solver(lambda v: A(M(v)), b)[0])
        return solver(A, b, M=M)[0]

    # JAX's solvers do not support explicitly sharded mesh axes.
    return sharding.born_like(run, b, b)


def _looks_hermitian(system: Normalized) -> jax.Array:
    """Whether ⟨w, Ab⟩ ≈ ⟨Aw, b⟩ for a fixed test vector w."""
    # `b` may itself be the standard test vector, and with w = b any real A would pass.
    standard = hashing.test_vector(system.b)
    w = 8 * standard * standard - 1
    left, right = w.conj() * system.Ab, system.A(w).conj() * system.b
    return jnp.abs(trees.total(left - right)) <= _LARGEST_ASYMMETRY * trees.norm((left, right))


def _is_adjoint(A: VectorMap, x: Vector, b: Vector, verdict: Verdict) -> jax.Array:
    """Whether ⟨Aw, x⟩ = ⟨w, b⟩, as it is for any w if Aᴴx = b."""
    w = hashing.test_vector(b)
    left, right = A(w).conj() * x, w.conj() * b
    rounding = 64 * trees.eps(b) * trees.norm((left, right))
    return jnp.abs(trees.total(left - right)) <= 4 * verdict.residual_norm + rounding


def too_coarse(resolution: float) -> str:
    return (
        "The result is NaN because a solve did not converge, and the matrix's product has a "
        f"precision of only {resolution:.0e}: it computes in 16-bit floats, or chooses a low "
        "`precision`. Compute it in float32 with precision='highest', or with no precision given."
    )


def _not_converged(plan: Plan, dtype: Any) -> str:
    tried = " or ".join(f"{name} with maxiter={most}" for name, most in plan.attempts)
    precision = f" If float32 is too coarse for `A`, {X64_ADVICE}." if dtype == jnp.float32 else ""
    return (
        f"The result is NaN because `inverse`'s solve did not converge to `rtol` by "
        f"{tried}. `A` may be singular, or not positive definite although psd=True or "
        f"solver='cg' promises that. If it is neither, pass a `preconditioner`, or raise "
        f"`maxiter`.{precision}"
    )
