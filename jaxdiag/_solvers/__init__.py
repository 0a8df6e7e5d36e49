"""Solvers on plain functions: conjugate gradients, Lanczos and Cholesky factorizations."""
