"""Operators: callable pytrees that know their input, and whether they are symmetric."""

from jaxdiag.operators._derivatives import ggn, hessian, jacobian
from jaxdiag.operators._inverse import inverse
from jaxdiag.operators._matrix_function import matrix_function
from jaxdiag.operators._operator import from_function

__all__ = ["from_function", "ggn", "hessian", "inverse", "jacobian", "matrix_function"]
