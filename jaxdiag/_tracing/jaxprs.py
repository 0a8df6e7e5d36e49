"""The only module that touches `jax.extend.core`, which differs between jax versions.

A later jax may bring any primitive, parameter or effect. So every question here has a cautious
answer for what it does not know, and that answer leads to the general route.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdiag._arrays import trees

Equation = core.JaxprEqn
Literal = core.Literal
# Applies an equation to its inputs and returns its outputs.
Binder = Callable[[Equation, Sequence[Any]], Sequence[Any]]

# Primitives that move entries about, and change none.
REARRANGEMENTS = {
    *("reshape", "squeeze", "transpose", "broadcast_in_dim", "rev", "slice", "dynamic_slice"),
    *("split", "concatenate", "stack", "unstack", "pad"),
}
# Primitives that change only a value's dtype, name or placement.
COPIES = {"convert_element_type", "copy", "name", "pvary", "sharding_constraint", "reshard"}
# Primitives that compute each entry from the entries of their inputs at the same place.
ENTRYWISE = COPIES | {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "rem", "clamp", "sign"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma"),
    *("polygamma", "igamma", "igammac", "zeta", "bessel_i0e", "bessel_i1e", "floor", "ceil"),
    *("round", "is_finite", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"),
    *("select_n", "stop_gradient", "reduce_precision", "one_minus_square", "fma", "fmuladd"),
    *("log2", "log2p1", "exp2m1", "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi"),
    "atan2pi",
    *("nextafter", "eq_to", "le_to", "lt_to", "regularized_incomplete_beta", "igamma_grad_a"),
}

# JAX's own primitives that `jax.lax` does not export in every version.
_UNEXPORTED = {"stop_gradient", "add_any", "name", "sharding_constraint", "reshard", "pvary"}
# The primitive of `jax.checkpoint`, whose name differs between versions.
CHECKPOINTS = ("checkpoint", "remat2")
_CALLS = {"jit", "closed_call", "custom_jvp_call", *CHECKPOINTS}
_PLACEMENTS = {"reshard", "sharding_constraint", "device_put"}
_SCAN_PARAMETERS = {
    *("jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"),
}
_JIT_PARAMETERS = {
    *("jaxpr", "name", "inline", "keep_unused", "donated_invars", "ctx_mesh"),
    *("in_shardings", "out_shardings", "in_layouts", "out_layouts", "compiler_options_kvs"),
}


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_array(aval: Any) -> bool:
    """Whether a type is an array's, and not a reference's or anything newer."""
    return isinstance(aval, jax.core.ShapedArray)


def is_exactly(eqn: Equation, primitive: Any, known: Collection[str]) -> bool:
    """Whether `eqn` applies `primitive`, with no parameter beyond `known`."""
    return eqn.primitive is primitive and all(name in known for name in eqn.params)


def name_of(eqn: Equation) -> str:
    """The name of one of JAX's own primitives, and "" for any other, whatever it calls itself."""
    name = eqn.primitive.name
    attribute = f"{name.replace('-', '_')}_p"
    if any(
        getattr(module, attribute, None) is eqn.primitive for module in (jax.lax, jax.lax.linalg)
    ):
        return name
    return name if name in _UNEXPORTED or (name in _CALLS and bodies(eqn)) else ""


def keeps_order(eqn: Equation) -> bool:
    """Whether a reshape or a broadcast leaves the entries in their row-major order."""
    axes = list(eqn.params.get("broadcast_dimensions", ()))
    is_transposing = eqn.primitive is jax.lax.reshape_p and eqn.params.get("dimensions") is not None
    return axes == sorted(axes) and not is_transposing


def touches_state(eqn: Equation) -> bool:
    """Whether data may reach or leave `eqn` by another way than its inputs' and outputs' values."""
    return bool(eqn.effects) or not all(is_array(v.aval) for v in (*eqn.invars, *eqn.outvars))


def is_collective(eqn: Equation) -> bool:
    """Whether `eqn` acts along a named axis. `pvary` only changes a value's type."""
    axes = eqn.params.get("axes")
    has_names = isinstance(axes, tuple) and not all(isinstance(x, int | np.integer) for x in axes)
    return eqn.primitive.name != "pvary" and (has_names or "axis_name" in eqn.params)


def hides_its_effect(eqn: Equation) -> bool:
    """Whether `eqn` can only be there to write to a reference, and yet declares no effect."""
    return not (eqn.outvars or eqn.effects) and touches_state(eqn)


def unpack(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr's body and the arrays it closes over. Newer jax has one class for both."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def repack(original: Any, body: Any, consts: Sequence[Any]) -> Any:
    """The inverse of `unpack`."""
    return core.ClosedJaxpr(body, list(consts)) if isinstance(original, core.ClosedJaxpr) else body


def parameters(eqn: Equation) -> dict[str, Any]:
    """For reading alone. Under jax's upgrade flags, one primitive wraps many, with their own."""
    return {**eqn.params, **getattr(eqn.params.get("_prim"), "params", {})}


def bodies(eqn: Equation) -> list[Any]:
    """The jaxprs among `eqn`'s parameters."""
    items = [x for v in parameters(eqn).values() for x in (v if isinstance(v, tuple) else (v,))]
    return [item for item in items if is_jaxpr(item)]


def walk(eqn: Equation) -> Iterator[Equation]:
    """`eqn` and every equation nested in it."""
    yield eqn
    for jaxpr in bodies(eqn):
        for inner in unpack(jaxpr)[0].eqns:
            yield from walk(inner)


def plain_call_body(eqn: Equation) -> Any | None:
    """The body of a `jit` that asks for no placement, and so may be inlined."""
    if not is_exactly(eqn, core.primitives.jit_p, _JIT_PARAMETERS):
        return None
    shardings = (*eqn.params.get("in_shardings", ()), *eqn.params.get("out_shardings", ()))
    if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
        return None
    return eqn.params.get("jaxpr")


def bind(eqn: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn` to `inputs`, as `jax.core.eval_jaxpr` would."""
    mesh = jax.sharding.get_abstract_mesh()
    if is_moved := _predates_shard_map(eqn, mesh):
        if eqn.primitive.name in _PLACEMENTS:
            return inputs
        params = {k: None if isinstance(v, jax.NamedSharding) else v for k, v in eqn.params.items()}
        eqn = map_bodies(eqn.replace(params=params), lambda body: _retrace(body, bind))
    if eqn.primitive is jax.lax.select_n_p and mesh.explicit_axes and not is_moved:
        # A nested `vmap` leaves a broadcast case without the mesh, which it gets when bound again.
        inputs = [trees.conform(x, inputs[0]) if np.ndim(inputs[0]) else x for x in inputs]
    with eqn.ctx.manager:
        # An equation traced outside any mesh must not switch off the mesh that it now runs in.
        lost_mesh = is_moved or (not mesh.empty and jax.sharding.get_abstract_mesh().empty)
        with jax.sharding.use_abstract_mesh(mesh) if lost_mesh else contextlib.nullcontext():
            result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def rewrite_bodies(eqn: Equation, binder: Binder) -> Equation:
    """`eqn` with its jaxprs traced again through `binder`, or unchanged if that fails."""
    try:
        return map_bodies(eqn, lambda body: _retrace(body, binder))
    except Exception:
        return eqn


def map_bodies(eqn: Equation, fn: Callable[[Any], Any]) -> Equation:
    def change(value: Any) -> Any:
        if isinstance(value, tuple) and any(is_jaxpr(item) for item in value):
            items = [change(item) for item in value]
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        return fn(value) if is_jaxpr(value) else value

    return eqn.replace(params={name: change(value) for name, value in eqn.params.items()})


def evaluate(jaxpr: Any, args: Sequence[Any], binder: Binder = bind) -> list[Any]:
    body, consts = unpack(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], [*consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in body.eqns:
        values.update(zip(eqn.outvars, binder(eqn, read(eqn.invars)), strict=True))
    return read(body.outvars)


def scan_counts(eqn: Equation) -> tuple[int, int] | None:
    """How many of a scan's inputs are constants and carries. None unless it is a plain scan."""
    if not is_exactly(eqn, jax.lax.scan_p, _SCAN_PARAMETERS) or touches_state(eqn):
        return None
    try:
        params, body = eqn.params, unpack(eqn.params["jaxpr"])[0]
        consts, carries = (
            map(len, params["ft_in"].unpack()[:2])
            if "ft_in" in params
            else (params["num_consts"], params["num_carry"])
        )
        sides: Any = (
            (eqn.invars, body.invars, consts + carries),
            (eqn.outvars, body.outvars, carries),
        )
        fits = all(
            outer.aval.shape == (params["length"],) * (i >= whole) + inner.aval.shape
            for outers, inners, whole in sides
            for i, (outer, inner) in enumerate(zip(outers, inners, strict=True))
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return (consts, carries) if fits else None


def scan_options(eqn: Equation) -> dict[str, Any]:
    """The keywords with which `lax.scan` repeats a plain scan."""
    return {name: eqn.params[name] for name in ("length", "reverse", "unroll")}


def derivative_rule(eqn: Equation) -> tuple[Any, list[int]]:
    """The jaxpr of `eqn`'s JVP, and the numbers of the inputs whose tangents it takes.

    It maps the inputs and those tangents to the outputs and their tangents.
    """
    specs = [trees.spec_of_type(var.aval) for var in eqn.invars]
    numbers = range(eqn.params.get("num_consts", 0), len(specs))
    varied = [i for i in numbers if jax.numpy.issubdtype(specs[i].dtype, jax.numpy.floating)]

    def jvp(primals: list[Any], tangents: list[Any]) -> Any:
        def call(*args: Any) -> list[Any]:
            moved = dict(zip(varied, args, strict=True))
            return list(bind(eqn, [moved.get(i, x) for i, x in enumerate(primals)]))

        return jax.jvp(call, [primals[i] for i in varied], tangents)

    return jax.make_jaxpr(jvp)(specs, [specs[i] for i in varied]), varied


def bind_without_checkpoints(eqn: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    if eqn.primitive.name in CHECKPOINTS and not touches_state(eqn):
        if len(found := bodies(eqn)) == 1 and len(unpack(found[0])[0].invars) == len(inputs):
            return evaluate(found[0], inputs, bind_without_checkpoints)
    elif scan_counts(eqn):
        eqn = rewrite_bodies(eqn, bind_without_checkpoints)
    return bind(eqn, inputs)


def _retrace(jaxpr: Any, binder: Binder) -> Any:
    mesh = jax.sharding.get_abstract_mesh()

    def spec(aval: Any) -> Any:
        if not is_array(aval):
            return aval
        spec = trees.spec_of_type(aval)
        return spec.update(sharding=None) if _is_outdated(aval, mesh) else spec

    specs = (spec(var.aval) for var in unpack(jaxpr)[0].invars)
    closed = jax.make_jaxpr(lambda *args: evaluate(jaxpr, args, binder))(*specs)
    return closed if isinstance(jaxpr, core.ClosedJaxpr) else closed.jaxpr


def _predates_shard_map(eqn: Equation, mesh: Any) -> bool:
    variables = (*eqn.invars, *eqn.outvars)
    return bool(mesh.manual_axes) and any(_is_outdated(var.aval, mesh) for var in variables)


def _is_outdated(aval: Any, mesh: Any) -> bool:
    """Whether a type was made on a mesh whose axes have since become manual."""
    if not mesh.manual_axes or (sharding := getattr(aval, "sharding", None)) is None:
        return False
    return not sharding.mesh.empty and not sharding.mesh.manual_axes
