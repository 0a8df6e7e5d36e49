"""Hashable keys that are equal only for jaxprs that compute the same function."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxdiag._programs import jaxprs

# Their derivative rules are closures, made anew by every trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def of_equation(eqn: jaxprs.Equation, rules: list[Hashable]) -> Hashable:
    """Keys what `eqn` computes. Keys for its custom derivative rules are added to `rules`."""
    params = eqn.params
    if eqn.primitive.name in _CUSTOM_DERIVATIVES:
        rules.append(_Identity(eqn))
        params = {"call_jaxpr": params["call_jaxpr"]}
    return eqn.primitive, eqn.ctx, _of_value(params, rules)


def of_literal(literal: jaxprs.Literal) -> Hashable:
    return literal.aval, np.asarray(literal.val).tobytes()


def _of_value(value: Any, rules: list[Hashable]) -> Any:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value, rules)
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
