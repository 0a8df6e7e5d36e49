"""The standard error of a reduction of the diagonal, from one round of colored probes.

There are two estimates of it, and each covers the other's fault:

- The measured one reduces each repeated color's gap. It includes the correlations between entries,
  but misses a sum that involves none of the repeated colors.
- The modeled one reduces the entries' standard errors. It covers every sum, but assumes that their
  errors are independent.

The more of the colors a sum involves, the more weight the measured one gets.
"""

import math

import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.probing.color_sums import ColorSums
from jaxdiag._methods.probing.schedule import Schedule
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import Program

# The least weight of the modeled variance. Without it, a few gaps that vanish by chance would make
# the result look exact. It is small enough to add only 1% where the two estimates agree.
_LEAST_MODELED_WEIGHT = 0.02


def summarize_reduction(
    reduction: Program, entries: Summary, sums: ColorSums, schedule: Schedule, relative_error: float
) -> Summary:
    """From the summary of the `entries`. `relative_error` is that of the products themselves."""
    assert sums.reduced is not None
    gaps, magnitude, square_roots = sums.reduced

    # With the variance V for each color, the r gaps' squares add up to 2rV. The estimate has the
    # variance (C − r/2) V, since each repeated color gives the mean of two terms.
    scale = math.sqrt((schedule.colors_for_each_repeat - 0.5) / 2)
    measured = scale * Vector(reductions.lengths(gaps.tree))
    modeled = Vector(reductions.if_independent(reduction, entries.stderr))

    # (Σ√s)² / Σs is the number of colors with equal magnitudes s, if the others have none.
    involved = (square_roots**2).map(trees.quotient, magnitude) / schedule.colors
    involved = involved.map(lambda fraction: fraction.clip(0, 1 - _LEAST_MODELED_WEIGHT))
    # The weights of the two variances add up to more than 1, because the model omits correlations.
    # The root was set by the test of the error bars of sums.
    sampling = (involved**0.25 * measured).map(jnp.hypot, (1 - involved) ** 0.5 * modeled)

    # The products' own error has one sign in all entries, so it adds up as they do.
    inexactness = relative_error * abs(Vector(reductions.apply(reduction, sums.magnitude.tree)))
    stderr = sampling.map(jnp.hypot, inexactness)
    entries = entries._replace(variance_dof=jnp.float32(schedule.repeats))
    return reductions.of_entries(reduction, entries, stderr.tree)
