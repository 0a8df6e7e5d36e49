"""A function of a symmetric operator, by the Lanczos process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._solvers import matrix_functions
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._algebra import in_solver_dtype
from jaxdiag.operators._operator import Operator, as_operator
from jaxdiag.operators._parts import Factor, check_one_field


def matrix_function(
    f: Callable[[jax.Array], jax.Array],
    A: Any,
    steps: int,
    *,
    like: Any = None,
    psd: bool = False,
    rtol: float = 1e-2,
) -> Operator:
    r"""The operator $v \mapsto f(A)\,v \approx \|v\|\,Q f(Q^* A Q)\,e_1$, for symmetric $A$.

    $Q$ is the Lanczos basis of $v$. Each product takes `steps` products with $A$, and holds as
    many vectors. It can be differentiated once, with respect to what `A` and `f` hold.

    Args:
        f: A real function, applied to each entry of a vector of eigenvalues.
        A: Anything that `diag_estimate` takes as `matvec_fn`. Products are NaN if it is clearly
            not symmetric.
        steps: The number of Lanczos steps.
        like: What `A` takes, if it is a bare function.
        psd: Promises that `f` is not negative on the spectrum. The operator then knows its
            factor $\sqrt f(A)$, which `Auto` and `RowNorms` use.
        rtol: A product is NaN if its estimated relative error is above this: add steps.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> jd.diag_exact(jd.operators.matrix_function(jnp.square, A, 2)).round(3)
        Array([ 5., 10.], dtype=float32)
    """
    operator = as_operator(A, like, "A", study=True)
    check_one_field(operator.parts)
    steps = max(min(checks.count(steps, "steps"), trees.size(operator.like)), 1)
    checks.number(rtol, "rtol", 0, open_low=True)
    dtype = trees.common_dtype((operator.like, operator.product.result_specs))
    scalar = _trace_scalar(f, jax.ShapeDtypeStruct((steps,), jnp.finfo(dtype).dtype))
    wide_like = specs_of(operator.like, dtype)
    product = in_solver_dtype(operator.product, wide_like)

    def apply(vector: PyTree) -> PyTree:
        result = matrix_functions.apply(
            float(rtol), product, scalar, stacks.in_dtype(vector, dtype)
        )
        return trees.cast_like(result, operator.like)

    factor = None
    if psd:
        root = trace(
            lambda noise: matrix_functions.root_pair(float(rtol), product, scalar, noise), wide_like
        )
        factor = Factor.of_root(root, None, operator.like)
    return Operator.of(
        trace(apply, operator.like),
        symmetric=True,
        psd=psd,
        pattern=operator.pattern,
        factor=factor,
    )


def _trace_scalar(f: Any, values: jax.ShapeDtypeStruct) -> Program:
    checks.function(f, "f", "a function first, such as jnp.exp")

    def checked(values: jax.Array) -> jax.Array:
        result = f(values)
        if getattr(result, "shape", None) != values.shape or trees.is_complex(result):
            raise TypeError(
                f"`f` returned {checks.describe(result)} for a vector of eigenvalues. "
                "Pass a real function that acts on each entry, such as jnp.exp."
            )
        return result.astype(values.dtype)

    try:
        return trace(checked, values)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`f` needs its argument's values, so it cannot be compiled. Write it with jax.numpy: "
            "jnp.exp, not np.exp or math.exp."
        ) from error
