"""The MLP and 3C3D beside BackPACK, on the same weights and data. It needs the `backpack` extra."""

import functools
from collections.abc import Callable
from typing import Any

import backpack
import jax
import numpy as np
import real_networks
import timing
import torch
from backpack import extensions
from torch import nn

import jaxdiag as jd

LOSS = jd.losses.softmax_cross_entropy
RUNS = 8
EXTENSIONS = {
    "Fisher": (extensions.SumGradSquared, "sum_grad_squared"),
    "exact Gauss-Newton": (extensions.DiagGGNExact, "diag_ggn_exact"),
    "one sample": (extensions.DiagGGNMC, "diag_ggn_mc"),
}


def torch_mlp() -> list[nn.Module]:
    return [nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)]


def torch_3c3d() -> list[nn.Module]:
    layers: list[nn.Module] = []
    for shape, padding in (((3, 64, 5), 0), ((64, 96, 3), 0), ((96, 128, 3), 1)):
        layers += [
            nn.Conv2d(*shape, padding=padding),
            nn.ReLU(),
            nn.MaxPool2d(3, 2, ceil_mode=True),
        ]
    dense = [nn.Linear(1152, 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU(), nn.Linear(256, 10)]
    return [*layers, nn.Flatten(), *dense]


def in_torch_layout(tree: Any) -> list[np.ndarray]:
    """Each layer's weight and bias, in order. PyTorch flattens an image channels first."""
    arrays = []
    for _, layer in sorted(tree["params"].items()):
        kernel = np.asarray(layer["kernel"])
        if len(kernel) == 1152:
            kernel = kernel.reshape(9, 128, -1).swapaxes(0, 1).reshape(kernel.shape)
        arrays += [
            kernel.T if kernel.ndim == 2 else kernel.transpose(3, 2, 0, 1),
            np.asarray(layer["bias"]),
        ]
    return arrays


def peer(layers: list[nn.Module], problem: real_networks.Problem) -> Callable[[str], list[Any]]:
    model, loss = backpack.extend(nn.Sequential(*layers)), backpack.extend(nn.CrossEntropyLoss())
    for weight, array in zip(model.parameters(), in_torch_layout(problem.params), strict=True):
        weight.data = torch.tensor(np.ascontiguousarray(array))
    x = np.asarray(problem.x)
    x = torch.tensor(np.ascontiguousarray(x if x.ndim == 2 else x.transpose(0, 3, 1, 2)))
    y = torch.tensor(np.asarray(problem.y, np.int64))

    def run(work: str) -> list[Any]:
        extension, attribute = EXTENSIONS[work]
        model.zero_grad()
        with backpack.backpack(extension()):
            loss(model(x), y).backward()
        return [getattr(weight, attribute) for weight in model.parameters()]

    return run


def error(found: list[Any], truth: list[Any], scale: float = 1) -> float:
    a, b = (np.concatenate([np.ravel(x) for x in arrays]) for arrays in (found, truth))
    return float(np.linalg.norm(scale * a - b) / np.linalg.norm(b))


def rows(problem: real_networks.Problem, theirs: Callable[[str], list[Any]]) -> list[list[str]]:
    model_fn, *data = problem
    sample = jax.jit(jd.ggn_diag(model_fn, LOSS, 1, per_example=True))
    ours = {
        "Fisher": timing.compile_for(jd.empirical_fisher_diag(model_fn, LOSS), *data),
        "exact Gauss-Newton": timing.compile_for(jd.exact_ggn_diag(model_fn, LOSS), *data),
        "one sample": timing.compile_for(sample, jax.random.key(0), *data),
    }
    fisher, truth = (in_torch_layout(ours[work]()) for work in list(ours)[:2])
    assert error(theirs("Fisher"), fisher, len(problem.x)) < 1e-2
    assert error(theirs("exact Gauss-Newton"), truth) < 1e-2
    found = []
    for work, run in ours.items():
        a, b = timing.race({"ours": run, "theirs": functools.partial(theirs, work)}, 5).values()
        found.append([work, timing.ms(a), timing.ms(b), f"{a / b:.2f}"])
    draws = [
        (in_torch_layout(sample(jax.random.key(i), *data)), theirs("one sample"))
        for i in range(RUNS)
    ]
    errors = np.sqrt(np.mean([[error(x, truth) ** 2 for x in pair] for pair in draws], 0))
    at_equal_time = errors[0] / errors[1] * (a / b) ** 0.5
    return [
        *found,
        ["its error", *(f"{x:.2f}" for x in (*errors, at_equal_time))],
    ]


def main() -> None:
    torch.manual_seed(0)
    timing.print_header("model", "work", "jaxdiag", "BackPACK", "ratio")
    for name, model, shape, layers in (
        ("MLP", real_networks.MLP(), (128, 784), torch_mlp()),
        ("3C3D", real_networks.ThreeConvThreeDense(), (32, 32, 32, 3), torch_3c3d()),
    ):
        problem = real_networks.problem(model, shape)
        for row in rows(problem, peer(layers, problem)):
            timing.print_row([name, *row])


if __name__ == "__main__":
    main()
