"""An estimate that is a sum over colored probes, before that sum is taken."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxdiag._arrays.trees import PyTree


class Term(NamedTuple):
    """What one probe contributes."""

    value: PyTree
    # The probe's residual, in the units of the diagonal. The value's noise is proportional to it.
    size: PyTree
    # A share of the low-rank part's diagonal. Unlike `value`, a repeated color does not halve it.
    known: PyTree


class Terms(NamedTuple):
    """The terms are computed a few at a time from the probe's number, so none is stored."""

    of_probe: Callable[[jax.Array], Term]
    # The mean error in an entry that comes of inexact products. It is infinite if they are useless.
    noise: Any = 0.0
    # Whether the sizes are squares |Fg|², rather than magnitudes |Ag|.
    squares: Any = False
    is_biased: bool = False
    # The ratio of the error to the part of it that repeating a color shows.
    hidden: float = 1.0
