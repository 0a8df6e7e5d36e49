"""Operators: callable pytrees that know their input, and perhaps a factor or a pattern."""

from jaxdiag.operators._constructors import diagonal, from_factor, from_function, from_matrix
from jaxdiag.operators._derivatives import ggn, hessian, jacobian
from jaxdiag.operators._inverse import inverse
from jaxdiag.operators._matrix_function import matrix_function
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._posterior import posterior
from jaxdiag.operators._sandwich import sandwich

__all__ = [
    "Operator",
    "diagonal",
    "from_factor",
    "from_function",
    "from_matrix",
    "ggn",
    "hessian",
    "inverse",
    "jacobian",
    "matrix_function",
    "posterior",
    "sandwich",
]
