"""Each example runs at a small size, and prints what it should."""

import pathlib
import subprocess
import sys

import numpy as np
import scipy.io
import scipy.sparse

EXAMPLES = pathlib.Path(__file__).parent.parent / "examples"


def run(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def assert_error_is_as_predicted(output, rtol):
    _, measured, predicted = map(float, output.splitlines()[-1].split())
    np.testing.assert_allclose(measured, predicted, rtol=rtol)


def test_hessian_digits():
    assert_error_is_as_predicted(run("hessian_digits.py", "--width", 8, "--budgets", 256), 0.3)


def test_matrix_market(tmp_path):
    matrix = scipy.sparse.random_array((300, 300), density=0.05, rng=0) + scipy.sparse.eye(300)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    assert_error_is_as_predicted(run("matrix_market.py", tmp_path / "a.mtx", "--budgets", 64), 0.2)
