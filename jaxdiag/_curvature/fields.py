"""Finds the leaves that a loss treats as fields: it takes their differences, or convolves them.

Such a leaf's entries are coupled to their neighbors along its axes, so the colors of a grid suit
it. Its shape alone would not show that. This is a hint: only efficiency may depend on it.
"""

import collections
import math

from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint
from jaxdiag._tracing import primitives
from jaxdiag._tracing.evaluation import slots_of

# After these, neighbors in the leaf are still neighbors.
_KEEP_NEIGHBORS = primitives.ENTRYWISE | {"reshape", "squeeze", "broadcast_in_dim", "pad"}


def find_fields(loss: LossAtPoint | None) -> tuple[int, ...]:
    """The numbers of those leaves."""
    if loss is None:
        return ()
    code = loss.program.code

    def size(slot: int) -> int:
        return math.prod(code.types[slot].shape)

    # For each value that has a leaf's layout, and each slice of most of one: that leaf's number.
    layouts = {slot: leaf for leaf, slot in enumerate(code.argument_slots) if size(slot) > 1}
    windows: dict[int, int] = {}
    starts = collections.defaultdict(set)
    fields: set[int] = set()
    for step in code.steps:
        inputs = list(slots_of(step.inputs))
        sources = [slot for slot in inputs if slot in layouts]
        if step.name == "concatenate":
            # This is how `jnp.roll` shifts.
            fields.update(windows[slot] for slot in inputs if slot in windows)
        if not sources:
            continue
        source, output = sources[0], step.outputs[0]
        leaf = layouts[source]
        if step.name == "conv_general_dilated" and size(source) == max(map(size, inputs)):
            fields.add(leaf)
        elif step.name == "slice" and 2 * size(output) > size(source):
            # Two slices that each hold most of a value overlap. Those that unpack one do not.
            windows[output] = leaf
            starts[source].add(tuple(step.eqn.params["start_indices"]))
            if len(starts[source]) > 1:
                fields.add(leaf)
        elif step.name in _KEEP_NEIGHBORS and size(output) < 2 * size(source):
            layouts[output] = leaf
    return tuple(sorted(fields))
