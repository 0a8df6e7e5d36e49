"""Each example runs at a small size, and prints what it should."""

import importlib
import pathlib
import re
import sys

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

pytestmark = pytest.mark.slow
EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def main(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with jax.numpy_rank_promotion("allow"):
            importlib.import_module(name).main()
        return capsys.readouterr().out

    return main


def assert_error_is_as_predicted(output, rtol):
    _, measured, predicted, _, auto, _ = map(
        float, output.splitlines()[-1].replace("ms", "").split()
    )
    np.testing.assert_allclose(measured, predicted, rtol=rtol)
    assert auto < measured


def test_hessian_digits(run):
    assert_error_is_as_predicted(run("hessian_digits", "--width", 4, "--budgets", 256), 0.3)


def test_matrix_market(run, tmp_path):
    matrix = scipy.sparse.random_array((300, 300), density=0.05, rng=0) + scipy.sparse.eye(300)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    assert_error_is_as_predicted(run("matrix_market", tmp_path / "a.mtx", "--budgets", 64), 0.2)


def test_numpyro_curvature(run):
    output = run("numpyro_curvature", "--sites", 80)
    marginal, unit = map(float, re.findall(r"(\S+) effective samples", output))
    assert marginal > 3 * unit


def test_compare_methods(run, tmp_path):
    output = run("compare_methods", "--small", "--out", tmp_path)
    errors = np.array(re.findall(r"error (\S+)", output), float)
    predicted, hutchinson, auto = errors.reshape(4, 3).T
    # Where a matrix has one large eigenvalue, the mean over 10 runs varies by about a fifth.
    np.testing.assert_allclose(hutchinson, predicted, rtol=0.25)
    # The kernel and the running sum have a few large singular values, which Auto deflates.
    np.testing.assert_array_less(auto / predicted, [0.5, 1.25, 1.25, 0.5])
    assert len(list(tmp_path.glob("*.png"))) == 1


# What each prints, and the range that every such figure must lie in.
PLOTTING = {
    "paper": (r"predicted error (\S+)", 0.95, 1.05),
    "gaussian_process": (r"relative error (\S+)", 0, 0.15),
    "robust_errors": (r"relative error (\S+)", 0, 0.02),
    "lecturers": (r"lecturer: variance (\S+)", 0.18, 0.32),
    "poisson": (r"with Jacobi: residual (\S+)", 0, 1e-8),
    "layer_traces": (r"(\S+) standard errors off", 0, 3),
    "centrality": (r"relative error (\S+)", 0, 0.01),
    "random_field": (r"relative error (\S+)", 0, 0.05),
    "tomography": (r"relative error (\S+)", 0, 0.1),
    "pruning": (r"refreshed: (\S+)% accurate with 80", 70, 100),
    "laplace": (r"Laplace: .* calibration error (\S+)", 0, 0.07),
    "fit_in_raw_units": (r"jd.optim.lbfgs: loss (\S+)", 0, 0.06),
    "train_digits": (r"\| (\S+)% \|", 30, 100),
}


@pytest.mark.parametrize("name", PLOTTING)
def test_examples_that_plot(run, name, tmp_path):
    pattern, low, high = PLOTTING[name]
    figures = list(map(float, re.findall(pattern, run(name, "--small", "--out", tmp_path))))
    assert figures and all(low <= figure <= high for figure in figures), figures
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_no_example_is_left_out():
    scripts = {path.stem for path in EXAMPLES.glob("*.py") if "__main__" in path.read_text("utf-8")}
    # The last downloads a model, and the others have tests of their own.
    others = {
        "compare_methods",
        "hessian_digits",
        "matrix_market",
        "numpyro_curvature",
        "many_hosts",
        "gpt2_curvature",
    }
    assert scripts == {*PLOTTING, *others}
