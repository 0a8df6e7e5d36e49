"""Reads the keywords of `update`: the user's functions, their arguments, and optax's masks."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import failures

Keywords = dict[str, Any]

# Each function that `update` takes, with the position of the parameters among its arguments.
_PARAMS_POSITION = {"value_fn": 0, "obj_fn": 0, "curvature_fn": 1}
# The loss and its gradient at this step, for optax's line searches.
_RESULTS_OF_THE_LOSS = {"value", "grad"}
_OWN_KEYWORDS = {*_PARAMS_POSITION, *_RESULTS_OF_THE_LOSS, "all_params"}


def name_of_loss(keywords: Keywords) -> str:
    """`obj_fn` is what `optax.contrib.sophia` calls `value_fn`."""
    if keywords.get("value_fn") is None:
        return "obj_fn"
    return "value_fn"


def bound_function(keywords: Keywords, name: str) -> Any:
    """The function `keywords[name]`, with the keywords that are meant for it bound, or None."""
    fn = keywords.get(name)
    if fn is None:
        return None
    if not callable(fn):
        raise TypeError(f"`{name}` is not callable. Pass the function itself, not its result.")
    try:
        parameters = list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        parameters = []

    arguments = {}
    for position, parameter in enumerate(parameters):
        is_further = position > _PARAMS_POSITION[name]
        takes_keyword = parameter.kind == parameter.KEYWORD_ONLY or (
            parameter.kind == parameter.POSITIONAL_OR_KEYWORD and is_further
        )
        if takes_keyword and parameter.name in keywords and _is_meant_for(name, parameter):
            arguments[parameter.name] = keywords[parameter.name]

    dropped = sorted(keywords.keys() - arguments.keys() - _OWN_KEYWORDS)
    if dropped and any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        # They are not passed on, since in a chain they may be meant for another transformation.
        failures.warn(
            f"`{name}` is not given {', '.join(f'`{k}`' for k in dropped)}: update passes on only "
            f"the keywords that its signature names. Name them there, or close over them."
        )
    return lambda *args: fn(*args, **arguments)


def _is_meant_for(function: str, parameter: inspect.Parameter) -> bool:
    """Whether the keyword of `update` that has the name of `parameter` is passed on to it."""
    if parameter.name not in _OWN_KEYWORDS:
        return True
    if parameter.default is not parameter.empty:
        # It has a value already, as from `functools.partial`, and shares the name by chance.
        return False
    if function != "curvature_fn" and parameter.name in _RESULTS_OF_THE_LOSS:
        raise TypeError(
            f"`{function}` needs an argument `{parameter.name}`, but update's keyword of that name "
            "is the loss's own result, and is not passed on. Bind the argument with "
            "functools.partial, or rename it."
        )
    return True


def for_line_search(params: PyTree, keywords: Keywords) -> Keywords:
    """The keywords as optax's line searches take them: none of ours, and masked like `params`."""
    translated = {name: keywords[name] for name in keywords.keys() - _OWN_KEYWORDS}
    if "value" in keywords:
        translated["value"] = keywords["value"]
    if "grad" in keywords:
        translated["grad"] = masked_like(params, keywords["grad"])
    loss, whole = keywords[name_of_loss(keywords)], all_params(params, keywords)
    if whole is not None:
        loss = _with_params_mapped(loss, 0, lambda own: fill_masked(own, whole))
    return translated | {"value_fn": loss}


def arrays_only(updates: PyTree, params: PyTree, keywords: Keywords) -> tuple[PyTree, Keywords]:
    """`params` without the leaves that have no gradient, and functions that put those back.

    An Equinox model has functions among its leaves, where its filtered gradient has None.
    """
    if params is None or not has_none(updates):
        return params, keywords

    def drop(grad: Any, leaf: Any) -> Any:
        return None if grad is None else leaf

    def restore(array: Any, leaf: Any) -> Any:
        return leaf if array is None else array

    def restore_all(arrays: PyTree) -> PyTree:
        return jax.tree.map(restore, arrays, params, is_leaf=_is_none)

    keywords = dict(keywords)
    for name, position in _PARAMS_POSITION.items():
        if callable(keywords.get(name)):
            keywords[name] = _with_params_mapped(keywords[name], position, restore_all)
    return jax.tree.map(drop, updates, params, is_leaf=_is_none), keywords


def _with_params_mapped(fn: Any, position: int, convert: Callable[[PyTree], PyTree]) -> Any:
    """`fn`, with `convert` applied to its argument at `position`. It keeps its signature."""

    @functools.wraps(fn)
    def converted(*args: Any, **kwargs: Any) -> Any:
        return fn(*args[:position], convert(args[position]), *args[position + 1 :], **kwargs)

    return converted


def all_params(params: PyTree, keywords: Keywords) -> PyTree | None:
    """The parameters with no leaf masked, or None if some are masked and were not given."""
    for candidate in (params, keywords.get("all_params")):
        if not any(map(is_masked, jax.tree.leaves(candidate, is_leaf=is_masked))):
            return candidate
    return None


def fill_masked(params: PyTree, whole: PyTree) -> PyTree:
    """`params`, with the leaves that optax has masked filled in from `whole`."""

    def fill(leaf: Any, other: Any) -> Any:
        return other if is_masked(leaf) else leaf

    return jax.tree.map(fill, params, whole, is_leaf=is_masked)


def masked_like(params: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with the leaves masked that are masked in `params`."""

    def mask(leaf: Any, other: Any) -> Any:
        return leaf if is_masked(leaf) else other

    return jax.tree.map(mask, params, tree, is_leaf=is_masked)


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def has_none(tree: PyTree) -> bool:
    return any(map(_is_none, jax.tree.leaves(tree, is_leaf=_is_none)))


def _is_none(node: Any) -> bool:
    return node is None
