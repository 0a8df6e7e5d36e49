"""What the transforms do with no `m`: take the exact route, unless it costs far too much."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays import checks
from jaxdiag._arrays.shapes import differentiable, specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature import exact
from jaxdiag._curvature.exact import ExactRoute
from jaxdiag._tracing import compiling, failures, linearizing
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.xla.partitioning import shard_like
from jaxdiag._transforms import replicas
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.operators._derivatives import readable_loss

# A pass over a model that is large enough to need so many takes a tenth of a second or more.
MOST_PASSES = 100_000


def hessian_diagonal(
    loss: Callable[[PyTree], jax.Array], point: PyTree, chunk_size: int | None, axis_name: AxisName
) -> PyTree:
    def checked(point: PyTree) -> jax.Array:
        value = loss(point)
        checks.loss(value, "fun")
        return value

    local = readable_loss(checked, replicas.localize(differentiable(point), axis_name))
    # Each replica reads the loss of its own examples, unless that already spans the replicas.
    if local is not None and not local.program.code.communicates:

        def choose() -> ExactRoute:
            return exact.of_small_loss(local, chunk_size) or exact.of_loss(local, chunk_size)

        return replicas.mean(run(choose, local.point), axis_name)
    _, grad, hessian = replicas.value_grad_and_hessian(loss, point, False, axis_name, "fun")
    return run(lambda: exact.of_product(hessian.product, chunk_size), grad)


def gram_route(forward: Any, point: PyTree, value: PyTree, chunk_size: int | None) -> ExactRoute:
    """`forward` is the linearization at `point` of a function that has `value` there."""
    backward = trace(linearizing.transpose(forward, point), specs_of(value))
    return exact.of_gram(linearizing.trace_forwards(forward, specs_of(point)), backward, chunk_size)


def run(choose: Callable[[], ExactRoute], like: PyTree) -> PyTree:
    """The chosen route's diagonal, compiled, in the dtypes and the sharding of `like`."""

    def diagonal() -> PyTree:
        route = choose()
        if route.passes > MOST_PASSES:
            raise ValueError(
                f"`m` was left out, but the exact diagonal takes {route.passes:,} passes, and the "
                f"limit is {MOST_PASSES:,}. Pass `m` for an estimate, such as m=64 with "
                "method=jd.Auto(). jd.explain says which term costs so much."
            )
        return shard_like(failures.narrow(route.compute(), like), like)

    return compiling.call_closure(diagonal)
