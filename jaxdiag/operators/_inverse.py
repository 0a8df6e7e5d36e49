"""The inverse of an operator, by JAX's iterative solvers."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._solvers import krylov
from jaxdiag._solvers.krylov import System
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
    coarsest = precision.resolution(precision.for_solver(operator.product).code)
    options = rtol, maxiter, trees.size(operator.like), dtype, coarsest
    plan = krylov.plan(solver, psd, *options)
    like, wide_like = operator.like, specs_of(operator.like, dtype)
    operator = _stored_if_small(operator)
    precondition = _preconditioner(preconditioner, operator, symmetric or solver == "cg")
    projector = None
    if null_space is not None:
        projector = _null_space.read(null_space, A, operator, wide_like)
        operator = _null_space.regularized(operator, projector, wide_like, plan.rtol)
        plan = plan._replace(message=_null_space.STILL_SINGULAR)
    project = projector.complement if projector else lambda vector: vector
    # With no choice made by the user, a stored matrix is scaled by its diagonal.
    is_default = symmetric and solver is maxiter is precondition is None
    jacobi = operator.parts.diagonal if is_default else None

    def wide(program: Program) -> Program:
        return in_solver_dtype(program, wide_like)

    product = wide(operator.product)
    forward = System(product, precondition and wide(precondition.product))

    def trace_solve(backward: System | None) -> Program:
        def solve(vector: PyTree) -> PyTree:
            own = forward
            if jacobi:
                weights = krylov.jacobi_weights(jacobi())
                own = System(product, functools.partial(trees.conj_multiply, weights))
            b = project(stacks.in_dtype(vector, dtype))
            return trees.cast_like(project(krylov.linear_solve(plan, own, backward, b)), like)

        return trace(solve, like)

    if not symmetric and (adjoint := adjoint_or_none(operator.parts)):
        # JAX cannot transpose every product that it can differentiate.
        with contextlib.suppress(NotImplementedError, AssertionError, ValueError, TypeError):
            M = precondition and wide(adjoint_or_none(precondition.parts) or precondition.product)
            return Operator.of(trace_solve(System(wide(adjoint), M)), pattern=operator.pattern)
    known = {}
    if psd:
        root_plan = krylov.plan("cg", True, *options)._replace(message=plan.message)
        known = _inverse_root.parts(operator, product, like, precondition, projector, root_plan)
    return Operator.of(
        trace_solve(None), symmetric=symmetric, psd=psd, pattern=operator.pattern, **known
    )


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
