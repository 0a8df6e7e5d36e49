"""A regression's leverages: the design, its hat matrix, and two estimators of the diagonal."""
