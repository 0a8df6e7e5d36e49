"""The diagonal of a matrix known only through its products."""

from jaxdiag import operators
from jaxdiag._diagonal import diag_estimate, diag_exact
from jaxdiag._methods.hutchinson import Hutchinson

__version__ = "0.1.0"

__all__ = ["Hutchinson", "diag_estimate", "diag_exact", "operators"]
