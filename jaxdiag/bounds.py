r"""Proven bounds on Hutchinson's estimator, for planning. None depends on the dimension.

`offdiag_norm` is $\|\bar A\|_F$, the Frobenius norm of $A$ without its diagonal. `diag_norm` is
$\|\operatorname{diag} A\|_2$. `fourth_moment` is the probes' $c_4$: 1 for Rademacher, 9/5 for
uniform and 3 for Gaussian probes. The arguments may be arrays, which broadcast.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxdiag._arrays import checks

__all__ = ["error_bound", "expected_squared_error", "num_probes"]


def expected_squared_error(
    m: Any, offdiag_norm: Any, *, diag_norm: Any = 0.0, fourth_moment: Any = 1.0
) -> Any:
    r"""The exact mean squared error, $(\|\bar A\|_F^2 + (c_4-1)\|\operatorname{diag} A\|^2)/m$.

    Examples:
        >>> import jaxdiag as jd
        >>> float(jd.bounds.expected_squared_error(16, 2.0))
        0.25

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    return _rms_error(m, offdiag_norm, diag_norm, fourth_moment) ** 2


def error_bound(
    m: Any, delta: Any, offdiag_norm: Any, *, diag_norm: Any = 0.0, fourth_moment: Any = 1.0
) -> Any:
    r"""A radius that holds the error's 2-norm with probability at least $1 - \delta$.

    For any probes, Markov's inequality gives $\sqrt{\text{mean squared error}/\delta}$. For
    Rademacher probes the main theorem gives $\sqrt{8 \ln(2/\delta)/m}\,\|\bar A\|_F$. The lesser
    is returned.

    Examples:
        >>> import jaxdiag as jd
        >>> round(float(jd.bounds.error_bound(1000, 0.001, 1.0)), 3)
        0.247

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    checks.entries(delta, "delta", 0, 1, open_low=True)
    xp = _namespace(delta, fourth_moment)
    factor = xp.where(xp.equal(fourth_moment, 1), _squared_factor(delta), 1 / xp.asarray(delta))
    factor = xp.where(xp.less(delta, 1), factor, xp.nan)
    return _rms_error(m, offdiag_norm, diag_norm, fourth_moment) * xp.sqrt(factor)


def num_probes(eps: float, delta: float) -> int:
    r"""The least $m$ that is proven to give an error $\le \epsilon\|\bar A\|_F$.

    It is $\lceil \min(1/\delta,\ 8\ln(2/\delta))/\epsilon^2 \rceil$, for Rademacher probes
    and probability $1 - \delta$.

    Examples:
        >>> import jaxdiag as jd
        >>> jd.bounds.num_probes(0.1, 0.05)
        2000

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    checks.number(eps, "eps", 0, open_low=True)
    checks.probability(delta, "delta")
    # The slack keeps a whole number from being rounded up.
    return math.ceil(float(_squared_factor(float(delta))) / float(eps) ** 2 * (1 - 1e-14))


def _squared_factor(delta: Any) -> Any:
    xp = _namespace(delta)
    delta = xp.asarray(delta)
    return xp.minimum(1 / delta, 8 * xp.log(2 / delta))


def _rms_error(m: Any, offdiag_norm: Any, diag_norm: Any, fourth_moment: Any) -> Any:
    checks.entries(m, "m", 1)
    checks.entries(offdiag_norm, "offdiag_norm", 0)
    checks.entries(diag_norm, "diag_norm", 0)
    checks.entries(fourth_moment, "fourth_moment", 1)
    xp = _namespace(m, offdiag_norm, diag_norm, fourth_moment)
    spread = xp.hypot(offdiag_norm, xp.sqrt(xp.subtract(fourth_moment, 1.0)) * diag_norm)
    return spread / xp.sqrt(xp.asarray(m, spread.dtype))


def _namespace(*values: Any) -> Any:
    """Plain numbers stay in NumPy's double precision."""
    return jax.numpy if any(isinstance(value, jax.Array) for value in values) else np
