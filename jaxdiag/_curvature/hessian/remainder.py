"""The terms with no route, as one matrix on the entries that they leave unknown."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import specs_of, wide_specs
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.hessian.entries import PerEntry
from jaxdiag._curvature.hessian.routes.route import Point, Unread
from jaxdiag._curvature.hessian.terms import weighted_terms
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.reading.dataflow import Dataflow


class Remainder(NamedTuple):
    """The matrix whose diagonal is still to be added, on the entries where it is not zero."""

    product: Program
    # From its diagonal to a tree shaped like the parameters.
    embed: Program


def remainder_of(
    flow: Dataflow,
    unread: Sequence[Unread],
    leaves: Values,
    evaluate: Callable[[], Point],
    as_tree: Callable[[Values], PyTree],
) -> Remainder:
    """`evaluate` runs the loss, and `as_tree` fills in the leaves that it is not given."""
    pieces = _joined_by_masks(unread)
    places = _places(masks for _, masks in pieces)

    def restricted(leaves: Values) -> Values:
        return {
            leaf: leaves[leaf] if at is None else leaves[leaf][at] for leaf, at in places.items()
        }

    def embedded(vector: Values) -> Values:
        whole = dict(vector)
        for leaf, at in places.items():
            if at is not None:
                zeros = trees.zeros(trees.spec(leaves[leaf], vector[leaf].dtype))
                whole[leaf] = zeros.at[at].set(vector[leaf])
        return whole

    def product(vector: Values) -> Values:
        point = evaluate()

        def total(change: Values) -> jax.Array:
            change, totals = embedded(change), []
            for terms, masks in pieces:
                # Each piece moves only the entries that its own terms left unknown.
                moved = {x: leaves[x] + jnp.where(mask, change[x], 0) for x, mask in masks.items()}
                totals.append(weighted_terms(flow, terms, point.values, point.cotangents)(moved))
            return trees.total(totals)

        return linearizing.hessian_product(total, trees.zeros(like))(vector)

    like = specs_of(jax.eval_shape(restricted, leaves))
    return Remainder(trace(product, like), trace(lambda d: as_tree(embedded(d)), wide_specs(like)))


def _joined_by_masks(unread: Sequence[Unread]) -> list[tuple[list[int], PerEntry]]:
    """Terms that leave the same entries unknown are differentiated together."""
    pieces: dict[Any, tuple[list[int], PerEntry]] = {}
    for _, terms, masks, _ in unread:
        key = tuple((leaf, masks[leaf].tobytes()) for leaf in sorted(masks))
        pieces.setdefault(key, ([], masks))[0].extend(terms)
    return list(pieces.values())


def _places(all_masks: Any) -> dict[int, Any]:
    """For each leaf: the indices of the entries in any of the masks, or None for all entries."""
    union: PerEntry = {}
    for masks in all_masks:
        for leaf, mask in masks.items():
            union[leaf] = union.get(leaf, False) | mask
    return {leaf: None if np.all(mask) else np.nonzero(mask) for leaf, mask in union.items()}
