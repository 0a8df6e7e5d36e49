"""The networks of `models.py` in PyTorch, with BackPACK. It needs the `backpack` extra."""

from collections.abc import Callable
from typing import Any

import backpack
import numpy as np
import torch
from backpack import extensions
from torch import nn

from common import models

EXTENSIONS = {
    "Fisher": (extensions.SumGradSquared, "sum_grad_squared"),
    "exact Gauss-Newton": (extensions.DiagGGNExact, "diag_ggn_exact"),
    "one sample": (extensions.DiagGGNMC, "diag_ggn_mc"),
    "Hessian": (extensions.DiagHessian, "diag_h"),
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


def torch_smooth_mlp() -> list[nn.Module]:
    return [nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 10)]


def torch_smooth_cnn() -> list[nn.Module]:
    convolutions = [nn.Conv2d(1, 4, 3), nn.Tanh(), nn.Conv2d(4, 8, 3, stride=2), nn.Tanh()]
    return [*convolutions, nn.Flatten(), nn.Linear(128, 10)]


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


def _tensor(array: np.ndarray) -> torch.Tensor:
    """With plain strides. With a single channel, PyTorch would take others for channels last."""
    return torch.tensor(array.ravel()).reshape(array.shape)


def peer(layers: list[nn.Module], problem: models.Network) -> Callable[[str], list[Any]]:
    """With the weights and data of `problem`, a function that runs one of `EXTENSIONS`."""
    model, loss = backpack.extend(nn.Sequential(*layers)), backpack.extend(nn.CrossEntropyLoss())
    for weight, array in zip(model.parameters(), in_torch_layout(problem.params), strict=True):
        weight.data = _tensor(array)
    x = np.asarray(problem.x)
    x = _tensor(x if x.ndim == 2 else x.transpose(0, 3, 1, 2))
    y = torch.tensor(np.asarray(problem.y, np.int64))

    def run(work: str) -> list[Any]:
        extension, attribute = EXTENSIONS[work]
        model.zero_grad()
        with backpack.backpack(extension()):
            loss(model(x), y).backward()
        return [getattr(weight, attribute) for weight in model.parameters()]

    return run


LAYERS = {
    "MLP": torch_mlp,
    "3C3D": torch_3c3d,
    "tanh MLP": torch_smooth_mlp,
    "tanh CNN": torch_smooth_cnn,
}
