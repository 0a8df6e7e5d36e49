"""Keeps large sums right on the CPU with jaxlib before 0.12.

There, `g - u * (u * g).sum(-1, keepdims=True)` is wrong if it is large and `u` is broadcast along
a middle axis. That is the derivative of a softmax or a normalization, under `vmap`. The fault is
in fusing the sum with what reads it, so a step that does nothing is put between them. Remove this
when jaxlib 0.12 is the oldest that is supported.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import jaxlib.version
from jax import lax

from jaxdiag._tracing import evaluation, jaxprs

IS_OLD_JAXLIB = tuple(map(int, jaxlib.version.__version__.split(".")[:2])) < (0, 12)
# Far below the 72,000 of the smallest wrong one seen, since `vmap` may yet add axes.
_LEAST_SIZE = 2**12


def is_at_risk(eqn: jaxprs.Equation) -> bool:
    if not (IS_OLD_JAXLIB and eqn.primitive is lax.reduce_sum_p):
        return False
    avals: Any = eqn.invars[0].aval, eqn.outvars[0].aval
    terms, total = avals
    is_large = terms.ndim > 2 and terms.size >= _LEAST_SIZE and total.size > 1
    return is_large and jnp.issubdtype(terms.dtype, jnp.floating)


def bind_apart(eqn: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    (total,) = evaluation.bind(eqn, inputs)
    bits = jnp.finfo(total.dtype)
    return [lax.reduce_precision(total, bits.nexp, bits.nmant)]
