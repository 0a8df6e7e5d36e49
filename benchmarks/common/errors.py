"""Runs an estimator with many keys, and sums up its errors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree


def keys(count: int, seed: int = 0) -> list[jax.Array]:
    return list(jax.random.split(jax.random.key(seed), count))


def over_keys(fn: Callable[..., Any], data: Any, runs: int) -> Any:
    """The results of `fn(data, key)`, in float64, with a flat row for each run."""
    compiled = jax.jit(fn)
    results = [compiled(data, key) for key in keys(runs)]
    return jax.tree.map(lambda *leaves: np.reshape(leaves, (runs, -1)).astype(float), *results)


def flat(tree: Any) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0], float)


def rms(errors: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(errors), axis))


def relative_error(estimate: Any, truth: Any) -> float:
    """In the 2-norm of all entries."""
    return float(np.linalg.norm(flat(estimate) - flat(truth)) / np.linalg.norm(flat(truth)))


def squared_bias(errors: np.ndarray) -> np.ndarray:
    """For each entry, from a row for each run. The squared mean exceeds it by its own variance."""
    return errors.mean(0) ** 2 - errors.var(0, ddof=1) / len(errors)


def coverage(low: np.ndarray, truth: np.ndarray, high: np.ndarray) -> str:
    return f"{np.mean((low <= truth) & (truth <= high)):.1%}"
