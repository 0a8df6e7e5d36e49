"""The inverse of an operator, by JAX's iterative solvers."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._solvers import krylov
from jaxdiag._solvers.krylov import System
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators import _inverse_root, _jacobi, _null_space
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._algebra import in_solver_dtype
from jaxdiag.operators._operator import Operator, as_operator
from jaxdiag.operators._parts import check_one_field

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
    r"""The operator $v \mapsto A^{-1} v$. Each product is an iterative solve.

    Every solution is checked, in derivatives too. It is NaN unless $\|v - Ax\| \le
    10\,\text{rtol}\,\|v\|$, or the residual is both under 1% and at the level of rounding.
    Outside `jit` a warning then says why. A condition number above about 10⁶ needs
    `jax_enable_x64`, without which float64 input becomes float32. Matrix products inside `A` that
    ask for no precision get the highest.

    Args:
        A: Anything that `diag_estimate` takes as `matvec_fn`.
        like: What `A` takes, if it is a bare function.
        psd: Promises that $A$ is symmetric and positive definite. `None` asks `A`. The inverse
            then knows its factor $A^{-1/2}$, which `Auto` and `RowNorms` use.
        solver: `"cg"`, `"gmres"` or `"bicgstab"`. The default is `"cg"` if `psd`. Otherwise it
            tries that where $A$ looks symmetric, and falls back on `"gmres"`.
        preconditioner: An approximation of $A^{-1}$: a function, a matrix or an operator.
            `"jacobi"` uses $A$'s diagonal, which is read from a stored matrix and otherwise found
            once, as by `diag_sparse`. The factor can use one that scales each entry alone; with
            any other, `Auto` keeps to solves.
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
        The solvers are those of `jax.scipy.sparse.linalg`.
    """
    operator = as_operator(A, like, "A", study=True)
    check_one_field(operator.parts)
    psd = operator.psd if psd is None else bool(psd)
    symmetric = psd or operator.symmetric
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    like, wide_like = operator.like, specs_of(operator.like, dtype)
    resolution = precision.resolution(precision.for_solver(operator.product).code)
    options = rtol, maxiter, trees.size(like), dtype, resolution
    plan = krylov.plan(solver, psd, *options)

    operator = _stored_if_small(operator)
    precondition = _preconditioner(preconditioner, operator, symmetric or solver == "cg")
    projector = None
    if null_space is not None:
        projector = _null_space.read(null_space, A, operator, wide_like)
        operator = _null_space.regularized(operator, projector, wide_like, plan.rtol)
        plan = plan._replace(message=_null_space.STILL_SINGULAR)

    product = in_solver_dtype(operator.product, wide_like)
    solve = _Solve(plan, System(product), like, dtype, projector)
    if precondition is not None:
        M = in_solver_dtype(precondition.product, wide_like)
        solve = solve._replace(system=System(product, M))
    elif symmetric and solver is None and maxiter is None:
        # With no choice made by the user, a stored matrix is scaled by its diagonal.
        solve = solve._replace(diagonal=operator.parts.diagonal)

    if not symmetric:
        solution = _with_adjoint_if_possible(solve, operator, precondition, wide_like)
        return Operator.of(solution, pattern=operator.pattern)
    factor_parts = {}
    if psd:
        cg_plan = krylov.plan("cg", True, *options)._replace(message=plan.message)
        factor_parts = _inverse_root.parts(
            operator, product, like, precondition, projector, cg_plan
        )
    solution = trace(solve.apply, like)
    return Operator.of(solution, symmetric=True, psd=psd, pattern=operator.pattern, **factor_parts)


class _Solve(NamedTuple):
    """The product with an inverse, on vectors of the user's types `like`."""

    plan: krylov.Plan
    system: System
    like: PyTree
    # The one that the solver works in.
    dtype: Any
    # On the null space, for a pseudo-inverse.
    projector: Projector | None
    # A's diagonal, if Jacobi's preconditioner is to be made from it.
    diagonal: Program | None = None
    # Without it, derivatives assume that A is symmetric, and check that.
    adjoint: System | None = None

    def apply(self, vector: PyTree) -> PyTree:
        system = self.system
        if self.diagonal is not None:
            weights = Vector(krylov.jacobi_weights(self.diagonal()))
            system = System(system.product, lambda v: (weights * Vector(v)).tree)
        b = self._off_null_space(stacks.in_dtype(vector, self.dtype))
        x = krylov.linear_solve(self.plan, system, self.adjoint, b)
        return trees.cast_like(self._off_null_space(x), self.like)

    def _off_null_space(self, vector: PyTree) -> PyTree:
        if self.projector is None:
            return vector
        return self.projector.complement(vector)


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
