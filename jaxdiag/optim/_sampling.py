"""One sample of the curvature, from the keywords that `update` was given."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import differentiable, mismatch
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import NEEDS_VALUES, trace
from jaxdiag._transforms import replicas
from jaxdiag._transforms.estimator import Estimator, key_after
from jaxdiag.operators._operator import Operator

# jaxdiag's keywords for `update`, and those that optax's own transformations take.
_OWN_KEYWORDS = {"value_fn", "obj_fn", "curvature_fn", "all_params", "value", "grad"}


class Curvature:
    """The curvature at one step. The constructor only checks arguments; `sample` computes."""

    def __init__(self, params: PyTree, keywords: dict[str, Any], axis_name: Any) -> None:
        if params is None:
            raise ValueError(
                "`params` is missing, and the curvature depends on it. "
                "Call update(grads, state, params, value_fn=...)."
            )
        self._curvature_fn = _bind_keywords(keywords, "curvature_fn", 2)
        self._value_fn = _bind_keywords(keywords, "value_fn", 1) or _bind_keywords(
            keywords, "obj_fn", 1
        )
        if self._curvature_fn is None and self._value_fn is None:
            raise ValueError(
                "`value_fn` is missing. Call update(grads, state, params, value_fn=lambda p: "
                "loss(p, batch)), or pass curvature_fn=lambda key, p: ... for a diagonal. Some "
                "wrappers, such as optax.lookahead and TrainState.apply_gradients, pass no "
                "keywords on: the docs' page on optimizers shows what to do."
            )
        self._params = params
        self._axis_name = axis_name
        self._all_params = params
        if _has_masked_leaves(params):
            self._all_params = keywords.get("all_params")
            if self._all_params is None or _has_masked_leaves(self._all_params):
                raise ValueError(
                    "`params` has masked leaves, but the loss needs all of them. Under "
                    "optax.masked or multi_transform, also pass all_params=params to update."
                )

    @property
    def is_given(self) -> bool:
        """Whether the caller supplies the diagonal."""
        return self._curvature_fn is not None

    def sample(self, key: jax.Array, estimate: Estimator, grad: PyTree) -> PyTree:
        """An estimate of the diagonal for the leaves that are not masked, in at least float32."""
        if self.is_given:
            return self._call_curvature_fn(key)
        _, hessian = self.value_and_hessian()
        key = key_after(key, grad, hessian)
        return trees.widen(
            estimate.of_hessian(hessian, key, self._loss, self._params, self._axis_name)
        )

    def value_and_hessian(self) -> tuple[jax.Array, Operator]:
        if self._value_fn is None:
            raise ValueError(
                "`value_fn` is missing. This optimizer needs products with the Hessian, for which "
                "`curvature_fn` cannot stand in. Pass value_fn=lambda p: loss(p, batch)."
            )
        try:
            value, _, hessian = replicas.value_grad_and_hessian(
                self._loss, self._params, False, self._axis_name, "value_fn"
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            self._explain(error)
            raise
        if hessian.product.code.is_constant and self._ignores_params():
            raise ValueError(
                "`value_fn` does not use its argument, so it has no curvature. Pass "
                "lambda p: loss(p, batch), with p in place of the current parameters."
            )
        return value, hessian

    def _loss(self, own: PyTree) -> jax.Array:
        return self._value_fn(self._fill_masked(own))

    def _explain(self, error: Exception) -> None:
        """Raises a clearer error than `error`, if its cause can be found."""
        try:
            jax.eval_shape(jax.grad(self._loss), differentiable(self._params))
        except (TypeError, ValueError, NotImplementedError):
            if "NoneType" in str(error) and _has_none(self._params):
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

    def _ignores_params(self) -> bool:
        try:
            return trace(self._value_fn, self._all_params).code.is_constant
        except NEEDS_VALUES:
            # `value_fn` needs its argument's concrete values, as `jax.grad` allows outside `jit`.
            return False

    def _call_curvature_fn(self, key: jax.Array) -> PyTree:
        whole = replicas.localize(self._fill_masked(self._params), self._axis_name)
        diagonal = compiling.call_closure(lambda: self._curvature_fn(key, whole))
        if (difference := mismatch(whole, diagonal)) is not None:
            raise ValueError(
                f"`curvature_fn` returned {difference}. Return a pytree shaped like the parameters."
            )
        own = jax.tree.map(
            lambda leaf, entry: leaf if is_masked(leaf) else entry,
            self._params,
            diagonal,
            is_leaf=is_masked,
        )
        return replicas.mean(trees.widen(own), self._axis_name)

    def _fill_masked(self, own: PyTree) -> PyTree:
        """`own`, with the leaves that optax has masked filled in from `all_params`."""
        return jax.tree.map(
            lambda leaf, other: other if is_masked(leaf) else leaf,
            own,
            self._all_params,
            is_leaf=is_masked,
        )


def arrays_only(
    updates: PyTree, params: PyTree, keywords: dict[str, Any]
) -> tuple[PyTree, dict[str, Any]]:
    """`params` without the leaves that have no gradient, and functions that put those back.

    An Equinox model has functions among its leaves, where its filtered gradient has None.
    """
    if params is None or not _has_none(updates):
        return params, keywords

    def leafwise(fn: Callable[[Any, Any], Any], tree: PyTree) -> PyTree:
        return jax.tree.map(fn, tree, params, is_leaf=_is_none)

    def on_whole(fn: Any, position: int) -> Any:
        @functools.wraps(fn)
        def whole(*args: Any, **kwargs: Any) -> Any:
            filled = leafwise(lambda own, other: other if own is None else own, args[position])
            return fn(*args[:position], filled, *args[position + 1 :], **kwargs)

        return whole

    positions = {"value_fn": 0, "obj_fn": 0, "curvature_fn": 1}
    functions = {
        name: on_whole(keywords[name], position)
        for name, position in positions.items()
        if callable(keywords.get(name))
    }
    return leafwise(lambda g, leaf: None if g is None else leaf, updates), keywords | functions


def _is_none(node: Any) -> bool:
    return node is None


def _has_none(tree: PyTree) -> bool:
    return any(map(_is_none, jax.tree.leaves(tree, is_leaf=_is_none)))


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _has_masked_leaves(tree: PyTree) -> bool:
    return any(map(is_masked, jax.tree.leaves(tree, is_leaf=is_masked)))


def _bind_keywords(keywords: dict[str, Any], name: str, num_positional: int) -> Any:
    """The function `keywords[name]`, with the other keywords that its signature names bound."""
    fn: Callable[..., Any] | None = keywords.get(name)
    if fn is None:
        return None
    if not callable(fn):
        raise TypeError(f"`{name}` is not callable. Pass the function itself, not its result.")
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = [p for p in parameters[num_positional:] if p.kind == p.POSITIONAL_OR_KEYWORD]
    named += [p for p in parameters if p.kind == p.KEYWORD_ONLY]
    extra = {p.name: keywords[p.name] for p in named if p.name in keywords}
    dropped = sorted(keywords.keys() - extra.keys() - _OWN_KEYWORDS)
    if dropped and any(p.kind == p.VAR_KEYWORD for p in parameters):
        # They are not passed on, since in a chain they may be meant for another transformation.
        failures.warn(
            f"`{name}` is not given {', '.join(f'`{k}`' for k in dropped)}: update passes on only "
            f"the keywords that its signature names. Name them there, or close over them."
        )
    return lambda *args: fn(*args, **extra)
