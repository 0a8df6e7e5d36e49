"""A panel of workers and firms, shared by the examples and the benchmarks."""

from typing import Any

import numpy as np
import scipy.sparse


def panel(rows: int, workers: int, firms: int, covariates: int = 3, seed: int = 0) -> Any:
    """Workers at random, firms whose sizes fall as one over their rank, and covariates."""
    rng, sizes = np.random.default_rng(seed), 1 / np.arange(1, firms + 1)

    def dummies(labels: np.ndarray, count: int) -> Any:
        return scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), labels)), (rows, count))

    worker, firm = rng.integers(workers, size=rows), rng.choice(firms, rows, p=sizes / sizes.sum())
    blocks = dummies(worker, workers), dummies(firm, firms), rng.normal(size=(rows, covariates))
    return scipy.sparse.hstack(blocks, format="csr")
