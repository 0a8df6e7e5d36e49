"""The covariance of a Gaussian vector, given noisy linear observations of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdiag._arrays import checks, matrices, trees
from jaxdiag._arrays.shapes import nonnegative_like, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import cholesky_posterior, column_norms, krylov, matrix_functions
from jaxdiag._solvers.breakdown import X64_ADVICE
from jaxdiag._solvers.gaussian import Direct, Model, condition
from jaxdiag._sparsity import correlations
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.precision import resolution
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing
from jaxdiag.operators import _symmetry
from jaxdiag.operators._algebra import in_solver_dtype
from jaxdiag.operators._convert import with_transpose
from jaxdiag.operators._inverse import inverse
from jaxdiag.operators._operator import Operator, as_operator, unwrap
from jaxdiag.operators._parts import Factor, Precision, Solved, check_one_field

_MOST_FACTORIZED = 4096
_LARGEST_CROSS_COVARIANCE = 2**27
_DOUBLE_ITERATIONS = 100
_NOT_SYMMETRIC = (
    "`prior` is not symmetric, so it is no covariance. If it is a factor of one, such as a "
    "Cholesky factor L, pass operators.from_factor(L). If it is a triangle, pass the whole matrix."
)
_NOT_PSD = (
    "The result is NaN because `posterior`'s `prior` is not positive semidefinite. Pass a "
    "covariance; for a precision matrix Q, pass operators.inverse(Q, psd=True)."
)
_NOT_SOLVED = (
    "The result is NaN because `posterior`'s solve did not converge. Check that `prior` is "
    "positive semidefinite, and that it, `observe` and `noise` are finite. Then raise `noise`, "
    f"`maxiter` or `rtol`, or {X64_ADVICE}."
)


def posterior(
    prior: Any,
    observe: Any,
    noise: Any,
    *,
    like: Any = None,
    steps: int = 256,
    root_rtol: float = 0.1,
    rtol: float | None = None,
    maxiter: int | None = None,
) -> Operator:
    r"""The covariance $K - K H^* (H K H^* + N)^{-1} H K$ of $x$, given $Hx + e$.

    With a stored prior and up to 4,096 observations, it takes a Cholesky factorization now, and
    `Auto` returns its variances, with their rounding errors as `stderr`. Otherwise, or if that
    fails, a product takes one solve by conjugate gradients, which is checked as `inverse`'s are. If
    `prior` is `inverse(Q, psd=True)`, that solve is with $Q + H^* N^{-1} H$, and none is nested in
    another. It always knows its factor, so `Auto` and `RowNorms` give no negative variance.

    Args:
        prior: $K$, the positive semidefinite covariance of $x$: anything that `diag_estimate`
            takes as `matvec_fn`. One that is clearly not symmetric is refused, or gives NaN if it
            is traced.
        observe: $H$: a matrix, or a linear function of $x$.
        noise: $N$, the variances of the errors $e$: a scalar, or one for each observation.
        like: The shape of $x$, if `prior` is a bare function.
        steps: If `prior` knows no factor, its root takes this many Lanczos steps for each probe,
            and holds as many vectors.
        root_rtol: That root is NaN if its estimated error is above this share of a posterior
            sample. The default keeps a variance's bias under about 1%.
        rtol: As for `inverse`.
        maxiter: As for `inverse`. For the solve among the observations, the default is ten times
            that in double precision, since a kernel with little noise needs it.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> K = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> variances = jd.diag_exact(jd.operators.posterior(K, lambda x: x[:1], 2.0))
        >>> print(*(f"{variance:.2f}" for variance in variances))
        1.00 1.75

    Reference:
        The factor is Matheron's rule: Wilson et al., "Pathwise conditioning of Gaussian
        processes", 2021.
    """
    covariance = as_operator(prior, like, "prior", study=True)
    check_one_field(covariance.parts)
    steps = max(min(checks.count(steps, "steps"), trees.size(covariance.like)), 1)
    checks.number(root_rtol, "root_rtol", 0, open_low=True)
    forward, backward = with_transpose(unwrap(observe), covariance.like, "observe", "prior")
    is_stored_symmetric = covariance.symmetric and matrices.is_stored(prior)
    if not (is_stored_symmetric or _symmetry.check_entries(prior, "prior", _NOT_SYMMETRIC)):
        # Every route applies `observe`, so a NaN there reaches every result.
        forward = _symmetry.guarded(forward, covariance.parts, _NOT_SYMMETRIC)
    dtype = trees.common_dtype((covariance.like, forward.result_specs))
    states, readings = specs_of((covariance.like, forward.result_specs), dtype)
    may_be_noisy = all(trees.is_traced(x) or np.all(x) for x in jax.tree.leaves(noise))
    model = Model(
        in_solver_dtype(covariance.product, states),
        in_solver_dtype(forward, states),
        in_solver_dtype(backward, readings),
        nonnegative_like(noise, readings, "noise", "observations"),
    )
    precision = covariance.parts.precision
    if precision is not None and may_be_noisy:
        return _by_precisions(model, precision, covariance.pattern, rtol, maxiter)

    coarsest = max(
        resolution(program.code) for program in (model.prior, model.observe, model.adjoint)
    )
    count = trees.size(readings)
    if maxiter is None and jnp.finfo(dtype).bits == 64:
        maxiter = min(_DOUBLE_ITERATIONS * (count + 20), 2**31 - 1)
    plan = krylov.plan("cg", True, rtol, maxiter, count, dtype, coarsest)
    direct, solved = _factorized(model, covariance, prior)
    conditioned = functools.partial(condition, model, plan._replace(message=_NOT_SOLVED), direct)
    return Operator.of(
        trace(lambda v: conditioned(model.prior(v), None), states),
        psd=True,
        pattern=covariance.pattern,
        factor=_matheron(model, conditioned, covariance.parts.factor, steps, float(root_rtol)),
        solved=solved,
    )


def _factorized(
    model: Model, covariance: Operator, prior: Any
) -> tuple[Direct | None, Solved | None]:
    """The solve and the variances by a Cholesky factorization, where that is cheap and succeeds."""
    diagonal, count = covariance.parts.diagonal, trees.size(model.observe.result_specs)
    is_dense = isinstance(prior, jax.Array | np.ndarray)
    fits = is_dense or count * trees.size(covariance.like) <= _LARGEST_CROSS_COVARIANCE
    if not (diagonal and fits and 0 < count <= _MOST_FACTORIZED):
        return None, None
    # The prior's program holds the matrix on the device already.
    dense = None
    if is_dense and len(model.prior.data) == 1:
        (dense,) = model.prior.data
    factorization = compiling.call(cholesky_posterior.factorize, model, diagonal, dense)
    result = trace(lambda: (factorization.variances, factorization.errors))
    is_valid = factorization.is_valid
    if trees.is_traced(is_valid):
        return Direct(factorization.solve, is_valid), Solved(result, trace(lambda: is_valid))
    if is_valid:
        return Direct(factorization.solve, None), Solved(result, None)
    return None, None


def _by_precisions(
    model: Model, precision: Precision, pattern: Any, rtol: Any, maxiter: Any
) -> Operator:
    """The inverse of Q + Hᴴ N⁻¹ H, for the prior's precision Q."""
    (like,) = model.prior.argument_specs
    Q = in_solver_dtype(precision.product, like)

    def product(v: PyTree) -> PyTree:
        weights = Vector(model.variances()).map(jnp.reciprocal)
        from_data = model.adjoint((weights * Vector(model.observe(v))).tree)
        return (Vector(Q(v)) + Vector(from_data)).tree

    precondition: Any
    if precision.precondition is None:
        weights = compiling.call_closure(lambda: _jacobi_weights(model, Q, precision.sizes))
        precondition = functools.partial(trees.times, weights)
    else:
        precondition = in_solver_dtype(precision.precondition, like)
    whole = Operator.of(trace(product, like), psd=True, pattern=pattern)
    return inverse(whole, preconditioner=precondition, rtol=rtol, maxiter=maxiter)


def _jacobi_weights(model: Model, Q: Program, sizes: Program | None) -> PyTree:
    """From a rough diagonal of Q + Hᴴ N⁻¹ H. `sizes` gives about that of Q, if it is known."""
    roots = Vector(model.noise).map(lax.rsqrt)
    lengths = column_norms.column_lengths(
        lambda y: model.adjoint((roots * Vector(y)).tree), model.observe.result_specs, 16
    )
    if sizes is None:
        probe = hashing.test_vector(Q.argument_specs[0])
        typical = trees.dot(probe, Q(probe)) / trees.dot(probe, probe)
        of_prior = typical * Vector(trees.ones(probe))
    else:
        of_prior = Vector(sizes())
    return krylov.jacobi_weights((of_prior + Vector(lengths) ** 2).tree)


def _matheron(
    model: Model,
    conditioned: Callable[[PyTree, PyTree], PyTree],
    prior_factor: Factor | None,
    steps: int,
    rtol: float,
) -> Factor:
    """A sample of the prior, conditioned on a sample of the errors."""
    (states,), readings = model.prior.argument_specs, model.observe.result_specs
    message = (
        f"The result is NaN because the root of `posterior`'s `prior` has not converged to "
        f"root_rtol={rtol:g} in {steps} steps. Raise `steps`, or give the prior a factor, as with "
        "operators.from_factor."
    )

    def sample(white: tuple[PyTree, PyTree]) -> PyTree:
        for_prior, for_errors = white
        errors = (Vector(model.variances()).map(jnp.sqrt) * Vector(for_errors)).tree
        if prior_factor is not None:
            return conditioned(trees.cast_like(prior_factor.product(for_prior), states), errors)
        root, root_error, is_positive = matrix_functions.square_root(steps, model.prior, for_prior)
        result = conditioned(failures.nan_unless(is_positive, root, _NOT_PSD), errors)
        return failures.nan_unless(~(root_error > rtol * trees.norm(result)), result, message)

    pattern = None
    if prior_factor is None or prior_factor.is_local:
        pattern = correlations.find_pattern(model.prior, model.observe)
    if prior_factor is None:
        return Factor(trace(sample, (states, readings)), pattern=pattern)
    product = trace(sample, (prior_factor.product.argument_specs[0], readings))
    return dataclasses.replace(
        prior_factor, product=product, root=None, weights=None, is_local=False, pattern=pattern
    )
