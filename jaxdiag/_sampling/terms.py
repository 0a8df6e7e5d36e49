"""An estimate that is a sum over colored probes, before that sum is taken."""

from typing import Any, NamedTuple

from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree


class Terms(NamedTuple):
    """The diagonal is `known` plus the sum of `terms` over the colors."""

    known: PyTree
    terms: Stack
    # Each probe's residual, in the units of the diagonal. The terms' noise is proportional to it.
    sizes: Stack
    # The mean error in an entry that comes of inexact products. It is infinite if they are useless.
    noise: Any = 0.0
    # Whether `sizes` are squares |Fg|², rather than magnitudes |Ag|.
    squares: Any = False
    is_biased: bool = False
    # The ratio of the error to the part of it that repeating a color shows.
    hidden: float = 1.0
