"""A model on a batch, as the program of one example and a row of inputs for each."""

import jax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples.batches import ModelFn
from jaxdiag._tracing.evaluation import slots_of
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.reading.dataflow import Dataflow
from jaxdiag._tracing.reading.plans import ExampleFunction, ExamplePlan, View
from jaxdiag._tracing.reading.unbatching import Unbatcher


def unbatch(whole: Program, params: PyTree, inputs: PyTree) -> tuple[Program, PyTree] | None:
    """From `whole`, the model as it was traced. None unless it is proven to keep examples apart."""
    count = stacks.width(inputs)
    if count == 1 or whole.code.touches_state:
        return None
    flow = Dataflow(whole)
    num_leaves = len(jax.tree.leaves(params))
    leaves, batched = flow.arguments[:num_leaves], flow.arguments[num_leaves:]
    if len(slots_of(flow.results)) < len(flow.results):
        return None
    unbatcher = Unbatcher(flow, count, flow.moving(leaves), flow.descendants(leaves))
    plan = unbatcher.plan([View(slot, 0) for slot in flow.results])
    if _has_weights_from_the_batch(flow, plan, batched):
        return None

    arguments = whole.argument_values((params, inputs))
    values = flow.values_for([view.slot for view in (*plan.constants, *plan.weights)], arguments)
    function = ExampleFunction(plan, values)
    weight_slots = [view.slot for view in plan.weights]

    def one_example(params: PyTree, example: PyTree) -> PyTree:
        varied = dict(zip(leaves, jax.tree.leaves(params), strict=True))
        weights = dict(zip(weight_slots, flow.recompute(weight_slots, varied, values), strict=True))
        outputs = function(weights, example)
        return whole.code.result_tree.unflatten(output.squeeze(0) for output in outputs)

    return trace(one_example, specs_of(params), trees.row_specs(function.rows)), function.rows


def _has_weights_from_the_batch(
    flow: Dataflow, plan: ExamplePlan, batched: tuple[int, ...]
) -> bool:
    """Whether the walk ended at a step that mixes the examples, and not at the parameters.

    Every example would then have to repeat that step for the whole batch.
    """
    per_example = [v.slot for step in plan.steps for v in step.outputs if v.axis is not None]
    from_the_batch = flow.descendants([*batched, *per_example])
    return any(view.slot in from_the_batch for view in plan.weights)


def retrace(model_fn: ModelFn, whole: Program) -> Program:
    """The model on a batch of one. That it keeps the examples apart must then be checked."""
    params, inputs = whole.argument_specs

    def one_example(params: PyTree, example: PyTree) -> PyTree:
        outputs = model_fn(params, stacks.repeat(example, 1))
        # A model that ends in `squeeze()` has lost the axis already.
        return jax.tree.map(
            lambda one, many: one.reshape(many.shape[1:]), outputs, whole.result_specs
        )

    try:
        return trace(one_example, params, trees.row_specs(inputs))
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            "`model_fn` mixes the examples or holds an operation that jaxdiag cannot read, and it "
            "does not run on a batch of one example. Make it take any batch size, with all that "
            "belongs to an example in `inputs`; or use ggn_diag or hessian_diag."
        ) from error
