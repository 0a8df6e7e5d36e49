"""The only module that touches `jax.extend.core`, which differs between jax versions."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxdiag._arrays import trees

Equation = core.JaxprEqn
Literal = core.Literal
# Applies an equation to its inputs and returns its outputs.
Binder = Callable[[Equation, Sequence[Any]], Sequence[Any]]

_PLACEMENTS = {"reshard", "sharding_constraint", "device_put"}


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def unpack(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr's body and the arrays it closes over. Newer jax has one class for both."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def walk(eqn: Equation) -> Iterator[Equation]:
    """`eqn` and every equation nested in it."""
    yield eqn
    for value in eqn.params.values():
        for jaxpr in value if isinstance(value, tuple) else (value,):
            if is_jaxpr(jaxpr):
                for inner in unpack(jaxpr)[0].eqns:
                    yield from walk(inner)


def plain_call_body(eqn: Equation) -> Any | None:
    """The body of a `jit` that asks for no placement, and so may be inlined."""
    if eqn.primitive.name != "jit":
        return None
    shardings = (*eqn.params["in_shardings"], *eqn.params["out_shardings"])
    if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
        return None
    return eqn.params["jaxpr"]


def bind(eqn: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn` to `inputs`, as `jax.core.eval_jaxpr` would."""
    mesh = jax.sharding.get_abstract_mesh()
    if is_moved := _predates_shard_map(eqn, mesh):
        if eqn.primitive.name in _PLACEMENTS:
            return inputs
        eqn = rewrite_bodies(eqn.replace(params=_without_shardings(eqn.params)), bind)
    with eqn.ctx.manager:
        # An equation traced outside any mesh must not switch off the mesh that it now runs in.
        lost_mesh = is_moved or (not mesh.empty and jax.sharding.get_abstract_mesh().empty)
        with jax.sharding.use_abstract_mesh(mesh) if lost_mesh else contextlib.nullcontext():
            result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def rewrite_bodies(eqn: Equation, binder: Binder) -> Equation:
    """`eqn`, with each jaxpr among its parameters traced again through `binder`."""

    is_moved = _predates_shard_map(eqn, jax.sharding.get_abstract_mesh())

    def spec(aval: Any) -> jax.ShapeDtypeStruct:
        return (
            trees.spec_of_type(aval).update(sharding=None) if is_moved else trees.spec_of_type(aval)
        )

    def rewrite(value: Any) -> Any:
        if isinstance(value, tuple) and any(is_jaxpr(item) for item in value):
            items = [rewrite(item) for item in value]
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        if not is_jaxpr(value):
            return value
        specs = [spec(var.aval) for var in unpack(value)[0].invars]
        closed = jax.make_jaxpr(lambda *args: _evaluate(value, args, binder))(*specs)
        return closed if isinstance(value, core.ClosedJaxpr) else closed.jaxpr

    return eqn.replace(params={name: rewrite(value) for name, value in eqn.params.items()})


def _predates_shard_map(eqn: Equation, mesh: Any) -> bool:
    """Whether `eqn` was traced on a mesh whose axes have since become manual."""
    if not mesh.manual_axes:
        return False
    shardings = [getattr(var.aval, "sharding", None) for var in (*eqn.invars, *eqn.outvars)]
    meshes = [sharding.mesh for sharding in shardings if sharding is not None]
    return any(not old.empty and not old.manual_axes for old in meshes)


def _without_shardings(params: dict[str, Any]) -> dict[str, Any]:
    return {k: None if isinstance(v, jax.NamedSharding) else v for k, v in params.items()}


def _evaluate(jaxpr: Any, args: Sequence[Any], binder: Binder) -> list[Any]:
    body, consts = unpack(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], [*consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in body.eqns:
        values.update(zip(eqn.outvars, binder(eqn, read(eqn.invars)), strict=True))
    return read(body.outvars)
