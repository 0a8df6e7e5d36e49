"""Estimates the diagonal of a matrix in a Matrix Market file."""

import argparse

import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from error_table import print_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a .mtx file that holds a square matrix")
    parser.add_argument("--budgets", type=int, nargs="+", default=[16, 64, 256])
    options = parser.parse_args()
    try:
        matrix = scipy.sparse.csr_array(scipy.io.mmread(options.path, spmatrix=False)) * 1.0
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {options.path} as a Matrix Market file: {error}")
    if matrix.shape[0] != matrix.shape[1]:
        parser.error(f"{options.path} has shape {matrix.shape}; pass a square matrix")

    print(f"n = {matrix.shape[0]}, {matrix.nnz} entries")
    print_errors(matrix, matrix.diagonal(), scipy.sparse.linalg.norm(matrix) ** 2, options.budgets)


if __name__ == "__main__":
    main()
