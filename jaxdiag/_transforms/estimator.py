"""A method with its budget, as the transforms and the optimizers apply it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxdiag._arrays import checks
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.fixed_budget import diag_estimate
from jaxdiag._estimation.run import check_method
from jaxdiag._methods.protocol import Method
from jaxdiag._sampling import probes
from jaxdiag._tracing.xla import memory
from jaxdiag._transforms import replicas
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.operators._derivatives import with_loss
from jaxdiag.operators._operator import Operator


class Estimator(NamedTuple):
    m: int
    method: Method
    chunk_size: int | None

    @classmethod
    def of(cls, m: int, method: Method, chunk_size: int | None = None) -> "Estimator":
        check_method(method)
        return cls(checks.count(m, "m"), method, checks.chunk_size(chunk_size))

    def __call__(self, operator: Operator, key: jax.Array) -> PyTree:
        return diag_estimate(operator, key, self.m, method=self.method, chunk_size=self.chunk_size)

    def of_hessian(
        self,
        hessian: Operator,
        key: jax.Array,
        loss: Callable[[PyTree], jax.Array],
        point: PyTree,
        axis_name: AxisName,
    ) -> PyTree:
        """The same for the Hessian of `loss` at `point`, whose program the method may read."""
        if not self.method.reads_loss:
            return self(hessian, key)
        if axis_name is None:
            return self(with_loss(hessian, loss, point), key)
        # Each replica reads the loss of its own examples, unless that already spans the replicas.
        local = replicas.local_hessian(loss, point, axis_name)
        return self(hessian, key) if local is None else replicas.mean(self(local, key), axis_name)


def key_after(key: jax.Array, grad: PyTree, hessian: Operator) -> jax.Array:
    """`key`, such that a checkpointed model's products start only after its gradient has ended.

    Run side by side, the two would each hold their own checkpoints.
    """
    return (
        memory.key_after(probes.root_key(key), grad) if hessian.product.code.has_checkpoint else key
    )
