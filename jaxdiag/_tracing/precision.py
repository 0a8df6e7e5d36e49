"""Runs a user's linear map at full precision, where a solver or a check depends on it.

Unless it asks for more, a float32 matrix product or convolution rounds its operands to 10 bits of
mantissa on a recent GPU, and to 7 on a TPU. The map is then linear to three digits or fewer, which
no residual test or rank decision survives. A precision that the user has chosen is kept.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays.shapes import wide_specs
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.program import Code, Program, trace

_PRODUCTS = {"dot_general", "conv_general_dilated", "ragged_dot_general"}
_FULL = lax.Precision.HIGHEST, lax.Precision.HIGHEST
# The coarsest that any accelerator makes of each choice: bfloat16, and TensorFloat-32.
_RESOLUTIONS = {lax.Precision.DEFAULT: 2.0**-7, lax.Precision.HIGH: 2.0**-10}
_OPERANDS = {"BF16": 2.0**-7, "F16": 2.0**-10, "TF32": 2.0**-10}
_DTYPE_PARAMETERS = "new_dtype", "preferred_element_type", "dtype"


def full(program: Program) -> Program:
    """`program`, with full precision in each product that asks for none."""
    code = program.code
    if not any(map(_has_no_precision, code.equations)):
        return program
    steps = tuple(step._replace(eqn=_at_full_precision(step.eqn)) for step in code.steps)
    return Program(program.data, dataclasses.replace(code, steps=steps))


@contextlib.contextmanager
def full_by_default() -> Iterator[None]:
    """The same for whatever is traced inside this context, or this decorated function."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def for_solver(program: Program) -> Program:
    """`full(program)`, with its 16-bit floats widened to float32 if it is simple enough."""
    code = program.code
    is_simple = all(map(_can_widen, code.equations))
    if not (is_simple and any(map(_is_narrow, code.types.values()))):
        return full(program)

    def widened(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
        dtypes = {
            name: jnp.dtype(jnp.float32)
            for name in _DTYPE_PARAMETERS
            if eqn.params.get(name) in (jnp.bfloat16, jnp.float16)
        }
        wide = [
            jnp.asarray(x, jnp.float32) if _is_narrow(var.aval) else x
            for x, var in zip(inputs, eqn.invars, strict=True)
        ]
        return jaxprs.bind(eqn.replace(params=eqn.params | dtypes), wide)

    specs = wide_specs(program.argument_specs)
    return full(trace(lambda *args: program(*args, binder=widened), *specs))


def resolution(code: Code) -> float:
    """The machine epsilon of the coarsest arithmetic that the user has chosen in `code`, or 0."""

    def of_equation(eqn: jaxprs.Equation) -> list[float]:
        chosen = eqn.params.get("precision") if eqn.primitive.name in _PRODUCTS else None
        if isinstance(chosen, tuple):
            return [_RESOLUTIONS.get(own, 0.0) for own in chosen]
        # An algorithm such as BF16_BF16_F32 is as good as its operands, unless it has more passes.
        name = getattr(chosen, "name", "")
        return [eps for key, eps in _OPERANDS.items() if name.startswith(key) and "_X" not in name]

    narrow = [var.aval for eqn in code.equations for var in eqn.outvars if _is_narrow(var.aval)]
    stored = [float(jnp.finfo(aval.dtype).eps) for aval in narrow]  # type: ignore[attr-defined]
    return max([0.0, *stored, *(eps for eqn in code.equations for eps in of_equation(eqn))])


def _has_no_precision(eqn: jaxprs.Equation) -> bool:
    return eqn.primitive.name in _PRODUCTS and eqn.params.get("precision", _FULL) is None


def _at_full_precision(eqn: jaxprs.Equation) -> jaxprs.Equation:
    if _has_no_precision(eqn):
        return eqn.replace(params=eqn.params | {"precision": _FULL})
    if not any(map(_has_no_precision, jaxprs.walk(eqn))):
        return eqn

    def of_body(jaxpr: Any) -> Any:
        body, consts = jaxprs.unpack(jaxpr)
        return jaxprs.repack(
            jaxpr, body.replace(eqns=list(map(_at_full_precision, body.eqns))), consts
        )

    return jaxprs.map_bodies(eqn, of_body)


def _is_narrow(aval: Any) -> bool:
    return jaxprs.is_array(aval) and aval.dtype in (jnp.bfloat16, jnp.float16)


def _can_widen(eqn: jaxprs.Equation) -> bool:
    others = {"bcoo_dot_general", "gather", "reduce_sum", "iota", "cumsum"}
    return eqn.primitive.name in jaxprs.ENTRYWISE | jaxprs.REARRANGEMENTS | _PRODUCTS | others
