"""The inverse of an operator, by JAX's iterative solvers."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs.program import Program, trace
from jaxdiag.operators import _solvers
from jaxdiag.operators._adjoint import adjoint_or_none
from jaxdiag.operators._convert import as_operator
from jaxdiag.operators._operator import Operator, check_one_field


def inverse(
    A: Any,
    *,
    like: Any = None,
    psd: bool | None = None,
    solver: str | None = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
) -> Operator:
    r"""The operator $v \mapsto A^{-1} v$. Each product is an iterative solve.

    Every solution is checked, in derivatives too. It is NaN unless $\|v - Ax\| \le
    10\,\text{rtol}\,\|v\|$, or the residual is both under 1% and at the level of rounding.
    Outside `jit` a warning then says why. A condition number above about 10⁶ needs
    `jax_enable_x64`, without which float64 input becomes float32.

    Args:
        A: Anything that `diag_estimate` takes as `matvec_fn`.
        like: What `A` takes, if it is a bare function.
        psd: Promises that $A$ is symmetric and positive definite. `None` asks `A`.
        solver: `"cg"`, `"gmres"` or `"bicgstab"`. The default is `"cg"` if `psd`. Otherwise it
            tries that where $A$ looks symmetric, and falls back on `"gmres"`.
        preconditioner: An approximation of $A^{-1}$: a function, a matrix or an operator.
        rtol: The relative residual to aim for: by default 1e-5, or 1e-10 in double precision.
        maxiter: The most iterations, by default about $10n$. GMRES counts restarts of 20
            iterations each, and takes about $n$ of them.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 1.0]])
        >>> jd.diag_exact(jd.operators.inverse(A, psd=True)).round(3)
        Array([1., 2.], dtype=float32)

    Reference:
        The solvers are those of `jax.scipy.sparse.linalg`.
    """
    operator = as_operator(A, like, "A", study=True)
    check_one_field(operator)
    psd = operator.psd if psd is None else bool(psd)
    symmetric = psd or operator.symmetric
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    plan = _solvers.plan(solver, psd, rtol, maxiter, trees.size(operator.like), dtype)
    helper = None
    if preconditioner is not None:
        helper = as_operator(preconditioner, operator.like, "preconditioner")
    scales = operator.parts.diagonal if symmetric and solver is maxiter is helper is None else None

    def wide(product: Matvec) -> Matvec:
        return lambda v: stacks.in_dtype(product(trees.cast_like(v, operator.like)), dtype)

    product = wide(operator.product)

    def trace_with(adjoint: Matvec | None) -> Program:
        """Without `adjoint`, derivatives take A for Hermitian, which their solves check."""
        approximate = wide(helper.product) if helper else None
        if helper and adjoint:
            approximate_adjoint = wide(adjoint_or_none(helper) or helper.product)

        def apply(vector: PyTree) -> PyTree:
            scaling = scales and _solvers.jacobi(stacks.in_dtype(scales(), dtype))
            forward = _solvers.System(product, approximate or scaling)
            backward = forward
            if adjoint:
                backward = _solvers.System(wide(adjoint), approximate_adjoint if helper else None)
            solution = jax.lax.custom_linear_solve(
                product,
                stacks.in_dtype(vector, dtype),
                lambda _, b: _solvers.solve(plan, forward, b),
                lambda _, b: trees.conj(_solvers.solve(plan, backward, trees.conj(b), product)),
                symmetric=not adjoint and not jnp.issubdtype(dtype, jnp.complexfloating),
            )
            return trees.cast_like(solution, operator.like)

        return trace(apply, operator.like)

    if not symmetric and (adjoint := adjoint_or_none(operator)):
        # JAX cannot transpose every product that it can differentiate.
        with contextlib.suppress(NotImplementedError, AssertionError, ValueError, TypeError):
            return Operator.of(trace_with(adjoint))
    return Operator.of(trace_with(None), symmetric=symmetric, psd=psd)
