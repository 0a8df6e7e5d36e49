"""Gives a traced program its own copies of NumPy arrays, which their owner may change in place."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._tracing import jaxprs


def of_data(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind in "biu" and jax.sharding.get_abstract_mesh().empty:
        # Indices and masks stay readable under `jit`, as those in a captured JAX array do.
        with jax.ensure_compile_time_eval():
            return jnp.array(value)
    return jnp.array(value)


def of_atom(atom: Any) -> Any:
    return jaxprs.Literal(_copy(atom.val), atom.aval) if _is_borrowed_literal(atom) else atom


def of_bodies(eqn: jaxprs.Equation, copies: dict[int, Any]) -> jaxprs.Equation:
    """`copies` remembers the jaxprs already seen, so that those that are shared stay so."""

    def copy(jaxpr: Any) -> Any:
        if id(jaxpr) not in copies:
            copies[id(jaxpr)] = _of_jaxpr(jaxpr, copies) if _borrows(jaxpr) else jaxpr
        return copies[id(jaxpr)]

    return jaxprs.map_bodies(eqn, copy) if jaxprs.bodies(eqn) else eqn


def _of_jaxpr(jaxpr: Any, copies: dict[int, Any]) -> Any:
    body, consts = jaxprs.unpack(jaxpr)
    eqns = [of_bodies(e, copies).replace(invars=list(map(of_atom, e.invars))) for e in body.eqns]
    body = body.replace(eqns=eqns, outvars=list(map(of_atom, body.outvars)))
    return jaxprs.repack(jaxpr, body, [_copy(x) if _is_borrowed(x) else x for x in consts])


def _copy(value: Any) -> np.ndarray:
    # JAX marks its constants by a subclass, and refuses a plain array among them.
    return np.array(value, subok=True)


def _borrows(jaxpr: Any) -> bool:
    body, consts = jaxprs.unpack(jaxpr)
    atoms = [*body.outvars, *(atom for eqn in body.eqns for atom in eqn.invars)]
    return (
        any(map(_is_borrowed_literal, atoms))
        or any(map(_is_borrowed, consts))
        or any(_borrows(inner) for eqn in body.eqns for inner in jaxprs.bodies(eqn))
    )


def _is_borrowed_literal(atom: Any) -> bool:
    return isinstance(atom, jaxprs.Literal) and _is_borrowed(atom.val)


def _is_borrowed(value: Any) -> bool:
    # JAX wraps the user's array in a view. One with a weak type was made from a Python number.
    is_view = isinstance(value, np.ndarray) and value.base is not None
    return is_view and not getattr(value, "weak_type", False)
