"""The median of means, against its definition."""

import numpy as np
from helpers import (
    KEY,
    hutchinson_samples,
    random_matrix,
)

import jaxdiag as jd

A = random_matrix(12)


def test_median_is_the_papers():
    groups = hutchinson_samples(A, KEY, 90, "gaussian").reshape(3, 30, 12).mean(0)
    distances = np.linalg.norm(groups[:, None] - groups[None], axis=2)
    radii = [np.sort(np.delete(row, i))[15 - 1] for i, row in enumerate(distances)]
    estimate = jd.diag_with_error(A, KEY, 100, method=jd.MedianOfMeans(0.05, "gaussian"))
    np.testing.assert_allclose(estimate.diag, groups[np.argmin(radii)], rtol=1e-4)
    miss = np.hypot(estimate.diag - groups.mean(0), groups.std(0, ddof=1) / 30**0.5)
    np.testing.assert_allclose(estimate.stderr, miss, rtol=1e-3)
    assert estimate.num_matvecs == 90
