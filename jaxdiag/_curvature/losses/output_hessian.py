"""The root of any loss's Hessian in a model's outputs.

A known loss has a closed form. Any other loss's is found from products with that Hessian, and then
checked: in `dense_root.py` if an example has few outputs, and else in `position_root.py`.
"""

import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.losses.dense_root import dense_root
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._curvature.losses.position_root import position_root
from jaxdiag._curvature.losses.roots import Root
from jaxdiag._curvature.losses.validity import MOST_DENSE_OUTPUTS
from jaxdiag._tracing import precision


def root_of(loss: Loss, outputs: PyTree, targets: PyTree, *, convex: bool = True) -> Root:
    """The root for any loss. It is NaN if the loss is, as for a label out of range."""
    value = loss(outputs, targets)
    checks.loss(value, "loss")
    known = recognize(loss, outputs, targets)
    if known is None:
        root = _from_products(loss, outputs, targets, convex)
    else:
        root = known.root(outputs, known.scales(outputs, targets))
    return trees.nan_unless(~jnp.isnan(value), root)


# The root is checked against the loss's Hessian, to more digits than a default product has.
@precision.full_by_default()
def _from_products(loss: Loss, outputs: PyTree, targets: PyTree, convex: bool) -> Root:
    if trees.size(trees.row_specs(outputs)) <= MOST_DENSE_OUTPUTS:
        return dense_root(lambda z: loss(z, targets), outputs, convex=convex)
    return position_root(lambda z: loss(z, targets), outputs, convex=convex)
