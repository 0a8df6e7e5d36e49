"""Runs a list of steps. Every program, part of a program and jaxpr goes through `run_steps`."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._tracing import jaxprs

# A program numbers its values, and a value's number is its slot. A literal needs none.
Atom = int | jaxprs.Literal
# Arrays by their slot.
Values = dict[int, Any]
# Applies an equation to its inputs and returns its outputs.
Binder = Callable[[jaxprs.Equation, Sequence[Any]], Sequence[Any]]

_PLACEMENTS = {"reshard", "sharding_constraint", "device_put"}


class Step(NamedTuple):
    """One of JAX's equations, with the slots that it reads and writes."""

    eqn: jaxprs.Equation
    inputs: tuple[Atom, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return jaxprs.name_of(self.eqn)

    def apply(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return bind(self.eqn, inputs)


class Call(NamedTuple):
    """A step that applies a function of ours: from the list of its inputs to its outputs."""

    apply: Callable[[Sequence[Any]], Sequence[Any]]
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]


def run_steps(
    steps: Iterable[Any],
    values: MutableMapping[Any, Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]] | None = None,
) -> None:
    """Adds each step's outputs to `values`, where it finds its inputs.

    `apply(step, inputs)` may stand in for `step.apply(inputs)`, to change or to watch the outputs.
    """
    for step in steps:
        inputs = read(step.inputs, values)
        if apply is None:
            outputs = step.apply(inputs)
        else:
            outputs = apply(step, inputs)
        values.update(zip(step.outputs, outputs, strict=True))


def binding_with(binder: Binder) -> Callable[[Step, list[Any]], Sequence[Any]]:
    """The `apply` of `run_steps` that hands each equation to `binder`."""
    return lambda step, inputs: binder(step.eqn, inputs)


def read(atoms: Iterable[Any], values: Mapping[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, jaxprs.Literal) else values[atom] for atom in atoms]


def slots_of(atoms: Iterable[Atom]) -> list[int]:
    return [atom for atom in atoms if isinstance(atom, int)]


def bind(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn` to `inputs`, as `jax.core.eval_jaxpr` would, but in the mesh that is in use."""
    mesh = jax.sharding.get_abstract_mesh()
    predates_shard_map = _predates_shard_map(eqn, mesh)
    if predates_shard_map:
        if eqn.primitive.name in _PLACEMENTS:
            return inputs
        eqn = _without_shardings(eqn)
    elif eqn.primitive is jax.lax.select_n_p and mesh.explicit_axes and np.ndim(inputs[0]):
        # A nested `vmap` leaves a broadcast case without the mesh, which it gets when bound again.
        inputs = [trees.conform(x, inputs[0]) for x in inputs]

    with contextlib.ExitStack() as contexts:
        contexts.enter_context(eqn.ctx.manager)
        # An equation traced outside any mesh must not switch off the mesh that it now runs in.
        if predates_shard_map or (not mesh.empty and jax.sharding.get_abstract_mesh().empty):
            contexts.enter_context(jax.sharding.use_abstract_mesh(mesh))
        result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    if eqn.primitive.multiple_results:
        return result
    return [result]


def evaluate_jaxpr(jaxpr: Any, args: Sequence[Any], binder: Binder = bind) -> list[Any]:
    """The results of a jaxpr, whose variables serve as slots."""
    body, consts = jaxprs.unpack(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], [*consts, *args], strict=True))
    steps = (Step(eqn, eqn.invars, eqn.outvars) for eqn in body.eqns)
    run_steps(steps, values, binding_with(binder))
    return read(body.outvars, values)


def rewrite_bodies(eqn: jaxprs.Equation, binder: Binder) -> jaxprs.Equation:
    """`eqn` with its jaxprs traced again through `binder`, or unchanged if that fails."""
    try:
        return jaxprs.map_bodies(eqn, lambda body: _retrace(body, binder))
    except Exception:
        return eqn


def _retrace(jaxpr: Any, binder: Binder) -> Any:
    mesh = jax.sharding.get_abstract_mesh()

    def spec_of(aval: Any) -> Any:
        if not jaxprs.is_array(aval):
            return aval
        if _is_outdated(aval, mesh):
            return trees.spec_of_type(aval).update(sharding=None)
        return trees.spec_of_type(aval)

    body, _ = jaxprs.unpack(jaxpr)
    specs = map(spec_of, jaxprs.types_of(body.invars))
    traced = jax.make_jaxpr(lambda *args: evaluate_jaxpr(jaxpr, args, binder))(*specs)
    return jaxprs.repack(jaxpr, *jaxprs.unpack(traced))


def _without_shardings(eqn: jaxprs.Equation) -> jaxprs.Equation:
    shardings = [name for name, value in eqn.params.items() if isinstance(value, jax.NamedSharding)]
    eqn = jaxprs.with_parameters(eqn, dict.fromkeys(shardings))
    return jaxprs.map_bodies(eqn, lambda body: _retrace(body, bind))


def _predates_shard_map(eqn: jaxprs.Equation, mesh: Any) -> bool:
    """Whether `eqn` was traced outside the `shard_map` that it now runs in."""
    if not mesh.manual_axes:
        return False
    return any(_is_outdated(var.aval, mesh) for var in (*eqn.invars, *eqn.outvars))


def _is_outdated(aval: Any, mesh: Any) -> bool:
    """Whether a type was made on a mesh whose axes have since become manual."""
    sharding = getattr(aval, "sharding", None)
    if not mesh.manual_axes or sharding is None:
        return False
    return not sharding.mesh.empty and not sharding.mesh.manual_axes
