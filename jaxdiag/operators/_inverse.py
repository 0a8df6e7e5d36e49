"""The inverse of an operator, by JAX's iterative solvers."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._solvers import krylov, multishift_cg
from jaxdiag._solvers.krylov import Plan, System
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing import compiling, failures, precision
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators import _jacobi, _null_space
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._operator import Operator, as_operator
from jaxdiag.operators._parts import Factor, Precision, check_one_field, is_entrywise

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
    like, operator = operator.like, _stored_if_small(operator)
    wide_like = jax.tree.map(lambda spec: trees.spec(spec, dtype), like)
    precondition = None
    if isinstance(preconditioner, str):
        if preconditioner != "jacobi":
            raise ValueError(
                f"`preconditioner` is {preconditioner!r}, which is unknown. Pass 'jacobi', a "
                "function, a matrix or an operator."
            )
        precondition = _jacobi.jacobi(operator, symmetric or solver == "cg")
    elif preconditioner is not None:
        precondition = as_operator(preconditioner, operator.like, "preconditioner", study=True)
    projector = None
    if null_space is not None:
        projector = _null_space.read(null_space, A, operator, wide_like)
        operator = _null_space.regularized(operator, projector, wide_like, plan.rtol)
        plan = plan._replace(message=_null_space.STILL_SINGULAR)
    project = projector.complement if projector else lambda vector: vector
    diagonal = operator.parts.diagonal
    # With no choice made by the user, a stored matrix is scaled by its diagonal.
    jacobi = diagonal if symmetric and solver is maxiter is precondition is None else None

    def wide(product: Program) -> Matvec:
        precise = precision.for_solver(product)
        return lambda v: stacks.in_dtype(
            precise(trees.cast_like(v, *precise.argument_specs)), dtype
        )

    def trace_with(adjoint: Program | None) -> Program:
        def apply(vector: PyTree) -> PyTree:
            forward = System(wide(operator.product), precondition and wide(precondition.product))
            if jacobi:
                weights = krylov.jacobi_weights(jacobi())
                forward = forward._replace(
                    preconditioner=functools.partial(trees.conj_multiply, weights)
                )
            backward = None
            if adjoint:
                backward = System(
                    wide(adjoint),
                    precondition
                    and wide(adjoint_or_none(precondition.parts) or precondition.product),
                )
            b = project(stacks.in_dtype(vector, dtype))
            return trees.cast_like(project(krylov.linear_solve(plan, forward, backward, b)), like)

        return trace(apply, like)

    if not symmetric and (adjoint := adjoint_or_none(operator.parts)):
        # JAX cannot transpose every product that it can differentiate.
        with contextlib.suppress(NotImplementedError, AssertionError, ValueError, TypeError):
            return Operator.of(trace_with(adjoint), pattern=operator.pattern)
    factor = inverted = None
    root_plan = krylov.plan("cg", True, *options)._replace(message=plan.message)
    if psd and projector:
        # No `Precision` is kept: `posterior` would add the data to it, which drops the constraint.
        root = _projected_root(trace(wide(operator.product), wide_like), projector, root_plan)
        factor = Factor.of_root(root, None, like, pays=precondition is None, bias=_root_bias(dtype))
    elif psd:
        factor = _factor(wide(operator.product), operator, precondition, root_plan, dtype)
        weights = factor.weights
        sizes = weights and trace(lambda: krylov.jacobi_weights(weights()))
        kept = precondition.product if precondition and not factor.pays else None
        inverted = Precision(operator.product, sizes, kept)
    return Operator.of(
        trace_with(None),
        symmetric=symmetric,
        psd=psd,
        pattern=operator.pattern,
        factor=factor,
        precision=inverted,
    )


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


def _factor(
    product: Matvec, operator: Operator, precondition: Operator | None, plan: Plan, dtype: Any
) -> Factor:
    """W^½ (W^½ A W^½)^(−½), where the weights W are a diagonal preconditioner or Jacobi's."""
    like = jax.tree.map(lambda spec: trees.spec(spec, dtype), operator.like)
    weights, diagonal = None, operator.parts.diagonal
    is_diagonal = precondition is not None and is_entrywise(precondition.parts)
    if precondition and is_diagonal:
        ones = trees.ones(precondition.like)
        weights = trace(
            lambda: krylov.jacobi_weights(krylov.jacobi_weights(precondition.product(ones)))
        )
    elif diagonal:
        weights = trace(lambda: krylov.jacobi_weights(diagonal()))

    def scaled(vector: PyTree) -> PyTree:
        return trees.conj_multiply(jax.tree.map(jnp.sqrt, weights()), vector) if weights else vector

    def pair(noise: PyTree) -> RootPair:
        # The scales are made out here, so that the solver's loop does not make them again.
        scales = scaled(trees.ones(like))

        def between(v: PyTree) -> PyTree:
            return trees.conj_multiply(scales, product(trees.conj_multiply(scales, v)))

        return multishift_cg.root_pair(plan, trace(between if weights else product, like), noise)

    return Factor.of_root(
        trace(pair, like),
        weights,
        operator.like,
        # Without the user's preconditioner, the root might take far more iterations than a solve.
        pays=precondition is None or is_diagonal,
        bias=_root_bias(dtype),
    )


def _projected_root(product: Program, projector: Projector, plan: Plan) -> Program:
    """The root of A⁺, from the `product` of A + cP. Scaling would not commute with P."""

    def pair(noise: PyTree) -> RootPair:
        root, solution, is_valid = multishift_cg.root_pair(
            plan, product, projector.complement(noise)
        )
        return RootPair(projector.complement(root), projector.complement(solution), is_valid)

    return trace(pair, *product.argument_specs)


def _root_bias(dtype: Any) -> float:
    return 2 * multishift_cg.rational_approximation(jnp.finfo(dtype).bits).error
