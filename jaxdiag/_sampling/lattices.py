"""Colours for arrays that are taken as grids. They depend on the shapes alone."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree

# How many partial choices of steps the search keeps from one axis to the next.
_BEAM = 64
_MOST_TRIED_STEPS = 512
# Two entries weigh exp(−distance) on each other, in units of a colour's spacing over this.
_DECAY = 4.0


def lattice_colors(like: PyTree, count: int) -> PyTree:
    """The colour Σ stepₐ xₐ mod `count` of each entry x, with steps that spread each colour."""
    specs, treedef = trees.flatten(like)

    def color(spec: jax.ShapeDtypeStruct, first: int) -> jax.Array:
        colors = jnp.full(spec.shape, first % count, jnp.int32)
        for axis, step in enumerate(_steps(spec.shape, count)):
            along = (np.arange(spec.shape[axis]) * step % count).astype(np.int32)
            colors = colors + jax.lax.broadcast_in_dim(along, spec.shape, (axis,))
        return trees.conform(colors % count, spec)

    # Each leaf starts where the last ended, so that small ones do not share their colours.
    return treedef.unflatten(map(color, specs, trees.starts(specs)))


@functools.lru_cache(256)
def _steps(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Minimises the weight between entries of one colour, which is a sum over `count` waves."""
    if 0 in shape:
        return (0,) * len(shape)
    spacing = float(count)
    for long, length in enumerate(sorted(shape)):
        # An axis that is shorter than the spacing leaves more room along the others.
        rest = count / math.prod(sorted(shape)[:long])
        if (spacing := max(rest, 1) ** (1 / (len(shape) - long))) <= length:
            break
    waves = np.arange(count)
    tried = np.random.default_rng(0).permutation(count)[:_MOST_TRIED_STEPS]
    order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    choices, spectra = np.zeros((1, 0), int), np.ones((1, count))
    for axis in order:
        steps = np.array([1]) if axis == order[0] else tried
        own = _spectrum(shape[axis], count, spacing)[steps[:, None] * waves % count]
        # Rounded, or mirrored lattices would be told apart by the processor's last digits.
        weights = (spectra @ own.T / count).round(10)
        best = np.argsort(weights, axis=None, kind="stable")[:_BEAM]
        kept, step = np.divmod(best, len(steps))
        choices, spectra = np.c_[choices[kept], steps[step]], spectra[kept] * own[step]
    return tuple(int(step) for step in choices[0][np.argsort(order)])


def _spectrum(length: int, count: int, spacing: float) -> np.ndarray:
    """The Fourier transform of an axis's weights. Its ends may be joined, as `jnp.roll` does."""
    offsets = np.arange(1, length)
    distances = np.minimum(offsets, length - offsets)
    weights = np.exp(-((distances * _DECAY / spacing / 2) ** 1.5) * 2) * (1 - offsets / length)
    return 1 + 2 * np.fft.fft(np.bincount(offsets % count, weights, count)).real
