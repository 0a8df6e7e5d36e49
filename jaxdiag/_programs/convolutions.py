"""Keeps convolutions fast inside loops on CPU.

XLA's CPU backend has a fast kernel for the NHWC/HWIO layout alone, and converts other layouts
to it only outside `scan`, `while` and `cond`. Differentiation makes other layouts.
"""

from collections.abc import Sequence
from typing import Any

from jax import lax

from jaxdiag._programs import jaxprs

CONVOLUTION = "conv_general_dilated"
_REWRITABLE = {
    *("jit", "closed_call", "scan", "while", "cond", "checkpoint", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_linear_solve"),
}


def bind_channels_last(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies `eqn`, with every convolution in it written as transposes around the fast layout."""
    if eqn.primitive.name == CONVOLUTION:
        return [_convolve(eqn, *inputs)]
    if eqn.primitive.name in _REWRITABLE and any(
        inner.primitive.name == CONVOLUTION for inner in jaxprs.walk(eqn)
    ):
        eqn = jaxprs.rewrite_bodies(eqn, bind_channels_last)
    return jaxprs.bind(eqn, inputs)


def _convolve(eqn: jaxprs.Equation, image: Any, kernel: Any) -> Any:
    image_axes, kernel_axes, out_axes = eqn.params["dimension_numbers"]
    last = len(image_axes) - 1
    channels_last = (0, last, *range(1, last))
    layout = lax.ConvDimensionNumbers(
        channels_last, (last, last - 1, *range(last - 1)), channels_last
    )
    if eqn.params.get("out_sharding") is not None:
        return jaxprs.bind(eqn, (image, kernel))[0]
    (out,) = jaxprs.bind(
        eqn.replace(params={**eqn.params, "dimension_numbers": layout}),
        (_move(image, image_axes, layout.lhs_spec), _move(kernel, kernel_axes, layout.rhs_spec)),
    )
    return _move(out, layout.out_spec, out_axes)


def _move(array: Any, source: Sequence[int], destination: Sequence[int]) -> Any:
    return lax.transpose(array, [s for _, s in sorted(zip(destination, source, strict=True))])
