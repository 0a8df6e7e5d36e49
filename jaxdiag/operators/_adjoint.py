"""The product with an operator's conjugate transpose."""

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs.program import Program, trace
from jaxdiag.operators._operator import Operator, mixes_fields


class NoAdjointError(TypeError):
    """The adjoint was not given, and JAX cannot derive it."""


def adjoint_product(operator: Operator) -> Program:
    product = operator.product
    if mixes_fields(operator):
        raise NoAdjointError(
            "`matvec_fn` mixes real and complex leaves in its input and product, so it has no "
            "adjoint that takes complex vectors. Pass a `like` whose leaves are all complex."
        )
    if operator.adjoint is not None:
        return operator.adjoint
    if operator.symmetric:
        return product
    try:
        # jax.linear_transpose would fail on `scan` and on iterative solvers.
        _, transpose = jax.vjp(product, trees.zeros(operator.like))

        def adjoint(vector: PyTree) -> PyTree:
            return trees.conj(transpose(trees.conj(vector))[0])

        return trace(adjoint, product.result_specs)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise NoAdjointError(
            "`matvec_fn` cannot be transposed by JAX, and this method needs its adjoint. Pass "
            "operators.from_function(fn, like, adjoint=...), or symmetric=True."
        ) from error
