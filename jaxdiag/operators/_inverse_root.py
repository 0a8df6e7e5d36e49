"""The factor of a positive definite matrix's inverse, from multi-shift conjugate gradients."""

import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._solvers import multishift_cg
from jaxdiag._solvers.krylov import Plan, scaled_by
from jaxdiag._solvers.null_spaces import Projector
from jaxdiag._solvers.roots import RootPair
from jaxdiag._tracing.program import Program, trace
from jaxdiag.operators._parts import Factor


def of_inverse(
    product: Program, sizes: Program | None, like: PyTree, plan: Plan, *, pays: bool
) -> Factor:
    """D^(−½) (D^(−½) A D^(−½))^(−½), for the `sizes` D. `product` is in the solver's dtype."""
    weights = None
    if sizes is not None:
        weights = trace(lambda: (1 / Vector(sizes())).tree)
    root = _scaled_root(product, sizes, plan)
    return Factor.of_root(root, weights, like, pays=pays, bias=bias_of(product))


def of_pseudo_inverse(
    product: Program, projector: Projector, like: PyTree, plan: Plan, *, pays: bool
) -> Factor:
    """`product` is that of A + cP, for the `projector` P. Scaling would not commute with P."""
    root = _projected_root(product, projector, plan)
    return Factor.of_root(root, None, like, pays=pays, bias=bias_of(product))


def bias_of(product: Program) -> float:
    """The relative error of the root's square."""
    bits = jnp.finfo(trees.real_dtype(product.argument_specs)).bits
    return 2 * multishift_cg.rational_approximation(bits).error


def scales_of(sizes: Program | None, like: PyTree) -> Vector:
    """D^(−½), in the shapes and the real dtypes of `like`."""
    ones = Vector(trees.ones(like)).real
    if sizes is None:
        return ones
    return ones * trees.cast_like(Vector(sizes()).map(lax.rsqrt), ones)


def _scaled_root(product: Program, sizes: Program | None, plan: Plan) -> Program:
    (like,) = product.argument_specs

    def pair(noise: PyTree) -> RootPair:
        if sizes is None:
            return multishift_cg.root_pair(plan, product, noise)
        # The scales are made out here, so that the solver's loop does not make them again.
        scaled = scaled_by(scales_of(sizes, like), product)
        return multishift_cg.root_pair(plan, trace(scaled, like), noise)

    return trace(pair, like)


def _projected_root(product: Program, projector: Projector, plan: Plan) -> Program:
    project = projector.complement

    def pair(noise: PyTree) -> RootPair:
        root, solution, is_valid = multishift_cg.root_pair(plan, product, project(noise))
        return RootPair(project(root), project(solution), is_valid)

    return trace(pair, *product.argument_specs)
