"""What the inverse of a positive definite matrix knows: its factor, and the matrix itself."""

from typing import Any

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import multishift_cg
from jaxdiag._solvers.krylov import Plan, jacobi_weights, positive_sizes
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor, Precision, is_entrywise


def parts(
    operator: Operator,
    product: Program,
    like: PyTree,
    precondition: Operator | None,
    projector: Projector | None,
    plan: Plan,
) -> dict[str, Any]:
    """The factor is W^½ (W^½ A W^½)^(−½), for a diagonal preconditioner W or else Jacobi's.

    `product` is that of `operator`, in the solver's dtype. With a `projector` P, `operator` is
    A + cP. Scaling would not commute with P, so W is then I.
    """
    bits = jnp.finfo(trees.real_dtype(product.argument_specs)).bits
    bias = 2 * multishift_cg.rational_approximation(bits).error
    # Without the user's preconditioner, the root might take far more iterations than a solve.
    pays = precondition is None or (projector is None and is_entrywise(precondition.parts))
    if projector:
        # No `Precision` is kept: `posterior` would add the data to it, which drops the constraint.
        root = _projected_root(product, projector, plan)
        return {"factor": Factor.of_root(root, None, like, pays=pays, bias=bias)}

    # A preconditioner that only scales goes into the root. Any other is kept for later solves.
    weights, sizes, general_preconditioner = None, None, None
    diagonal = operator.parts.diagonal
    if precondition is not None and pays:
        ones = trees.ones(precondition.like)
        weights = trace(lambda: positive_sizes(precondition.product(ones)))
    elif diagonal is not None:
        weights = trace(lambda: jacobi_weights(diagonal()))
    if precondition is not None and not pays:
        general_preconditioner = precondition.product
    if weights is not None:
        sizes = trace(lambda: jacobi_weights(weights()))
    root = _scaled_root(product, weights, plan)
    return {
        "factor": Factor.of_root(root, weights, like, pays=pays, bias=bias),
        "precision": Precision(operator.product, sizes, general_preconditioner),
    }


def _scaled_root(product: Program, weights: Program | None, plan: Plan) -> Program:
    (like,) = product.argument_specs

    def pair(noise: PyTree) -> RootPair:
        if weights is None:
            return multishift_cg.root_pair(plan, product, noise)
        # The scales are made out here, so that the solver's loop does not make them again.
        scales = Vector(weights()).map(jnp.sqrt) * Vector(trees.ones(like))

        def scaled(v: PyTree) -> PyTree:
            return (scales * Vector(product((scales * Vector(v)).tree))).tree

        return multishift_cg.root_pair(plan, trace(scaled, like), noise)

    return trace(pair, like)


def _projected_root(product: Program, projector: Projector, plan: Plan) -> Program:
    project = projector.complement

    def pair(noise: PyTree) -> RootPair:
        root, solution, is_valid = multishift_cg.root_pair(plan, product, project(noise))
        return RootPair(project(root), project(solution), is_valid)

    return trace(pair, *product.argument_specs)
