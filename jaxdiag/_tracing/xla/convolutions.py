"""Keeps convolutions fast inside loops on CPU.

XLA's CPU backend has a fast kernel for the NHWC/HWIO layout alone, and converts other layouts
to it only outside `scan`, `while` and `cond`. Differentiation makes other layouts. Without this,
the CNN of `benchmarks/speed.py` takes 38 times as long at m = 4. Remove it when XLA converts
layouts inside loops too.
"""

from collections.abc import Sequence
from typing import Any

from jax import lax

from jaxdiag._tracing import evaluation, jaxprs

_PARAMETERS = {
    *("window_strides", "padding", "lhs_dilation", "rhs_dilation", "dimension_numbers"),
    *("feature_group_count", "batch_group_count", "precision", "preferred_element_type"),
    "out_sharding",
}


def is_plain(eqn: jaxprs.Equation) -> bool:
    is_known = jaxprs.is_exactly(eqn, lax.conv_general_dilated_p, _PARAMETERS)
    return is_known and eqn.params.get("out_sharding") is None


def bind_channels_last(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """Applies the convolution `eqn` as transposes around the fast layout."""
    image, kernel = inputs
    image_axes, kernel_axes, out_axes = eqn.params["dimension_numbers"]
    last = len(image_axes) - 1
    channels_last = (0, last, *range(1, last))
    layout = lax.ConvDimensionNumbers(
        channels_last, (last, last - 1, *range(last - 1)), channels_last
    )
    (out,) = evaluation.bind(
        eqn.replace(params={**eqn.params, "dimension_numbers": layout}),
        (_move(image, image_axes, layout.lhs_spec), _move(kernel, kernel_axes, layout.rhs_spec)),
    )
    return [_move(out, layout.out_spec, out_axes)]


def _move(array: Any, source: Sequence[int], destination: Sequence[int]) -> Any:
    return lax.transpose(array, [s for _, s in sorted(zip(destination, source, strict=True))])
