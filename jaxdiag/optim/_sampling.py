"""One sample of the curvature, from the keywords that `update` was given."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import differentiable, mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import compiling
from jaxdiag._tracing.program import NEEDS_VALUES, trace
from jaxdiag._transforms import replicas
from jaxdiag._transforms.estimator import Estimator, key_after
from jaxdiag.operators._operator import Operator
from jaxdiag.optim import _keywords, _real_pairs

_NEEDS_ALL_PARAMS = (
    "`params` has masked leaves, but the loss needs all of them. Under "
    "optax.masked or multi_transform, also pass all_params=params to update."
)


class Curvature:
    """The curvature at one step. The constructor only checks arguments; `sample` computes.

    With `may_be_masked`, a loss gets optax's masked leaves as they are if `all_params` is missing.
    """

    def __init__(
        self,
        params: PyTree,
        keywords: _keywords.Keywords,
        axis_name: Any,
        *,
        may_be_masked: bool = False,
    ) -> None:
        if params is None:
            raise ValueError(
                "`params` is missing, and the curvature depends on it. "
                "Call update(grads, state, params, value_fn=...)."
            )
        self._curvature_fn = _keywords.bound_function(keywords, "curvature_fn")
        self._value_fn = _keywords.bound_function(keywords, _keywords.name_of_loss(keywords))
        if self._curvature_fn is None and self._value_fn is None:
            raise ValueError(
                "`value_fn` is missing. Call update(grads, state, params, value_fn=lambda p: "
                "loss(p, batch)), or pass curvature_fn=lambda key, p: ... for a diagonal. Some "
                "wrappers, such as optax.lookahead and TrainState.apply_gradients, pass no "
                "keywords on: the docs' page on optimizers shows what to do."
            )
        self._params = params
        self._axis_name = axis_name
        self._all_params = _keywords.all_params(params, keywords)
        self._stays_masked = self._all_params is None
        if self._stays_masked:
            if not may_be_masked:
                raise ValueError(_NEEDS_ALL_PARAMS)
            self._all_params = params

    @property
    def is_given(self) -> bool:
        """Whether the caller supplies the diagonal."""
        return self._curvature_fn is not None

    def sample(self, key: jax.Array, estimate: Estimator, grad: PyTree) -> PyTree:
        """An estimate of the diagonal for the leaves that are not masked, in at least float32."""
        if self.is_given:
            return self._call_curvature_fn(key)
        _, hessian = self._linearize(self._loss, self._params)
        key = key_after(key, grad, hessian)
        return trees.widen(
            estimate.of_hessian(hessian, key, self._loss, self._params, self._axis_name)
        )

    def value_and_real_hessian(self) -> tuple[jax.Array, Operator]:
        """The loss, and its Hessian in `_real_pairs.split(params)`."""

        def loss_of_pairs(pairs: PyTree) -> jax.Array:
            return self._loss(_real_pairs.join(pairs, self._params))

        return self._linearize(loss_of_pairs, _real_pairs.split(self._params))

    def _loss(self, params: PyTree) -> jax.Array:
        try:
            return self._value_fn(_keywords.fill_masked(params, self._all_params))
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            if self._stays_masked:
                raise ValueError(_NEEDS_ALL_PARAMS) from error
            raise

    def _linearize(self, loss: Callable[[PyTree], Any], point: PyTree) -> tuple[Any, Operator]:
        if self._value_fn is None:
            raise ValueError(
                "`value_fn` is missing. This optimizer needs products with the Hessian, for which "
                "`curvature_fn` cannot stand in. Pass value_fn=lambda p: loss(p, batch)."
            )
        try:
            value, _, hessian = replicas.value_grad_and_hessian(
                loss, point, False, self._axis_name, "value_fn"
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            _explain(error, loss, point)
            raise
        if hessian.product.code.is_constant and self._ignores_params():
            raise ValueError(
                "`value_fn` does not use its argument, so it has no curvature. Pass "
                "lambda p: loss(p, batch), with p in place of the current parameters."
            )
        return value, hessian

    def _ignores_params(self) -> bool:
        try:
            return trace(self._value_fn, self._all_params).code.is_constant
        except NEEDS_VALUES:
            # `value_fn` needs its argument's concrete values, as `jax.grad` allows outside `jit`.
            return False

    def _call_curvature_fn(self, key: jax.Array) -> PyTree:
        whole = _keywords.fill_masked(self._params, self._all_params)
        whole = replicas.localize(whole, self._axis_name)
        diagonal = compiling.call_closure(lambda: self._curvature_fn(key, whole))
        difference = mismatch(whole, diagonal)
        if difference is not None:
            raise ValueError(
                f"`curvature_fn` returned {difference}. Return a pytree shaped like the parameters."
            )
        diagonal = _keywords.masked_like(self._params, diagonal)
        return replicas.mean(trees.widen(diagonal), self._axis_name)


def _explain(error: Exception, loss: Callable[[PyTree], Any], point: PyTree) -> None:
    """Raises a clearer error than `error`, if its cause can be found."""
    try:
        jax.eval_shape(jax.grad(loss), differentiable(point))
    except (TypeError, ValueError, NotImplementedError):
        if "NoneType" in str(error) and _keywords.has_none(point):
            raise TypeError(
                "`value_fn` failed on a None among the parameters. If they are a filtered "
                "Equinox model, pass the whole model as `params`, or combine it in `value_fn`."
            ) from error
        return
    raise TypeError(
        "`value_fn` has a gradient but no second derivative, which the curvature needs. A "
        "`custom_vjp` rule, a callback or an ODE solver's adjoint may be the cause: make it "
        "differentiable twice, or use a first-order optimizer such as optax.lbfgs."
    ) from error
