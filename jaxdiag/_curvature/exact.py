"""The cheapest exact route to the diagonal of a derivative, from reading its program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint, LossHessian
from jaxdiag._curvature.hessian.routes.route import Report, Unread
from jaxdiag._curvature.hessian.sparse.forward import Allowance, SparseCurvature
from jaxdiag._curvature.independent_rows import Rows
from jaxdiag._sampling.exact import basis_vector, exact_diagonal
from jaxdiag._sampling.loop import vmap
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._tracing import linearizing, staging
from jaxdiag._tracing.evaluation import slots_of
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.reading.dataflow import Dataflow

# The sparse route lists a dense product's terms one by one, which takes about as long as so many
# products in a batch.
_PRODUCTS_FOR_A_DENSE_LIST = 64
# With so few parameters and so few bytes touched, all products together take some milliseconds.
# The routes of a small network would take a second longer to compile.
_FEW_PARAMETERS = 64
_LITTLE_TRAFFIC = 2**28


class ExactRoute(NamedTuple):
    # A pass is about the work of one product.
    passes: int
    # What it does, as a phrase for the user.
    description: str
    # The diagonal, in at least float32.
    compute: Callable[[], PyTree]
    # For a loss: how each term is treated, and the route of those that have none of their own.
    reports: Sequence[Report] = ()
    unread: Sequence[Unread] = ()
    remainder: "ExactRoute | None" = None


def by_columns(product: Program, chunk_size: int | None, *, squares: bool = False) -> ExactRoute:
    """With `squares`, the diagonal of F Fᴴ for the products with F."""

    def compute() -> PyTree:
        return exact_diagonal(Sampler.without_probes(product, chunk_size), squares)

    return ExactRoute(trees.size(product.argument_specs), "one product for each entry", compute)


def of_product(product: Program, chunk_size: int | None) -> ExactRoute:
    """For a square matrix, such as a Jacobian."""
    best = by_columns(product, chunk_size)
    rows = Rows.of(product)
    if rows is not None:
        best = ExactRoute(
            rows.num_products(product.argument_specs),
            "one product for each entry of a row, since the rows do not interact",
            lambda: rows.diagonal(product, chunk_size),
        )
    if best.passes > 1:
        sparse = _of_sparse_product(product, best.passes > _PRODUCTS_FOR_A_DENSE_LIST)
        if sparse is not None and sparse.passes < best.passes:
            return sparse
    return best


def _of_sparse_product(product: Program, dense_products: bool) -> ExactRoute | None:
    """The diagonal of A is (A ⊙ I)ᵀ 1, for which the sparse Jacobians of a loss serve too."""
    flow = Dataflow(product, opens_checkpoints=True)
    if product.code.touches_state or not flow.arguments or flow.hides_a_dependence:
        return None
    sparse = SparseCurvature(
        flow, flow.arguments, slots_of(flow.results), Allowance(True, dense_products)
    )
    if sparse.obstacle is not None or sparse.adjoint_slots:
        return None
    for argument, result in zip(flow.arguments, flow.results, strict=True):
        if isinstance(result, int) and result in sparse.jacobians:
            sparse.add_diagonal_entries(argument, result)
    slots = sparse.diagonal.by_source()

    def compute() -> PyTree:
        zeros = product.argument_values(trees.zeros(product.argument_specs))
        arrays = dict(zip(slots, flow.evaluate(list(slots.values()), zeros), strict=True))
        leaves = [arrays.get(slot, zeros[slot]) for slot in flow.arguments]
        like = jax.eval_shape(trees.widen, product.result_specs)
        return trees.cast_like(product.code.result_tree.unflatten(leaves), like)

    return ExactRoute(sparse.passes, "the diagonal of each sparse step in its program", compute)


def of_small_loss(loss: LossAtPoint, chunk_size: int | None) -> ExactRoute | None:
    """One batch of products, for a loss so small that reading it would only add to the wait."""
    size = trees.size(loss.point)
    data_bytes = sum(array.size * array.dtype.itemsize for array in loss.program.data)
    bytes_of_a_pass = data_bytes + staging.working_set(loss.program.code.steps)
    if not 0 < size <= _FEW_PARAMETERS or size * bytes_of_a_pass > _LITTLE_TRAFFIC:
        return None

    def compute() -> PyTree:
        product = linearizing.hessian_product(loss.program, loss.point)

        def one_entry(number: jax.Array) -> PyTree:
            unit = basis_vector(loss.point, number)
            column = product(trees.cast_like(unit, loss.point))
            return jax.tree.map(lambda is_entry, y: jnp.where(is_entry, y, 0), unit, column)

        entries = vmap(one_entry, jnp.arange(size, dtype=jnp.int32), chunk_size)
        return jax.tree.map(lambda stack: stack.sum(0), trees.widen(entries))

    return ExactRoute(size, "one product for each entry, which is sooner compiled", compute)


def of_loss(loss: LossAtPoint, chunk_size: int | None) -> ExactRoute:
    """For a loss's Hessian, term by term."""
    hessian = LossHessian(loss)
    # How many passes a term takes shows when it is traced, which computes nothing.
    read_terms = trace(lambda: hessian.estimate(Budget.unlimited(), chunk_size)[0])
    passes = sum(report.passes for report in hessian.reports)
    remainder, remainder_route = hessian.remainder(), None
    if remainder is not None:
        remainder_route = of_product(remainder.product, chunk_size)
        passes += remainder_route.passes
    if passes > trees.size(loss.point):
        _, product, _ = linearizing.jacobian_of_gradient(loss.program, loss.point, False, "fun")
        return by_columns(product, chunk_size)

    def compute() -> PyTree:
        diagonal = Vector(read_terms())
        if remainder is not None and remainder_route is not None:
            diagonal += Vector(remainder.embed(remainder_route.compute()))
        return diagonal.tree

    description = "a route for each term of the loss"
    unread = hessian.routing.unread
    return ExactRoute(passes, description, compute, hessian.reports, unread, remainder_route)


def of_gram(forward: Program | None, backward: Program, chunk_size: int | None) -> ExactRoute:
    """For JᵀJ, from the products with J, if they can be run, and with Jᵀ.

    It is the Hessian of ‖Jv‖² / 2, a loss that has every structure that J has.
    """
    by_outputs = by_columns(backward, chunk_size, squares=True)
    if forward is None or forward.code.has_references or by_outputs.passes <= 1:
        return by_outputs

    def half_of_squares(v: PyTree) -> jax.Array:
        return trees.total(Vector(trees.widen(forward(v))) ** 2) / 2

    (like,) = forward.argument_specs
    loss = LossAtPoint(trace(half_of_squares, specs_of(like)), trees.zeros(like))
    by_terms = of_loss(loss, chunk_size)
    return by_terms if by_terms.passes < by_outputs.passes else by_outputs
