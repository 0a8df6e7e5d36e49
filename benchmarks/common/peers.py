"""matfree's estimators, each given the same budget of products as jaxdiag's."""

from collections.abc import Callable
from typing import Any

import jax
from matfree import stochtrace

_MEAN, _LEAVE_ONE_OUT = stochtrace.estimator_monte_carlo, stochtrace.estimator_leave_one_out
# Each one's kind, its rule, and the products that it takes for a probe.
_ESTIMATORS = {
    "Hutchinson": (_MEAN, stochtrace.monte_carlo_diagonal, 1),
    "XDiag": (_LEAVE_ONE_OUT, stochtrace.leave_one_out_xdiag, 2),
    "XNysDiag": (_LEAVE_ONE_OUT, stochtrace.leave_one_out_xnysdiag, 1),
    "row norms": (_MEAN, stochtrace.monte_carlo_rownorms_squared, 1),
    "XSymRowNorm": (_LEAVE_ONE_OUT, stochtrace.leave_one_out_xsymrownorms_squared, 2),
    "XTrace": (_LEAVE_ONE_OUT, stochtrace.leave_one_out_xtrace, 2),
    "XNysTrace": (_LEAVE_ONE_OUT, stochtrace.leave_one_out_xnystrace, 1),
}


def matfree(name: str, product: Callable[[Any], Any], like: Any, key: jax.Array, m: int) -> Any:
    """The estimators of a trace get Gaussian probes, and the others random signs."""
    estimator, rule, products_per_probe = _ESTIMATORS[name]
    draw = stochtrace.sampler_signs
    if name.endswith("Trace"):
        draw = stochtrace.sampler_normal
    return estimator(rule(), draw(like, num=m // products_per_probe))(product, key)


def matfree_on_matrix(name: str, matrix: jax.Array, key: jax.Array, m: int) -> jax.Array:
    return matfree(name, lambda v: matrix @ v, matrix[0], key, m)


def matfree_on_hessian(
    loss: Callable[..., jax.Array], m: int, key: jax.Array, params: Any, *data: Any
) -> Any:
    """Hutchinson's estimator, on a gradient that is linearized once."""
    _, product = jax.linearize(jax.grad(lambda p: loss(p, *data)), params)
    return matfree("Hutchinson", product, params, key, m)
