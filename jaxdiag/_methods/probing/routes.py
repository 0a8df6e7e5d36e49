"""The colored methods that `Auto` chooses among. `Auto` imports nothing else from this folder."""

import dataclasses

from jaxdiag._arrays import trees
from jaxdiag._methods.probing.auto_colored import AutoColors, AutoRoot
from jaxdiag._methods.probing.blended_rounds import RoundSizes
from jaxdiag._methods.probing.colored import AutomaticColors
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag._methods.protocol import Algorithm, Request, round_size
from jaxdiag._sparsity.coloring import Colorings
from jaxdiag._tracing.program import Program
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Factor


def on_root(operator: Operator, factor: Factor, request: Request) -> Algorithm:
    """The blend for an operator whose `factor` is a symmetric root. It runs on the operator."""
    (like,) = factor.product.argument_specs
    schedule = Schedule.within(round_size(request), like, operator.pattern)
    colorings = Colorings.of(operator.pattern, like, schedule.colors)
    plan = RoundSizes.of(schedule, trees.size(like), request)
    return AutoRoot(plan.large.size, colorings, plan, factor)


def with_root(algorithm: Algorithm, root: Program, weights: Program) -> Algorithm:
    """What `on_root` gave, with its colors and rounds, for another root of the same shape."""
    assert isinstance(algorithm, AutoRoot)
    factor = dataclasses.replace(algorithm.factor, root=root, weights=weights)
    return dataclasses.replace(algorithm, factor=factor)


def on_matrix(
    operator: Operator, request: Request, *, may_be_psd: bool, uses_adjoint: bool
) -> Algorithm:
    """The blend for an operator with a pattern or a grid, and no root. It runs on the operator."""
    like, pattern = operator.like, operator.pattern
    schedule = Schedule.within(
        round_size(request),
        like,
        pattern,
        even=uses_adjoint,
        is_whole_pattern=operator.parts.is_whole_pattern,
    )
    colorings = Colorings.of(pattern, like, schedule.colors)
    plan = RoundSizes.of(schedule, trees.size(like), request)
    return AutoColors(plan.large.size, colorings, plan, may_be_psd, uses_adjoint)


def on_factor(factor: Factor, m: int) -> Algorithm:
    """One round of `m` squares, colored by the factor's own pattern. It runs on the factor."""
    (like,) = factor.product.argument_specs
    schedule = Schedule.within(m, like, factor.pattern)
    colorings = Colorings.of(factor.pattern, like, schedule.colors)
    return AutomaticColors(m, colorings, schedule, squares=True, relative_error=factor.bias)
