"""The product with an operator's conjugate transpose."""

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs.program import Program, pruned, trace
from jaxdiag.operators._operator import Operator, mixes_fields

ADVICE = (
    "This method needs its adjoint: pass operators.from_function(fn, like, adjoint=...), or "
    "symmetric=True if that holds. Or use Auto or Hutchinson, which can do without."
)
WRONG_ADJOINT = (
    "`matvec_fn`'s adjoint is wrong: ⟨y, Ax⟩ differs from ⟨Aᴴy, x⟩. JAX derives a wrong one by "
    f"stop_gradient and hand-written solvers, and a promise of symmetry may be false. {ADVICE}"
)


class NoAdjointError(TypeError):
    """The adjoint was not given, and JAX cannot derive it."""


def adjoint_product(operator: Operator) -> Program:
    """A promise may be false and a derivative at zero wrong, so whoever uses this checks it."""
    product = operator.product
    if mixes_fields(operator):
        raise NoAdjointError(
            "`matvec_fn` mixes real and complex leaves in its input and product, so it has no "
            "adjoint that takes complex vectors. Pass a `like` whose leaves are all complex."
        )
    if operator.parts.adjoint is not None:
        return operator.parts.adjoint
    if operator.symmetric:
        return product

    def adjoint(vector: PyTree) -> PyTree:
        # jax.linear_transpose would fail on `scan` and on iterative solvers.
        _, transpose = jax.vjp(product, trees.zeros(operator.like))
        return trees.conj(transpose(trees.conj(vector))[0])

    try:
        derived = pruned(trace(adjoint, product.result_specs))
    except Exception as error:
        raise NoAdjointError(f"`matvec_fn` cannot be transposed by JAX. {ADVICE}") from error
    if derived.code.is_constant and not product.code.is_constant:
        raise NoAdjointError(f"`matvec_fn` stops gradients, so JAX cannot transpose it. {ADVICE}")
    return derived


def adjoint_or_none(operator: Operator) -> Program | None:
    try:
        return adjoint_product(operator)
    except NoAdjointError:
        return None
