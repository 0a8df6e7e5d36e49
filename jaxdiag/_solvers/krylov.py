"""Solves Ax = b by JAX's CG, GMRES or BiCGSTAB, and verifies every solution.

JAX's solvers do not report failure. So the true residual b − Ax is computed afterward, and a
solution that fails the check becomes NaN, with a message that gives the likely cause.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse import linalg

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._tracing import failures
from jaxdiag._tracing.xla import hashing

_SOLVERS: dict[str, Callable[..., Any]] = {
    "cg": linalg.cg,
    "gmres": linalg.gmres,
    "bicgstab": linalg.bicgstab,
}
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
X64_ADVICE = "call jax.config.update('jax_enable_x64', True) and pass float64 input"


class Plan(NamedTuple):
    # Pairs of a solver's name and its `maxiter`. Each runs only if those before it failed.
    attempts: tuple[tuple[str, int], ...]
    rtol: float
    # Replaces the failure messages, which name `inverse`, for solves on behalf of other functions.
    message: str | None = None
    # The machine epsilon of the product's arithmetic, where that is coarser than the solver's.
    resolution: float = 0.0


class System(NamedTuple):
    product: Matvec
    preconditioner: Matvec | None = None


def plan(
    solver: Any, psd: bool, rtol: Any, maxiter: Any, size: int, dtype: Any, resolution: float = 0.0
) -> Plan:
    """Checks the user's options, and fills in the defaults."""
    if not (solver is None or (isinstance(solver, str) and solver in _SOLVERS)):
        raise ValueError(f"`solver` is {solver!r}, which is unknown. Pass one of {(*_SOLVERS,)}.")
    checks.probability(rtol := default_rtol(dtype, resolution) if rtol is None else rtol, "rtol")

    def iteration_limit(name: str) -> int:
        default = min(10 + size * (1 if name == "gmres" else 10), 2**31 - 1)
        return checks.count(default if maxiter is None else maxiter, "maxiter")

    names = (solver,) if solver else ("cg",) if psd else ("cg", "gmres")
    return Plan(tuple((name, iteration_limit(name)) for name in names), rtol, None, resolution)


def default_rtol(dtype: Any, resolution: float) -> float:
    return max(1e-5 if jnp.finfo(dtype).bits == 32 else 1e-10, resolution / 2)


def jacobi_weights(diagonal: PyTree) -> PyTree:
    """The Jacobi preconditioner 1 / |diagonal|, or all ones if any entry of that is not finite."""
    weights = jax.tree.map(lambda d: 1 / jnp.abs(d), jax.lax.stop_gradient(trees.widen(diagonal)))
    return trees.select(trees.all_finite(weights), weights, jax.tree.map(jnp.ones_like, weights))


def linear_solve(plan: Plan, system: System, adjoint: System | None, b: PyTree) -> PyTree:
    """`solve`, differentiated implicitly.

    If `adjoint` is None, the derivatives assume that A is Hermitian. The transposed solve checks
    that assumption, or the adjoint that was given.
    """
    is_real = not trees.is_complex(b)
    return jax.lax.custom_linear_solve(
        system.product,
        b,
        lambda _, b: solve(plan, system, b),
        lambda _, b: trees.conj(solve(plan, adjoint or system, trees.conj(b), system.product)),
        symmetric=adjoint is None and is_real,
    )


def solve(plan: Plan, system: System, b: PyTree, transposed: Matvec | None = None) -> PyTree:
    """The solution, or NaN if it fails verification.

    If `transposed` is given, also checks that `system.product` is the adjoint of that product.
    """
    b, Ab, b_scale, a_scale = normalized(system.product, b)
    product, precondition = scaled(system.product, a_scale), system.preconditioner
    precondition = precondition and scaled(precondition, trees.unit_scale(precondition(b)))

    (first, maxiter), *others = plan.attempts
    # A solver is skipped by giving it a zero right-hand side, for which it takes no step. CG is
    # skipped if A is not Hermitian and another solver follows.
    should_run = _looks_hermitian(product, b, Ab) if others else True
    x = _iterate(first, maxiter, plan.rtol, product, precondition, trees.multiply(b, should_run))
    solved, is_rounding, residual = judge(product, x, b, Ab, plan.rtol)
    for name, maxiter in others:
        # If rounding error limits the accuracy, another solver would do no better.
        should_run = ~(solved | is_rounding)
        other = _iterate(
            name, maxiter, plan.rtol, product, precondition, trees.multiply(b, should_run)
        )
        x = trees.select(should_run, other, x)
        solved, is_rounding, residual = judge(product, x, b, Ab, plan.rtol)

    needs_symmetry = [name for name, _ in plan.attempts] == ["cg"]
    holds = explained(plan, product, b, Ab, solved, is_rounding, needs_symmetry)
    if transposed:
        holds &= failures.checked(
            _is_adjoint(scaled(transposed, a_scale), x, b, residual), _WRONG_ADJOINT
        )
    return trees.nan_unless(holds, trees.divide(trees.multiply(x, a_scale), b_scale))


def normalized(product: Matvec, vector: PyTree) -> tuple[PyTree, PyTree, jax.Array, jax.Array]:
    """b and Ab, scaled to largest entries near 1, and the scale factors of the vector and of A.

    The solvers form squared norms and use absolute thresholds, so they need such a scale.
    """
    b_scale = trees.unit_scale(vector)
    b = trees.multiply(vector, b_scale)
    Ab = product(b)
    a_scale = trees.unit_scale(Ab)
    return b, trees.multiply(Ab, a_scale), b_scale, a_scale


def judge(product: Matvec, x: PyTree, b: PyTree, Ab: PyTree, rtol: float) -> tuple[jax.Array, ...]:
    """Whether `x` is accepted, whether its residual is at rounding level, and the residual's norm.

    `b` and `Ab` must be scaled so that their largest entries are near 1.
    """
    r = trees.subtract(b, product(x))
    b_norm, residual = trees.norm(b), trees.norm(r)
    # The rounding error of Ax is proportional to its terms Aᵢⱼ xⱼ, which may cancel in the sum.
    # Pseudorandom weights on x prevent the cancellation, and so reveal the size of the terms.
    terms = 4 * trees.norm(product(trees.conj_multiply(hashing.test_vector(x), x)))
    eps = trees.eps(b_norm)
    is_rounding = residual <= 100 * eps * jnp.fmax(trees.norm(Ab) * trees.norm(x) / b_norm, terms)
    # Bound the largest entry too: in a long vector, one unsolved equation barely moves the norm.
    is_small = (residual <= _LARGEST_ROUNDING_RESIDUAL * b_norm) & (trees.largest(r) < 0.25)
    return (residual <= _SLACK * rtol * b_norm) | (is_rounding & is_small), is_rounding, residual


def explained(
    plan: Plan,
    product: Matvec,
    b: PyTree,
    Ab: PyTree,
    solved: jax.Array,
    is_rounding: jax.Array,
    needs_symmetry: bool,
) -> jax.Array:
    """`solved`, after attaching a message to each possible cause of failure."""
    if plan.resolution:
        failures.checked(solved | ~trees.all_finite(Ab), too_coarse(plan.resolution))
    if plan.message:
        return failures.checked(trees.all_finite(Ab) & solved, plan.message)
    dtype = trees.real_dtype(Ab)
    # Of the checks that fail, the user is told the first. NaN in the input may come from an earlier
    # solve that failed for a reason of its own, so that check comes last and excuses the others.
    is_finite = trees.all_finite(Ab)
    is_excused = solved | ~is_finite
    # The result does not depend on the next two checks, so under `jit` their products with A run
    # only when a failure is being diagnosed.
    if needs_symmetry:
        failures.checked(is_excused | _looks_hermitian(product, b, Ab), _NOT_SYMMETRIC)
    on_constants = trees.largest(product(trees.ones(b)))
    failures.checked(is_excused | (on_constants > 16 * trees.eps(Ab)), _LAPLACIAN)
    holds = failures.checked(is_excused | ~is_rounding, _too_ill_conditioned(dtype))
    holds &= failures.checked(is_excused, _not_converged(plan, dtype))
    return holds & failures.checked(is_finite, _NOT_FINITE)


def _iterate(
    name: str, maxiter: int, rtol: float, product: Matvec, precondition: Matvec | None, b: PyTree
) -> PyTree:
    """Runs one of JAX's solvers. It takes no step if `b` is zero."""
    matrix = sharding.keep_explicit(product, b)
    M = sharding.keep_explicit(precondition, b) if precondition else lambda v: v

    def run(b: PyTree) -> PyTree:
        if name == "gmres":
            # With right preconditioning, GMRES's stopping test sees the true residual.
            y, _ = linalg.gmres(lambda v: matrix(M(v)), b, tol=rtol, maxiter=maxiter)
            return M(y)
        options = {"M": M} if precondition else {}
        return _SOLVERS[name](matrix, b, tol=rtol, maxiter=maxiter, **options)[0]

    # JAX's solvers do not support explicitly sharded mesh axes.
    return sharding.born_like(run, b, b)


def scaled(product: Matvec, scale: jax.Array) -> Matvec:
    return lambda vector: trees.multiply(product(vector), scale)


def _looks_hermitian(product: Matvec, b: PyTree, Ab: PyTree) -> jax.Array:
    """Whether ⟨w, Ab⟩ ≈ ⟨Aw, b⟩ for a fixed test vector w."""
    # `b` may itself be the standard test vector, and with w = b any real A would pass.
    test_vector = jax.tree.map(lambda w: 8 * w * w - 1, hashing.test_vector(b))
    left = trees.conj_multiply(test_vector, Ab)
    right = trees.conj_multiply(product(test_vector), b)
    gap = jnp.abs(trees.total(trees.subtract(left, right)))
    return gap <= _LARGEST_ASYMMETRY * trees.norm((left, right))


def _is_adjoint(product: Matvec, x: PyTree, b: PyTree, residual: jax.Array) -> jax.Array:
    """Whether ⟨Aw, x⟩ = ⟨w, b⟩, as it is for any w if Aᴴx = b."""
    test_vector = hashing.test_vector(b)
    terms = trees.conj_multiply(product(test_vector), x), trees.conj_multiply(test_vector, b)
    rounding = 64 * trees.eps(residual) * trees.norm(terms)
    return jnp.abs(trees.total(trees.subtract(*terms))) <= 4 * residual + rounding


def too_coarse(resolution: float) -> str:
    return (
        "The result is NaN because a solve did not converge, and the matrix's product has a "
        f"precision of only {resolution:.0e}: it computes in 16-bit floats, or chooses a low "
        "`precision`. Compute it in float32 with precision='highest', or with no precision given."
    )


def _too_ill_conditioned(dtype: Any) -> str:
    fix = f" If it is not singular, {X64_ADVICE}." if dtype == jnp.float32 else ""
    return (
        f"The result is NaN because `inverse`'s `A` is singular, or so nearly singular that no "
        f"solve can converge in {dtype.name}. If you know its null space, pass `null_space`.{fix}"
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
