"""The diagonal of a matrix known only through its products."""

from jaxdiag import operators, optim
from jaxdiag._curvature.transforms import (
    gram_diag,
    hessian_diag,
    jacobian_diag,
    value_grad_and_hessian_diag,
)
from jaxdiag._diagonal import diag_estimate, diag_exact
from jaxdiag._methods.hutchinson import Hutchinson

__version__ = "0.1.0"

__all__ = [
    "Hutchinson",
    "diag_estimate",
    "diag_exact",
    "gram_diag",
    "hessian_diag",
    "jacobian_diag",
    "operators",
    "optim",
    "value_grad_and_hessian_diag",
]
