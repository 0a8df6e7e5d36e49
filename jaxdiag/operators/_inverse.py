"""The inverse of an operator, by iterative solves or by a Cholesky factorization."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.fields import find_fields
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._solvers import cholesky, krylov
from jaxdiag._solvers.conjugate_gradients import Stops
from jaxdiag._solvers.krylov import Plan, System
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing
from jaxdiag.operators import _inverse_root, _jacobi, _null_space, _scaling
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._algebra import in_solver_dtype
from jaxdiag.operators._operator import Operator, as_operator
from jaxdiag.operators._parts import Covariance, Factor, Precision, check_one_field, is_entrywise
from jaxdiag.operators._scaling import Scaling

_SOLVERS = ("cg", "gmres", "bicgstab", "cholesky")
# So many products, in one batch, cost no more than one solve. So even a single solve factorizes.
_MOST_FACTORIZED_AT_ONCE = 64
# So many cost about as much as 64 solves. So a method that wants a whole diagonal factorizes.
_MOST_FACTORIZED = 2048
_MOST_STORED_COLUMNS = 256
_LONG_PROGRAM = 64


def inverse(
    A: Any,
    *,
    like: Any = None,
    psd: bool | None = None,
    solver: str | None = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    null_space: Any = None,
) -> Operator:
    r"""The operator $v \mapsto A^{-1} v$, in whatever units $A$ has.

    It solves with $S = D^{-1/2} A D^{-1/2}$. For a positive definite stored matrix or Hessian,
    $D$ is the diagonal. Otherwise a few products equilibrate the rows, if their sizes differ much.
    Every iterative solution is checked, in derivatives too. It is NaN unless the scaled system has
    $\|b - Sx\| \le 10\,\text{rtol}\,\|b\|$, or a residual both under 1% and at the level of
    rounding. Conjugate gradients stop early at a flat direction, and with `psd` at negative
    curvature. Outside `jit` a warning then says why, and names the leaves at fault.

    With `psd`, and no `solver`, `preconditioner`, `maxiter`, `null_space` or sharding, small
    matrices are factorized: up to 64 rows at once, and up to 2,048 when `Auto` or `diag_exact`
    asks for the diagonal. If $S$ has a condition number above about 10⁵, turn on `jax_enable_x64`,
    without which float64 input becomes float32. Matrix products inside `A` that ask for no
    precision get the highest.

    Args:
        A: Anything that `diag_estimate` takes as `matvec_fn`.
        like: What `A` takes, if it is a bare function.
        psd: Promises that $A$ is symmetric and positive definite. `None` asks `A`. The inverse
            then knows its factor $A^{-1/2}$, which `Auto` and `RowNorms` use.
        solver: `"cg"`, `"gmres"` or `"bicgstab"`. The default is `"cg"` if `psd`. Otherwise it
            tries that where $A$ looks symmetric, and falls back on `"gmres"`. `"cholesky"` implies
            `psd`, and stores and factorizes $A$ now, whatever its size.
        preconditioner: An approximation of $A^{-1}$: a function, a matrix or an operator.
            `"jacobi"` uses $A$'s diagonal, which is read from a stored matrix or a Hessian's loss,
            and otherwise found once, as by `diag_sparse`. The factor can use one that scales each
            entry alone; with any other, `Auto` keeps to solves.
        rtol: The relative residual to aim for: by default 1e-5, or 1e-10 in double precision. If
            `A` itself chooses a coarser arithmetic, the default is half of that one's epsilon.
        maxiter: The most iterations, by default about $10n$. GMRES counts restarts of 20
            iterations each, and takes about $n$ of them.
        null_space: Gives the pseudo-inverse $A^+$ of a singular $A$, whose adjoint must have the
            same null space. It is a matrix whose columns span that, a list of vectors shaped like
            the input, or `"constant"`: the constants on each connected component of $A$'s sparsity
            pattern, or on the whole input if no pattern is known. The factor of $A^+$ uses no
            preconditioner, so with one, `Auto` keeps to solves.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 1.0]])
        >>> jd.diag_exact(jd.operators.inverse(A, psd=True)).round(3)
        Array([1., 2.], dtype=float32)

    Reference:
        GMRES and BiCGSTAB are those of `jax.scipy.sparse.linalg`.
    """
    operator = as_operator(A, like, "A", study=True)
    check_one_field(operator.parts)
    _check_solver(solver, psd, preconditioner, null_space)
    if psd is None:
        psd = operator.psd
    psd = bool(psd) or solver == "cholesky"
    plan = _plan(operator, solver, psd, rtol, maxiter)

    is_choice_open = all(x is None for x in (solver, preconditioner, maxiter, null_space))
    may_factorize = psd and is_choice_open and _can_be_stored(operator, plan)
    size = trees.size(operator.like)
    if size > 0 and solver == "cholesky":
        return _factorized(operator, plan)
    if may_factorize and 0 < size <= _MOST_FACTORIZED_AT_ONCE:
        return _factorized(operator, plan)

    is_definite = psd or solver == "cg"
    precondition = _preconditioner(preconditioner, operator, operator.symmetric or is_definite)
    if null_space is not None:
        projector = _null_space.read(null_space, A, operator, _solver_specs(operator))
        return _pseudo_inverse(operator, projector, precondition, plan, psd, is_definite)
    if not psd:
        return _general_inverse(operator, precondition, plan, is_definite)
    return _definite_inverse(
        operator,
        precondition,
        plan,
        prefers_factorization=may_factorize and 0 < size <= _MOST_FACTORIZED,
        has_default_rtol=rtol is None,
    )


def _check_solver(solver: Any, psd: Any, preconditioner: Any, null_space: Any) -> None:
    if not (solver is None or (isinstance(solver, str) and solver in _SOLVERS)):
        raise ValueError(f"`solver` is {solver!r}, which is unknown. Pass one of {_SOLVERS}.")
    if solver != "cholesky":
        return
    if null_space is not None or (psd is not None and not psd):
        raise ValueError(
            "`solver` is 'cholesky', which needs a positive definite `A`, but `null_space` or "
            "psd=False says that it is not. Leave `solver` out."
        )
    if preconditioner is not None:
        raise ValueError(
            "`preconditioner` was given, but solver='cholesky' does not iterate. Leave one out."
        )


def _plan(operator: Operator, solver: str | None, psd: bool, rtol: Any, maxiter: Any) -> Plan:
    if solver == "cholesky":
        # Conjugate gradients find the cause if the factorization fails.
        solver = "cg"
    like = _solver_specs(operator)
    resolution = precision.resolution(precision.for_solver(operator.product).code)
    size, dtype = trees.size(like), trees.common_dtype(like)
    plan = krylov.plan(solver, psd, rtol, maxiter, size, dtype, resolution)
    return plan._replace(stops=Stops(if_flat=True, if_negative=psd))


def _for_root(plan: Plan, size: int) -> Plan:
    """The plan with conjugate gradients, which the root uses whatever the `solver`."""
    name, maxiter = plan.attempts[0]
    if name == "gmres":
        maxiter = max(maxiter, krylov.iteration_limit("cg", None, size))
    return plan._replace(attempts=(("cg", maxiter),))


def _solver_specs(operator: Operator) -> PyTree:
    """The operator's input, in the one dtype that a solver works in."""
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    return specs_of(operator.like, dtype)


def _can_be_stored(operator: Operator, plan: Plan) -> bool:
    # A reference is read at every product, and a failure inside the product must name its cause.
    code = operator.product.code
    if code.touches_state or failures.has_checks(code) or plan.resolution:
        return False
    return not sharding.has_mesh((operator.like, operator))


def _factorized(operator: Operator, plan: Plan) -> Operator:
    like, wide_like = operator.like, _solver_specs(operator)
    product = in_solver_dtype(operator.product, wide_like)
    factorization = compiling.call(cholesky.factorize, product)
    sizes = trace(lambda: _scaling.sizes_of(cholesky.shaped(factorization.diagonal, wide_like)))
    has_failed = not trees.is_traced(factorization.is_valid) and not factorization.is_valid

    def explain_failure() -> None:
        if has_failed:
            look_for_fault(operator.bare(diagonal=sizes))

    def solve(vector: PyTree) -> PyTree:
        explain_failure()
        b = trees.cast_like(vector, wide_like)
        return trees.cast_like(cholesky.solve(factorization, product, b), like)

    def sample(noise: PyTree) -> PyTree:
        explain_failure()
        result = stacks.matmul(factorization.checked_factor(), cholesky.flat(noise))
        return trees.cast_like(cholesky.shaped(result, wide_like), like)

    return Operator.of(
        trace(solve, like),
        psd=True,
        pattern=operator.pattern,
        factor=Factor(trace(sample, wide_like), is_local=True),
        precision=Precision(operator.product, sizes, None),
        covariance=Covariance(
            product, plan, factorization=factorization, prefers_factorization=True
        ),
    )


def to_factorize(operator: Operator) -> Covariance:
    """For a caller that wants only the variances from a factorization, and no operator."""
    check_one_field(operator.parts)
    product = in_solver_dtype(operator.product, _solver_specs(operator))
    return Covariance(product, _plan(operator, "cg", True, None, None), prefers_factorization=True)


def look_for_fault(operator: Operator) -> PyTree:
    """One iterative solve, for its warnings, since a failed factorization does not say why."""
    like = _solver_specs(operator)
    product = jax.lax.stop_gradient(in_solver_dtype(operator.product, like))
    scales = _inverse_root.scales_of(_scaling.of_definite(operator.parts, product).sizes, like)
    b = Vector(hashing.test_vector(like)) / scales
    plan = _plan(operator, "cg", True, None, None)
    return krylov.solve(plan, System(product, None, scales), b.tree)


def _definite_inverse(
    operator: Operator, precondition: Operator | None, plan: Plan, **traits: Any
) -> Operator:
    like, wide_like, parts = operator.like, _solver_specs(operator), operator.parts
    product = in_solver_dtype(_stored_if_small(operator).product, wide_like)

    # A preconditioner that only scales takes the diagonal's place, in the root too.
    M = None
    if precondition is None:
        scaling = _scaling.of_definite(parts, product)
    elif is_entrywise(precondition.parts):
        weights = precondition.product
        sizes = trace(lambda: krylov.jacobi_weights(weights(trees.ones(precondition.like))))
        scaling = Scaling(sizes, _scaling.exact_diagonal(parts))
    else:
        scaling = _scaling.of_definite(parts, product)
        M = in_solver_dtype(precondition.product, wide_like)
    solve = _Solve(plan, System(product, M), like, scaling.sizes)

    # Without the user's preconditioner, the root might take far more iterations than a solve.
    root_plan = _for_root(plan, trees.size(like))
    factor = _inverse_root.of_inverse(product, scaling.sizes, like, root_plan, pays=M is None)
    covariance = None
    if M is None:
        fields = find_fields(parts.loss)
        covariance = Covariance(
            product,
            root_plan,
            scaling.sizes,
            scaling.diagonal,
            is_hessian=parts.is_derivative,
            fields=fields.leaves,
            graph_of_fields=None if fields.graph is None else Pattern.of(fields.graph),
            pattern=operator.pattern,
            **traits,
        )
    return Operator.of(
        trace(solve.apply, like),
        psd=True,
        pattern=operator.pattern,
        factor=factor,
        precision=Precision(operator.product, scaling.sizes, M),
        covariance=covariance,
    )


def _general_inverse(
    operator: Operator, precondition: Operator | None, plan: Plan, is_definite: bool
) -> Operator:
    parts, wide_like = operator.parts, _solver_specs(operator)
    operator = _stored_if_small(operator)
    product = in_solver_dtype(operator.product, wide_like)
    if is_definite:
        sizes, jacobi_diagonal = _scaling.of_definite(parts, product).sizes, None
    else:
        # The diagonal of an indefinite matrix may be tiny in any units, so it only preconditions.
        sizes, jacobi_diagonal = _scaling.by_equilibration(product).sizes, None
        if operator.symmetric and len(plan.attempts) > 1:
            jacobi_diagonal = parts.diagonal
    solve = _Solve(plan, System(product), operator.like, sizes, jacobi_diagonal=jacobi_diagonal)
    return Operator.of(
        _traced(solve, operator, precondition, operator.symmetric),
        symmetric=operator.symmetric,
        pattern=operator.pattern,
    )


def _pseudo_inverse(
    operator: Operator,
    projector: Projector,
    precondition: Operator | None,
    plan: Plan,
    psd: bool,
    is_definite: bool,
) -> Operator:
    """A⁺ is not the pseudo-inverse of the scaled matrix, so the diagonal only preconditions."""
    like, wide_like = operator.like, _solver_specs(operator)
    is_symmetric = psd or operator.symmetric
    diagonal = None
    if precondition is None and (is_definite or (is_symmetric and len(plan.attempts) > 1)):
        diagonal = _scaling.exact_diagonal(operator.parts)
    stored = dataclasses.replace(_stored_if_small(operator).parts, diagonal=diagonal)
    operator = _null_space.regularized(Operator.holding(stored), projector, wide_like, plan.rtol)
    plan = plan._replace(message=_null_space.STILL_SINGULAR)

    product = in_solver_dtype(operator.product, wide_like)
    solve = _Solve(plan, System(product), like, None, projector, operator.parts.diagonal)
    solution = _traced(solve, operator, precondition, is_symmetric)
    # No `Precision` is kept: `posterior` would add the data to it, which drops the constraint.
    factor = None
    if psd:
        root_plan, pays = _for_root(plan, trees.size(like)), precondition is None
        factor = _inverse_root.of_pseudo_inverse(product, projector, like, root_plan, pays=pays)
    return Operator.of(
        solution, symmetric=is_symmetric, psd=psd, pattern=operator.pattern, factor=factor
    )


class _Solve(NamedTuple):
    """The product with an inverse, on vectors of the user's types `like`."""

    plan: Plan
    # In the solver's dtype.
    system: System
    like: PyTree
    # Of no arguments: the sizes that scale the system.
    sizes: Program | None
    # On the null space, for a pseudo-inverse.
    projector: Projector | None = None
    # A's diagonal, if Jacobi's preconditioner is to be made from it.
    jacobi_diagonal: Program | None = None
    # Without it, derivatives assume that A is symmetric, and check that.
    adjoint: System | None = None

    def apply(self, vector: PyTree) -> PyTree:
        system, adjoint = self.system, self.adjoint
        assert isinstance(system.product, Program)
        (wide_like,) = system.product.argument_specs
        if self.jacobi_diagonal is not None:
            weights = Vector(krylov.jacobi_weights(self.jacobi_diagonal()))
            system = system._replace(preconditioner=lambda v: (weights * Vector(v)).tree)
        if self.sizes is not None:
            scales = _inverse_root.scales_of(self.sizes, wide_like)
            system = system._replace(scales=scales)
            if adjoint is not None:
                adjoint = adjoint._replace(scales=scales)
        b = self._off_null_space(trees.cast_like(vector, wide_like))
        x = krylov.linear_solve(self.plan, system, adjoint, b)
        return trees.cast_like(self._off_null_space(x), self.like)

    def _off_null_space(self, vector: PyTree) -> PyTree:
        if self.projector is None:
            return vector
        return self.projector.complement(vector)


def _traced(
    solve: _Solve, operator: Operator, precondition: Operator | None, is_symmetric: bool
) -> Program:
    """`solve` as a program, with the user's preconditioner if there is one."""
    wide_like = _solver_specs(operator)
    if precondition is not None:
        M = in_solver_dtype(precondition.product, wide_like)
        solve = solve._replace(system=System(solve.system.product, M), jacobi_diagonal=None)
    if is_symmetric:
        return trace(solve.apply, solve.like)
    return _with_adjoint_if_possible(solve, operator, precondition, wide_like)


def _with_adjoint_if_possible(
    solve: _Solve, operator: Operator, precondition: Operator | None, wide_like: PyTree
) -> Program:
    """`solve` as a program, whose derivatives use the adjoint of `operator` if it has one."""
    adjoint = adjoint_or_none(operator.parts)
    if adjoint is not None:
        # JAX cannot transpose every product that it can differentiate.
        with contextlib.suppress(NotImplementedError, AssertionError, ValueError, TypeError):
            M = None
            if precondition is not None:
                M = adjoint_or_none(precondition.parts) or precondition.product
                M = in_solver_dtype(M, wide_like)
            backward = System(in_solver_dtype(adjoint, wide_like), M)
            return trace(solve._replace(adjoint=backward).apply, solve.like)
    return trace(solve.apply, solve.like)


def _preconditioner(given: Any, operator: Operator, is_symmetric: bool) -> Operator | None:
    if given is None:
        return None
    if not isinstance(given, str):
        return as_operator(given, operator.like, "preconditioner", study=True)
    if given != "jacobi":
        raise ValueError(
            f"`preconditioner` is {given!r}, which is unknown. Pass 'jacobi', a function, a matrix "
            "or an operator."
        )
    return _jacobi.jacobi(operator, is_symmetric)


def _stored_if_small(operator: Operator) -> Operator:
    """The same operator with its columns stored, if they are few and its program is long.

    A solver and its checks hold a dozen copies of the product, and XLA compiles each apart. One
    solve also takes about as many products as storing the columns does.
    """
    like, code = operator.like, operator.product.code
    if not (0 < trees.size(like) <= _MOST_STORED_COLUMNS and len(code.equations) > _LONG_PROGRAM):
        return operator
    # A reference is read at every product, and a failure inside the product must name its cause.
    is_opaque = code.touches_state or failures.has_checks(code)
    if is_opaque or operator.parts.adjoint or sharding.has_mesh((like, operator)):
        return operator
    columns = trees.widen(compiling.call(_columns, precision.for_solver(operator.product)))

    def product(vector: PyTree) -> PyTree:
        return stacks.combine(
            columns, ravel_pytree(stacks.in_dtype(vector, trees.common_dtype(like)))[0]
        )

    return Operator.of(
        trace(product, like),
        symmetric=operator.symmetric,
        psd=operator.psd,
        pattern=operator.pattern,
        diagonal=operator.parts.diagonal,
    )


def _columns(product: Program) -> stacks.Stack:
    (like,) = product.argument_specs

    def column(index: jax.Array) -> PyTree:
        return product(trees.cast_like(basis_vector(like, index), like))

    return jax.lax.map(column, jnp.arange(trees.size(like), dtype=jnp.int32))
