"""Hashable keys that are equal only for jaxprs that compute the same function."""

import dataclasses
import functools
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxdiag._tracing import jaxprs

# Parameters that only differentiation reads. They hold closures, made anew by every trace.
_DERIVATIVE_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun", "jvp_rule"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "out_trees", "fwd", "bwd", "bwd_accums", "remat_rules"},
    "checkpoint": {"policy"},
}
_DEEPEST_CLOSURE = 8


def of_equation(eqn: jaxprs.Equation, rules: list[Hashable]) -> Hashable:
    """Keys what `eqn` computes. Keys for its custom derivative rules are added to `rules`."""
    kind = jaxprs.name_of(eqn)
    # What an unknown primitive applies is compared whole, since its parameters may not say all.
    parameters = jaxprs.parameters(eqn) if kind else eqn.params
    compared = {}
    for name, value in parameters.items():
        if name in _DERIVATIVE_RULES.get(kind, ()):
            rules.append(_Identity(value))
        elif name == "callback":
            compared[name] = _Callback(value)
        else:
            compared[name] = value
    return eqn.primitive, kind, eqn.ctx, _of_value(compared, rules)


def of_literal(literal: jaxprs.Literal) -> Hashable:
    return literal.aval, np.asarray(literal.val).tobytes()


def _of_value(value: Any, rules: list[Hashable]) -> Any:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value, rules)
    if isinstance(value, jax.stages.Traced):
        return _of_jaxpr(value.jaxpr, rules)
    if isinstance(value, dict):
        return tuple((name, _of_value(item, rules)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, rules) for item in value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, jax.Array):
        return _Identity(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _of_jaxpr(jaxpr: Any, rules: list[Hashable]) -> Hashable:
    body, consts = jaxprs.unpack(jaxpr)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, jaxprs.Literal):
            return of_literal(atom)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in (*body.constvars, *body.invars))
    equations = tuple(
        (of_equation(eqn, rules), *map(name, eqn.invars), *map(name, eqn.outvars))
        for eqn in body.eqns
    )
    return _of_value(consts, rules), inputs, equations, tuple(map(name, body.outvars))


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


class _Callback:
    """Equal to another that runs the same code on the same objects, as a fresh `lambda` does.

    The closures are read at the comparison, since a variable may have been bound anew since.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _act_alike(self.value, other.value, True, 0)


def _act_alike(a: Any, b: Any, is_jaxs: bool, depth: int) -> bool:
    """`is_jaxs` says that JAX made the two, so that nobody will change them."""
    if a is b:
        return True
    if type(a) is not type(b) or depth > _DEEPEST_CLOSURE:
        return False
    if isinstance(a, int | str | types.MethodType | jax.tree_util.PyTreeDef | np.dtype):
        return bool(a == b)
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        is_jaxs = a.__globals__.get("__name__", "").startswith("jax.")
    first, second = _parts(a, is_jaxs), _parts(b, is_jaxs)
    if first is None or second is None or len(first) != len(second):
        return False
    return all(_act_alike(x, y, is_jaxs, depth + 1) for x, y in zip(first, second, strict=True))


def _parts(value: Any, is_jaxs: bool) -> list[Any] | None:
    """All that decides how `value` acts, or None if its identity matters too."""
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:
            return None
        return [*cells, value.__defaults__, *(value.__kwdefaults__ or {}).items()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, tuple) or (is_jaxs and isinstance(value, list)):
        return list(value)
    if is_jaxs and isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
