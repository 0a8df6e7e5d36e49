"""Operators: callable pytrees that know their input, and whether they are symmetric."""

from jaxdiag.operators._derivatives import hessian, jacobian
from jaxdiag.operators._operator import from_function

__all__ = ["from_function", "hessian", "jacobian"]
