"""Reads jaxprs. This is the only module that touches `jax.extend`, which differs between versions.

A later jax may bring any primitive, parameter or effect. So every question here has a cautious
answer for what it does not know, and that answer leads to the general route.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import sparse
from jax.extend import core

from jaxdiag._arrays import trees

Equation = core.JaxprEqn
Literal = core.Literal

# Before jax 0.12, a class of its own wraps a jaxpr together with its constants.
_ClosedJaxpr: Any = getattr(core, "ClosedJaxpr", core.Jaxpr)
_HAS_WRAPPER = _ClosedJaxpr is not core.Jaxpr

# The modules that export JAX's own primitives, each as its name with "_p" after it.
_EXPORTERS = jax.lax, jax.lax.linalg, sparse
# JAX's own primitives that no module exports in every version.
_UNEXPORTED = {"stop_gradient", "add_any", "name", "sharding_constraint", "reshard", "pvary"}
# The primitives that hold a function. Their names differ between versions, so we give each one.
_WITH_BODIES = {
    "jit": "jit",
    "closed_call": "closed_call",
    "eval_jaxpr": "closed_call",
    "remat2": "checkpoint",
    "custom_jvp_call": "custom_jvp_call",
    "custom_vjp_call": "custom_vjp_call",
    "custom_vmap_call": "custom_vmap_call",
    "custom_linear_solve": "custom_linear_solve",
}
# Under JAX's upgrade flags, one primitive applies an object whose class says what it does.
_UPGRADED = {
    "RematTraced": "checkpoint",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "CheckpointName": "name",
}
_SCAN_PARAMETERS = {
    *("jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"),
}
_JIT_PARAMETERS = {
    *("jaxpr", "name", "inline", "keep_unused", "donated_invars", "ctx_mesh"),
    *("in_shardings", "out_shardings", "in_layouts", "out_layouts", "compiler_options_kvs"),
}


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | _ClosedJaxpr)


def is_array(aval: Any) -> bool:
    """Whether a type is an array's, and not a reference's or anything newer."""
    return isinstance(aval, jax.core.ShapedArray)


def types_of(variables: Sequence[Any]) -> list[Any]:
    return [var.aval for var in variables]


def unpack(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr's body, and the arrays that it closes over."""
    if not _HAS_WRAPPER:
        return jaxpr, jaxpr.consts
    if isinstance(jaxpr, _ClosedJaxpr):
        return jaxpr.jaxpr, jaxpr.consts
    return jaxpr, ()


def repack(original: Any, body: Any, consts: Sequence[Any]) -> Any:
    """The inverse of `unpack`, for a jaxpr that will stand in the place of `original`."""
    if not _HAS_WRAPPER:
        return body.with_consts(consts)
    if isinstance(original, _ClosedJaxpr):
        return _ClosedJaxpr(body, list(consts))
    return body


def name_of(eqn: Equation) -> str:
    """The name of one of JAX's own primitives, and "" for any other, whatever it calls itself."""
    if "_prim" in eqn.params:
        kind = type(eqn.params["_prim"])
        if kind.__module__.startswith("jax."):
            return _UPGRADED.get(kind.__name__, "")
        return ""
    name = eqn.primitive.name
    attribute = f"{name.replace('-', '_')}_p"
    for module in _EXPORTERS:
        if getattr(module, attribute, None) is eqn.primitive:
            return name
    if name in _UNEXPORTED:
        return name
    if name in _WITH_BODIES and bodies(eqn):
        return _WITH_BODIES[name]
    return ""


def is_exactly(eqn: Equation, primitive: Any, known: Collection[str]) -> bool:
    """Whether `eqn` applies `primitive`, with no parameter beyond `known`."""
    return eqn.primitive is primitive and all(name in known for name in eqn.params)


def parameters(eqn: Equation) -> dict[str, Any]:
    """`eqn`'s parameters, which under the upgrade flags belong to the object that it applies."""
    if "_prim" in eqn.params:
        return eqn.params["_prim"].params
    return eqn.params


def with_parameters(eqn: Equation, changes: Mapping[str, Any]) -> Equation:
    """`eqn`, with some of its `parameters` replaced."""
    if "_prim" not in eqn.params:
        return eqn.replace(params={**eqn.params, **changes})
    applied = copy.copy(eqn.params["_prim"])
    applied.params = {**applied.params, **changes}
    # The object has each parameter as an attribute too.
    vars(applied).update(changes)
    return eqn.replace(params=eqn.params | {"_prim": applied})


def bodies(eqn: Equation) -> list[Any]:
    """The jaxprs among `eqn`'s parameters."""
    jaxprs: list[Any] = []
    for value in parameters(eqn).values():
        if isinstance(value, tuple):
            jaxprs.extend(filter(is_jaxpr, value))
        elif isinstance(value, jax.stages.Traced):
            jaxprs.append(value.jaxpr)
        elif is_jaxpr(value):
            jaxprs.append(value)
    return jaxprs


def map_bodies(eqn: Equation, fn: Callable[[Any], Any]) -> Equation:
    """`eqn`, with `fn` of each of its `bodies` in that body's place."""

    def change(value: Any) -> Any:
        if is_jaxpr(value):
            return fn(value)
        if isinstance(value, jax.stages.Traced):
            return _with_jaxpr(value, fn(value.jaxpr))
        if not (isinstance(value, tuple) and any(map(is_jaxpr, value))):
            return value
        items = [change(item) for item in value]
        if hasattr(value, "_make"):
            return value._make(items)
        return tuple(items)

    return with_parameters(eqn, {name: change(value) for name, value in parameters(eqn).items()})


def _with_jaxpr(traced: Any, jaxpr: Any) -> Any:
    """A traced function that takes and returns what `traced` does, and runs `jaxpr`."""
    if jaxpr is traced.jaxpr:
        return traced
    specs = [trees.spec_of_type(aval) for aval in jaxpr.in_avals]
    args, kwargs = traced.in_tree.unflatten(specs)

    def run(*args: Any, **kwargs: Any) -> Any:
        results = core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves((args, kwargs)))
        return traced.out_tree.unflatten(results)

    return jax.jit(run).trace(*args, **kwargs)


def walk(eqn: Equation) -> Iterator[Equation]:
    """`eqn` and every equation nested in it."""
    yield eqn
    for jaxpr in bodies(eqn):
        body, _ = unpack(jaxpr)
        for inner in body.eqns:
            yield from walk(inner)


def plain_call_body(eqn: Equation) -> Any | None:
    """The body of a `jit` that asks for no placement, and so may be inlined."""
    if not is_exactly(eqn, core.primitives.jit_p, _JIT_PARAMETERS):
        return None
    shardings = (*eqn.params.get("in_shardings", ()), *eqn.params.get("out_shardings", ()))
    if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
        return None
    return eqn.params.get("jaxpr")


def scan_counts(eqn: Equation) -> tuple[int, int] | None:
    """How many of a scan's inputs are constants and carries. None unless it is a plain scan."""
    if not is_exactly(eqn, jax.lax.scan_p, _SCAN_PARAMETERS) or touches_state(eqn):
        return None
    params = eqn.params
    try:
        if "ft_in" in params:
            num_consts, num_carries = map(len, params["ft_in"].unpack()[:2])
        else:
            num_consts, num_carries = params["num_consts"], params["num_carry"]
        body, _ = unpack(params["jaxpr"])
        length = params["length"]
        inputs_fit = _are_stacked(eqn.invars, body.invars, num_consts + num_carries, length)
        outputs_fit = _are_stacked(eqn.outvars, body.outvars, num_carries, length)
    except (AttributeError, KeyError, TypeError, ValueError):
        # A later jax may keep these parameters' names and change their form.
        return None
    if inputs_fit and outputs_fit:
        return num_consts, num_carries
    return None


def _are_stacked(outer: Sequence[Any], inner: Sequence[Any], first: int, length: int) -> bool:
    """Whether the outer shapes are the inner ones, with `length` before those from `first` on."""
    shapes = [aval.shape for aval in types_of(inner)]
    expected = shapes[:first] + [(length, *shape) for shape in shapes[first:]]
    return [aval.shape for aval in types_of(outer)] == expected


def keeps_order(eqn: Equation) -> bool:
    """Whether a reshape or a broadcast leaves the entries in their row-major order."""
    if eqn.primitive is jax.lax.reshape_p:
        return eqn.params.get("dimensions") is None
    axes = list(eqn.params.get("broadcast_dimensions", ()))
    return axes == sorted(axes)


def touches_state(eqn: Equation) -> bool:
    """Whether data may reach or leave `eqn` by another way than its inputs' and outputs' values."""
    return bool(eqn.effects) or not all(is_array(v.aval) for v in (*eqn.invars, *eqn.outvars))


def hides_its_effect(eqn: Equation) -> bool:
    """Whether `eqn` can only be there to write to a reference, and yet declares no effect."""
    return not (eqn.outvars or eqn.effects) and touches_state(eqn)


def is_collective(eqn: Equation) -> bool:
    """Whether `eqn` acts along a named axis. `pvary` only changes a value's type."""
    if eqn.primitive.name == "pvary":
        return False
    axes = eqn.params.get("axes")
    if isinstance(axes, tuple) and not all(isinstance(axis, int | np.integer) for axis in axes):
        return True
    return "axis_name" in eqn.params
