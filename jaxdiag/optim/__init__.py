"""Optax transformations that precondition with the Hessian's diagonal."""

from jaxdiag.optim._aliases import adahessian, esgd, sophia
from jaxdiag.optim._lbfgs import lbfgs
from jaxdiag.optim._transformations import (
    hessian_diag_estimator,
    scale_by_hessian_diag,
    scale_by_sophia,
)

__all__ = [
    "adahessian",
    "esgd",
    "hessian_diag_estimator",
    "lbfgs",
    "scale_by_hessian_diag",
    "scale_by_sophia",
    "sophia",
]
