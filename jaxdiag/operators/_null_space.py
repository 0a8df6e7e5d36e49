"""Reads `inverse`'s `null_space`, and makes a singular operator regular on it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, frames, matrices, stacks, trees
from jaxdiag._arrays.shapes import mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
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
        pattern = operator.pattern
        if pattern is None and matrices.is_stored(A):
            pattern = patterns.read(A)
        links = None if pattern is None else pattern.links
        return null_spaces.on_constants(like, links)
    null_space = frames.to_array(null_space, "null_space")
    if matrices.is_stored(null_space):
        vectors = _from_columns(null_space, like)
    elif isinstance(null_space, list | tuple) and null_space:
        vectors = _from_list(null_space, like)
    else:
        raise _refusal(checks.describe(null_space))
    return null_spaces.on_span(stacks.in_dtype(vectors, trees.common_dtype(like)))


def _from_columns(matrix: Any, like: PyTree) -> stacks.Stack:
    if matrix.ndim != 2 or matrix.shape[0] != trees.size(like) or matrix.shape[1] == 0:
        raise _refusal(f"{checks.describe(matrix)}, for {trees.size(like)} entries")
    matrix = matrices.on_device(matrix)
    if matrices.is_sparse(matrix):
        matrix = matrix.todense()
    return jax.vmap(lambda column: trees.split_like(column, like), 1)(matrix)


def _from_list(vectors: Sequence[PyTree], like: PyTree) -> stacks.Stack:
    for number, vector in enumerate(vectors):
        difference = mismatch(like, vector)
        if difference is not None:
            raise _refusal(f"a list whose vector {number} has {difference}")
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *vectors)


def regularized(operator: Operator, projector: Projector, like: PyTree, rtol: float) -> Operator:
    """A + cP. It raises, or gives NaN under `jit`, unless A annihilates the range of P."""
    product = in_solver_dtype(operator.product, like)
    examined = trace(lambda: null_spaces.examine(product, projector, like))
    shift, defect = compiling.call_now(Program.__call__, examined)
    tolerance = max(_ROUNDING_UNITS * trees.eps(defect), rtol)
    with jax.ensure_compile_time_eval():
        holds = failures.checked(~(defect > tolerance), _NOT_NULL, raises=True)
    shift = trees.nan_unless(holds, shift)

    parts = operator.parts

    def shifted(program: Program) -> Program:
        return trace(lambda v: (Vector(program(v)) + shift * Vector(projector.apply(v))).tree, like)

    adjoint, diagonal = None, None
    if parts.adjoint is not None:
        adjoint = shifted(in_solver_dtype(parts.adjoint, like))
    if parts.diagonal is not None:
        stored = parts.diagonal
        diagonal = trace(lambda: (Vector(stored()) + shift * Vector(projector.diagonal)).tree)
    return Operator.of(
        shifted(product),
        adjoint=adjoint,
        diagonal=diagonal,
        symmetric=parts.symmetric,
        psd=parts.psd,
        pattern=parts.pattern,
    )


def _refusal(description: str) -> ValueError:
    return ValueError(
        f"`null_space` is {description}. Pass a matrix with one column for each null vector, "
        'a list of vectors shaped like the input, or "constant".'
    )
