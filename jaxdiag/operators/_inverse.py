"""The inverse of an operator, by JAX's iterative solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.sparse import linalg

from jaxdiag._arrays import checks, sharding, stacks, trees
from jaxdiag._arrays.trees import Matvec, PyTree
from jaxdiag._programs.program import trace
from jaxdiag.operators._adjoint import adjoint_product
from jaxdiag.operators._convert import as_operator
from jaxdiag.operators._operator import Operator, check_one_field

_SOLVERS: dict[str, Callable[..., Any]] = {
    "cg": linalg.cg,
    "gmres": linalg.gmres,
    "bicgstab": linalg.bicgstab,
}
# A solver's own measure of the residual drifts from the true one.
_SLACK = 10
# Rounding may excuse a residual up to this, relative to the right-hand side.
_LARGEST_EXCUSED_RESIDUAL = 1e-2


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
    If you get NaN, pass `psd=True` where that holds. A condition number above about 10⁵ also needs
    `jax_enable_x64`, without which float64 input becomes float32.

    Args:
        A: Anything that `diag_estimate` takes as `matvec_fn`.
        like: What `A` takes, if it is a bare function.
        psd: Promises that $A$ is symmetric and positive definite. `None` asks `A`.
        solver: `"cg"`, `"gmres"` or `"bicgstab"`. The default is `"cg"` if `psd`, else `"gmres"`.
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
    operator = as_operator(A, like, "A")
    check_one_field(operator)
    psd = operator.psd if psd is None else bool(psd)
    solver = ("cg" if psd else "gmres") if solver is None else solver
    if not (isinstance(solver, str) and solver in _SOLVERS):
        raise ValueError(f"`solver` is {solver!r}, which is unknown. Pass one of {(*_SOLVERS,)}.")
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    rtol = (1e-5 if jnp.finfo(dtype).bits == 32 else 1e-10) if rtol is None else rtol
    checks.probability(rtol, "rtol")
    if maxiter is None:
        maxiter = 10 + trees.size(operator.like) * (1 if solver == "gmres" else 10)
    maxiter = checks.count(maxiter, "maxiter")
    helper = None
    if preconditioner is not None:
        helper = as_operator(preconditioner, operator.like, "preconditioner")

    def wide(product: Callable[[PyTree], PyTree]) -> Matvec:
        return lambda v: stacks.in_dtype(product(trees.cast_like(v, operator.like)), dtype)

    def solve_with(product: Any, approximate: Any) -> Callable[[Any, PyTree], PyTree]:
        approximate = wide(approximate) if approximate else None
        return lambda _, b: _checked_solve(wide(product), approximate, b, solver, rtol, maxiter)

    symmetric = psd or operator.symmetric
    forward = solve_with(operator.product, helper and helper.product)
    backward = forward
    if not (symmetric or solver == "cg"):
        backward = solve_with(adjoint_product(operator), helper and adjoint_product(helper))

    def apply(vector: PyTree) -> PyTree:
        solution = jax.lax.custom_linear_solve(
            wide(operator.product),
            stacks.in_dtype(vector, dtype),
            forward,
            lambda _, b: trees.conj(backward(_, trees.conj(b))),
            symmetric=symmetric and not jnp.issubdtype(dtype, jnp.complexfloating),
        )
        return trees.cast_like(solution, operator.like)

    return Operator(trace(apply, operator.like), None, symmetric, psd)


def _checked_solve(
    product: Matvec, helper: Matvec | None, b: PyTree, solver: str, rtol: float, maxiter: int
) -> PyTree:
    # The solvers square their vectors and use absolute thresholds, so all is brought near 1.
    b_gain = trees.unit_gain(b)
    b = trees.multiply(b, b_gain)
    image = product(b)
    gain = trees.unit_gain(image)
    helper_gain = trees.unit_gain(helper(b)) if helper else 1

    def scaled(v: PyTree) -> PyTree:
        return trees.multiply(product(v), gain)

    def approximate(v: PyTree) -> PyTree:
        return trees.multiply(helper(v), helper_gain) if helper else v

    matrix, preconditioner = (sharding.keep_explicit(fn, b) for fn in (scaled, approximate))

    def solve(b: PyTree) -> PyTree:
        if solver == "gmres":
            # Preconditioned on the right, it stops by the true residual.
            y, _ = linalg.gmres(lambda v: matrix(preconditioner(v)), b, tol=rtol, maxiter=maxiter)
            return preconditioner(y)
        options = {"M": preconditioner} if helper else {}
        return _SOLVERS[solver](matrix, b, tol=rtol, maxiter=maxiter, **options)[0]

    # JAX's solvers do not run on explicit axes.
    x = sharding.born_like(solve, b, b)

    length, residual = trees.norm(b), trees.norm(trees.subtract(b, scaled(x)))
    eps = float(jnp.finfo(length.dtype).eps)
    rounding = 100 * eps * trees.norm(trees.multiply(image, gain)) * trees.norm(x)
    is_rounding = (residual * length <= rounding) & (residual <= _LARGEST_EXCUSED_RESIDUAL * length)
    solved = (residual <= _SLACK * rtol * length) | is_rounding
    return trees.nan_unless(solved, trees.divide(trees.multiply(x, gain), b_gain))
