"""Reads `inverse`'s `null_space`, and makes a singular operator regular on it."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, frames, matrices, stacks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._solvers import null_spaces
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._sparsity import patterns
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._algebra import in_solver_dtype
from jaxdiag.operators._operator import Operator

STILL_SINGULAR = (
    "The result is NaN because `inverse`'s solve did not converge, so `null_space` probably leaves "
    "`A` singular. Pass the whole null space: a graph has one constant vector for each connected "
    "component, and a second-order random walk also has a linear trend. If it is whole, check "
    "`psd` and that `A` is finite, raise `maxiter`, or use float64."
)
_NOT_NULL = (
    "`null_space` is not in the null space of `A` and of its adjoint: `A` does not map it to zero. "
    'Pass vectors that it does. "constant" suits a matrix whose rows and columns all sum to zero.'
)
_ROUNDING_UNITS = 64


def read(null_space: Any, A: Any, operator: Operator, like: PyTree) -> Projector:
    """`operator` was made from the user's `A`, and `like` is its input in the solver's dtype."""
    if isinstance(null_space, str):
        if null_space != "constant":
            raise _refusal(repr(null_space))
        pattern = operator.pattern or (patterns.read(A) if matrices.is_stored(A) else None)
        return null_spaces.on_constants(like, pattern and pattern.links)
    null_space = frames.to_array(null_space, "null_space")
    if matrices.is_stored(null_space):
        if (
            null_space.ndim != 2
            or null_space.shape[0] != trees.size(like)
            or not null_space.shape[1]
        ):
            raise _refusal(f"{checks.describe(null_space)}, for {trees.size(like)} entries")
        dense: Any = matrices.on_device(null_space)
        if matrices.is_sparse(dense):
            dense = dense.todense()
        vectors = jax.vmap(lambda column: trees.split_like(column, like), 1)(dense)
    elif isinstance(null_space, list | tuple) and null_space:
        for number, vector in enumerate(null_space):
            if (difference := mismatch(like, vector)) is not None:
                raise _refusal(f"a list whose vector {number} has {difference}")
        vectors = jax.tree.map(lambda *leaves: jnp.stack(leaves), *null_space)
    else:
        raise _refusal(checks.describe(null_space))
    return null_spaces.on_span(stacks.in_dtype(vectors, trees.common_dtype(like)))


def regularized(operator: Operator, projector: Projector, like: PyTree, rtol: float) -> Operator:
    """A + cP. It raises, or gives NaN under `jit`, unless A annihilates the range of P."""
    product = in_solver_dtype(operator.product, like)
    examined = trace(lambda: null_spaces.examine(product, projector, like))
    shift, defect = compiling.call_now(Program.__call__, examined)
    tolerance = max(_ROUNDING_UNITS * trees.eps(defect), rtol)
    with jax.ensure_compile_time_eval():
        holds = failures.checked(~(defect > tolerance), _NOT_NULL, raises=True)
    shift = trees.nan_unless(holds, shift)

    def shifted(program: Program) -> Program:
        return trace(
            lambda v: trees.add(program(v), trees.multiply(projector.apply(v), shift)), like
        )

    def diagonal() -> PyTree:
        assert parts.diagonal is not None
        return trees.map_promoted(
            jnp.add, parts.diagonal(), trees.multiply(projector.diagonal, shift)
        )

    parts = operator.parts
    return Operator.of(
        shifted(product),
        adjoint=parts.adjoint and shifted(in_solver_dtype(parts.adjoint, like)),
        diagonal=parts.diagonal and trace(diagonal),
        symmetric=parts.symmetric,
        psd=parts.psd,
        pattern=parts.pattern,
    )


def _refusal(found: str) -> ValueError:
    return ValueError(
        f"`null_space` is {found}. Pass a matrix with one column for each null vector, a list of "
        'vectors shaped like the input, or "constant".'
    )
