"""Runs a user's linear map at full precision, where a solver or a check depends on it.

Unless it asks for more, a float32 matrix product or convolution rounds its operands to 10 bits of
mantissa on a recent GPU, and to 7 on a TPU. The map is then linear to three digits or fewer, which
no residual test or rank decision survives. A precision that the user has chosen is kept.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks
from jaxdiag._arrays.shapes import specs_of, wide_specs
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import evaluation, jaxprs, primitives
from jaxdiag._tracing.program import Code, Program, trace

_WITH_PRECISION = primitives.PRODUCTS | {"ragged_dot_general"}
_CAN_WIDEN = _WITH_PRECISION.union(
    primitives.ENTRYWISE,
    primitives.REARRANGEMENTS,
    {"bcoo_dot_general", "gather", "reduce_sum", "iota", "cumsum"},
)
_FULL = lax.Precision.HIGHEST, lax.Precision.HIGHEST
_DTYPE_PARAMETERS = "new_dtype", "preferred_element_type", "dtype"

# The coarsest that any accelerator makes of each choice: bfloat16, and TensorFloat-32.
_EPSILONS = {lax.Precision.DEFAULT: 2.0**-7, lax.Precision.HIGH: 2.0**-10}
# The epsilon of a `DotAlgorithmPreset`'s operands, by the first word of its name.
_PRESET_EPSILONS = {
    "DEFAULT": 2.0**-7,
    "ANY": 2.0**-2,
    "F8E4M3FN": 2.0**-3,
    "BF16": 2.0**-7,
    "F16": 2.0**-10,
    "TF32": 2.0**-10,
    "F32": 2.0**-23,
}
# Into how many components a preset splits each operand, by the last word of its name.
_PRESET_COMPONENTS = {"X3": 2, "X4": 2, "X6": 3, "X9": 3}


def full(program: Program) -> Program:
    """`program`, with full precision in each product that asks for none."""
    code = program.code
    if not any(map(_may_lack_precision, code.equations)):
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
    is_simple = all(jaxprs.name_of(eqn) in _CAN_WIDEN for eqn in code.equations)
    if not (is_simple and any(map(_is_narrow, code.types.values()))):
        return full(program)
    specs = wide_specs(program.argument_specs)
    return full(trace(lambda *args: program(*args, binder=_bind_widened), *specs))


def resolution(code: Code) -> float:
    """The machine epsilon of the coarsest arithmetic that the user has chosen in `code`, or 0."""
    epsilons = [0.0]
    for eqn in (*code.equations, *_batched_equations(code)):
        if jaxprs.name_of(eqn) in _WITH_PRECISION:
            epsilons.append(_epsilon_of_product(eqn))
        stored = filter(_is_narrow, jaxprs.types_of(eqn.outvars))
        epsilons.extend(_epsilon(aval.dtype) for aval in stored)
    return max(epsilons)


def _batched_equations(code: Code) -> Sequence[jaxprs.Equation]:
    """The equations that a batch of products runs, if a `custom_vmap` rule makes them differ."""
    if not any(jaxprs.name_of(eqn) == "custom_vmap_call" for eqn in code.equations):
        return ()

    def two_products(data: list[jax.Array], args: list[jax.Array]) -> PyTree:
        pair = stacks.repeat(code.argument_tree.unflatten(args), 2)
        return jax.vmap(Program(tuple(data), code))(*pair)

    specs = code.specs(code.data_slots), code.specs(code.argument_slots)
    try:
        return trace(two_products, *specs).code.equations
    except NotImplementedError:
        # Something else in it has no rule for `vmap`, so its products will run one at a time.
        return ()


def _epsilon_of_product(eqn: jaxprs.Equation) -> float:
    """The epsilon of the precision that a product asks for, or 0 if that loses nothing."""
    chosen = eqn.params.get("precision")
    if isinstance(chosen, lax.DotAlgorithmPreset):
        words = chosen.name.split("_")
        # Each further component holds what the ones before it have rounded away.
        epsilon = _PRESET_EPSILONS.get(words[0], 0.0) ** _PRESET_COMPONENTS.get(words[-1], 1)
    elif isinstance(chosen, lax.DotAlgorithm):
        epsilon = max(
            _epsilon(chosen.lhs_precision_type) ** chosen.lhs_component_count,
            _epsilon(chosen.rhs_precision_type) ** chosen.rhs_component_count,
            _epsilon(chosen.accumulation_type),
        )
    elif isinstance(chosen, tuple):
        epsilon = max(_EPSILONS.get(side, 0.0) for side in chosen)
    else:
        return 0.0
    (result,) = jaxprs.types_of(eqn.outvars)
    if epsilon <= _epsilon(result.dtype):
        return 0.0
    return epsilon


def _epsilon(dtype: Any) -> float:
    if jnp.issubdtype(dtype, jnp.inexact):
        return float(jnp.finfo(dtype).eps)
    return 0.0


def _may_lack_precision(eqn: jaxprs.Equation) -> bool:
    name = jaxprs.name_of(eqn)
    if name == "custom_vmap_call":
        return not isinstance(eqn.params["rule"], _RuleAtFullPrecision)
    return name in _WITH_PRECISION and eqn.params.get("precision", _FULL) is None


def _at_full_precision(eqn: jaxprs.Equation) -> jaxprs.Equation:
    if not any(map(_may_lack_precision, jaxprs.walk(eqn))):
        return eqn
    if jaxprs.name_of(eqn) in _WITH_PRECISION:
        return jaxprs.with_parameters(eqn, {"precision": _FULL})
    if _may_lack_precision(eqn):
        eqn = jaxprs.with_parameters(eqn, {"rule": _RuleAtFullPrecision(eqn.params["rule"])})
    return jaxprs.map_bodies(eqn, _body_at_full_precision)


def _body_at_full_precision(jaxpr: Any) -> Any:
    body, consts = jaxprs.unpack(jaxpr)
    return jaxprs.repack(jaxpr, body.replace(eqns=list(map(_at_full_precision, body.eqns))), consts)


@dataclasses.dataclass(frozen=True)
class _RuleAtFullPrecision:
    """A `custom_vmap` rule. It is a Python function, whose products show only when it is called."""

    rule: Callable[..., Any]

    def __call__(self, axis_size: int, in_batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        out_batched = []

        def results(*args: PyTree) -> PyTree:
            outputs, flags = self.rule(axis_size, in_batched, *args)
            out_batched.append(flags)
            return outputs

        return full(trace(results, *specs_of(args)))(*args), out_batched[-1]


def _bind_widened(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    narrow = [name for name in _DTYPE_PARAMETERS if _is_narrow_dtype(eqn.params.get(name))]
    eqn = jaxprs.with_parameters(eqn, dict.fromkeys(narrow, jnp.dtype(jnp.float32)))
    wide_inputs = list(inputs)
    for position, aval in enumerate(jaxprs.types_of(eqn.invars)):
        if _is_narrow(aval):
            wide_inputs[position] = jnp.asarray(inputs[position], jnp.float32)
    return evaluation.bind(eqn, wide_inputs)


def _is_narrow(aval: Any) -> bool:
    return jaxprs.is_array(aval) and _is_narrow_dtype(aval.dtype)


def _is_narrow_dtype(dtype: Any) -> bool:
    return dtype in (jnp.bfloat16, jnp.float16)
