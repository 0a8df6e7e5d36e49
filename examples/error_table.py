"""Prints the estimator's measured error beside the error that the paper predicts."""

from typing import Any

import jax
import optax

import jaxdiag as jd


def print_errors(operator: Any, exact: Any, frobenius_squared: float, budgets: list[int]) -> None:
    norm = float(optax.tree.norm(exact))
    offdiag_norm = max(frobenius_squared - norm**2, 0) ** 0.5
    scale, unit = (norm, "relative to the diagonal") if norm else (1, "absolute (zero diagonal)")
    print(f"2-norm error, {unit}; predicted is ‖A - diag A‖_F / √m")
    print(f"{'m':>6} {'measured':>10} {'predicted':>10}")
    for m in budgets:
        estimate = jd.diag_estimate(operator, jax.random.key(m), m)
        error = optax.tree.norm(optax.tree.sub(estimate, exact))
        print(f"{m:>6} {error / scale:>10.4f} {offdiag_norm / m**0.5 / scale:>10.4f}")
