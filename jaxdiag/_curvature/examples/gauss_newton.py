"""Sums of squared per-example gradients: the Gauss-Newton and Fisher diagonals, and their kin."""

from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.per_example import Batch, ForwardPass, Products
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._curvature.losses.output_hessian import root_of
from jaxdiag._curvature.losses.roots import Root
from jaxdiag._curvature.losses.single_examples import cotangent_alone
from jaxdiag._sampling import probes
from jaxdiag._sampling.exact import basis_vector


def gauss_newton_part(
    batch: Batch, loss: Loss, targets: PyTree, budget: Budget, *, convex: bool = True
) -> PyTree:
    """Σₙ diag(Jₙᵀ Lₙ Lₙᵀ Jₙ), for the root Lₙ of the loss's Hessian in an example's outputs.

    It is exact if the budget has a pass for each of the root's columns.
    """
    known = recognize(loss, batch.output_specs, targets)
    if known is None:
        rows: Any = root_of(loss, batch.outputs, targets, convex=convex)
    else:
        rows = known.scales(batch.output_specs, targets)

    def root_at(outputs: PyTree, row: PyTree) -> Root:
        # A known loss's root comes from the tape's outputs, which saves a pass over the batch.
        return row if known is None else known.root(outputs, row)

    row_specs = trees.row_specs((batch.output_specs, rows))
    like = jax.eval_shape(lambda outputs, row: root_at(outputs, row).probe_like(), *row_specs)
    rank = max(trees.size(like), 1)
    is_exact, passes = rank <= budget.m, min(rank, budget.m)

    def products_of(forward: ForwardPass) -> Products:
        root = root_at(forward.tape.outputs, forward.row)

        def one_pass(number: jax.Array) -> Products:
            if is_exact:
                probe = basis_vector(like, number)
            else:
                stream = probes.stream(budget.key, forward.number * passes + number)
                probe = probes.draw("rademacher", stream, like)
            return forward.products(*((side, {}) for side in root.sides(probe)))

        return forward.loop.sum(one_pass, passes)

    total = batch.sum_products(products_of, rows, passes)
    if is_exact:
        return total
    return (Vector(total) / passes).tree


def squared_gradients(batch: Batch, loss: Loss, targets: PyTree, shares: jax.Array) -> PyTree:
    """Σₙ sharesₙ (∇ℓₙ)², where ℓₙ is `loss` on a batch of one."""

    def products_of(forward: ForwardPass) -> Products:
        labels, share = forward.row
        cotangent = cotangent_alone(loss, forward.tape.outputs, labels)
        return (Vector(forward.products((cotangent, {}))) * share).tree

    return batch.sum_products(products_of, (targets, shares), 1)


def output_variances(batch: Batch, variances: PyTree) -> PyTree:
    """Σⱼ variancesⱼ (∂output/∂θⱼ)², for each output of each example."""
    graph = batch.graph
    like = graph.program.result_specs
    num_outputs = trees.size(like)
    by_slot = dict(zip(graph.weights, jax.tree.leaves(variances), strict=True))

    def one_example(forward: ForwardPass) -> PyTree:
        of_shared = {slot: by_slot[slot] for slot in graph.shared}
        at_layers = {
            slot: layer.on_squares(by_slot[slot], forward.tape.operands[slot])
            for slot, layer in graph.layers.items()
        }

        def one_output(number: jax.Array) -> jax.Array:
            squares = forward.products((basis_vector(like, number), {}))
            return trees.dot((of_shared, at_layers), squares)

        return trees.split_like(forward.loop.map(one_output, num_outputs), like)

    return batch.map(one_example, num_outputs)
