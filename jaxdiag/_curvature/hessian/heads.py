"""Splits one example's loss into a model and a head, whose Hessian can be treated exactly.

The model ends at the last use of a weight that is not a scalar, and takes in the linear steps after
that as long as they leave no more outputs. In a classifier those outputs are the logits.
"""

import collections

from jaxdiag._tracing.evaluation import slots_of
from jaxdiag._tracing.reading.dataflow import Dataflow, is_linear, moving_inputs


def model_outputs(flow: Dataflow, weights: list[int]) -> list[int]:
    """The values through which `weights`, the first of the arguments, reach the head."""
    moving = flow.moving(weights)
    steps = flow.steps_between(weights, flow.results)
    # A weight with several entries, or a value that is only a transform of such weights.
    from_example = flow.descendants(flow.arguments[len(weights) :])
    large = {slot for slot in moving - from_example if flow.size(slot) > 1}
    ends = [s for step in steps if large.intersection(slots_of(step.inputs)) for s in step.outputs]
    in_model = {slot for step in flow.steps_for(ends) for slot in step.outputs}.union(weights)

    head = [step for step in steps if step.outputs[0] not in in_model]
    # How often the head, or the loss itself, reads each value.
    reads = collections.Counter(moving.intersection(slots_of(flow.results)))
    for step in head:
        reads.update(moving_inputs(step, moving))

    for step in head:
        sources = collections.Counter(moving_inputs(step, moving))
        if not (is_linear(step, moving) and in_model.issuperset(sources)):
            continue
        added = sum(flow.size(slot) for slot in step.outputs if reads[slot])
        removed = sum(flow.size(slot) for slot in sources if reads[slot] == sources[slot])
        if added <= removed:
            in_model.update(step.outputs)
            reads.subtract(sources)
    return sorted(slot for slot in in_model if reads[slot] > 0)
