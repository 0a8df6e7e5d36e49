"""The colored methods that `Auto` chooses among. `Auto` imports nothing else from this folder."""

from jaxdiag._methods.probing.auto_colored import AutoColors, AutoRoot
from jaxdiag._methods.probing.colored import OwnColors
from jaxdiag._methods.probing.colored_probes import Schedule
from jaxdiag._methods.protocol import Algorithm, Request
from jaxdiag._sparsity.coloring import colors_for
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor


def on_root(operator: Operator, factor: Factor, request: Request) -> Algorithm:
    """The blend for an operator whose `factor` is a symmetric root. It runs on the operator."""
    (noise,) = factor.product.argument_specs
    return AutoRoot.of(noise, operator.pattern, request, factor)


def on_matrix(
    operator: Operator, request: Request, *, may_be_psd: bool, uses_adjoint: bool
) -> Algorithm:
    """The blend for an operator with a pattern or a grid, and no root. It runs on the operator."""
    return AutoColors.of(
        operator.like, operator.pattern, request, may_be_psd, uses_adjoint, even=uses_adjoint
    )


def on_factor(factor: Factor, m: int) -> Algorithm:
    """One round of `m` squares, colored by the factor's own pattern. It runs on the factor."""
    (noise,) = factor.product.argument_specs
    schedule = Schedule.within(m, noise, factor.pattern)
    colors = colors_for(factor.pattern, noise, schedule.colors)
    return OwnColors(m, colors, schedule, True, factor.bias)
