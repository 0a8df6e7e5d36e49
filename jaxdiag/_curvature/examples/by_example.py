"""What every per-example function does: check its arguments and its model, and compile."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples import batches, models
from jaxdiag._curvature.examples.batches import ModelFn
from jaxdiag._curvature.examples.independence import is_independent
from jaxdiag._curvature.examples.per_example import Batch
from jaxdiag._curvature.examples.shards import Shards
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.xla.partitioning import shard_like

# From a batch and its targets.
Compute = Callable[[Batch, PyTree], PyTree]


class ByExample:
    def __init__(
        self, model_fn: ModelFn, loss: Any, chunk_size: Any, needs_loss: bool = True
    ) -> None:
        checks.function_of_two(model_fn, "model_fn", "model_fn(params, inputs)")
        if needs_loss:
            checks.function_of_two(
                loss, "loss", "loss(outputs, targets), such as jd.losses.squared_error"
            )
        self._model_fn, self._loss, self._chunk_size = model_fn, loss, checks.chunk_size(chunk_size)

    def __call__(self, compute: Compute, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        """For a result that is shaped like the parameters."""

        def diagonal(batch: Batch, targets: PyTree) -> PyTree:
            def checked(outputs: PyTree) -> None:
                checks.loss(self._loss(outputs, targets), "loss")

            trace(checked, batch.output_specs)
            return shard_like(failures.narrow(compute(batch, targets), batch.params), batch.params)

        return self.run(diagonal, params, inputs, targets)

    def run(self, compute: Compute, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        model_fn, inputs = batches.through_dicts(self._model_fn, inputs)
        params, size = differentiable(params), batches.size(inputs, "inputs")
        shards = Shards.of(inputs, params)

        def run() -> tuple[PyTree, jax.Array]:
            arrays, labels = shards.place((jax.tree.map(jnp.asarray, inputs), targets), inputs)
            whole = trace(model_fn, *specs_of((params, arrays)))
            check_outputs(whole.result_specs, size)
            proven = models.unbatch(whole, params, arrays)
            if proven is None:
                program, rows = models.retrace(model_fn, whole), arrays
            else:
                program, rows = proven[0], shards.place(proven[1], inputs)
            batch = Batch(program, params, rows, shards, self._chunk_size)
            if proven is not None or size == 1:
                return compute(batch, labels), jnp.array(True)
            independent = is_independent(model_fn, batch)
            return trees.nan_unless(independent, compute(batch, labels)), independent

        result, independent = compiling.call_closure(run)
        if not trees.is_traced(independent) and not independent:
            raise ValueError(
                "`model_fn` gives an example another result alone than in its batch, as with batch "
                "statistics. Put the model in evaluation mode, or use ggn_diag without "
                "`per_example`, or hessian_diag, which allow that."
            )
        return result


def check_outputs(outputs: PyTree, size: int | None) -> None:
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(outputs)}
    if len(lengths) > 1:
        raise ValueError(
            f"`model_fn` returned {jax.tree.map(checks.describe, outputs)}, of which some belongs "
            "to the whole batch and has no axis of examples. If `loss` only adds that part, as it "
            "does a load-balancing term, leave it out of both: it has no Gauss-Newton curvature. "
            "Otherwise use diag_estimate on operators.ggn, or hessian_diag."
        )
    if lengths == {()}:
        raise ValueError(
            "`model_fn` returned a scalar, which has lost the examples' axis 0. Return each "
            "example's outputs, and give squeeze its axis: squeeze() also drops a batch of one."
        )
    num_rows = batches.size(outputs, "model_fn(params, inputs)")
    are_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(outputs))
    if not are_real or size not in (None, num_rows):
        raise ValueError(
            f"`model_fn` returned {jax.tree.map(checks.describe, outputs)}. Return real "
            "floating-point outputs alone, with the examples of `inputs` along axis 0, which "
            "squeeze() drops from a batch of one."
        )
