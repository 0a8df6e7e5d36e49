"""Lattice colorings of arrays that are treated as grids. They depend only on the shapes.

    color(x) = Σₐ stepₐ · xₐ  mod count

The entries of one color form a lattice. A beam search over the axes picks the steps that minimize a
model of the coupling between entries of the same color. The search is jaxdiag's own.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree

# How many partial choices of steps the search keeps from one axis to the next.
_BEAM = 64
_MOST_TRIED_STEPS = 512
# The modeled coupling at distance d along an axis is exp(−2 (_DECAY·d / (2·spacing))^1.5), where
# `spacing` is the typical distance between entries of one color.
_DECAY = 4.0
# An axis this short is taken to index the components of a field, which are all coupled.
_SHORT_AXIS = 4
_MOST_STENCIL_COLORS = 64
_NEAR_ROWS = 4
# Adjacent entries of one color spoil a stencil, which would otherwise be exact.
_ADJACENT = 4.0


def lattice_colors(like: PyTree, count: int) -> PyTree:
    """`count` colors, with steps that spread each of them as evenly as a lattice can."""
    specs, treedef = trees.flatten(like)
    shapes, starts = [spec.shape for spec in specs], trees.starts(specs)

    def colors(number: int, spec: jax.ShapeDtypeStruct) -> jax.Array:
        # Leaves of one shape may be coupled fields on one grid, so they form a further axis.
        across, *steps = _steps((shapes.count(spec.shape), *spec.shape), count)
        # Other leaves are offset by their position, so that small ones get different colors.
        offset = starts[shapes.index(spec.shape)] + across * shapes[:number].count(spec.shape)
        return (_lattice(spec, steps, [count] * spec.ndim) + offset % count) % count

    return treedef.unflatten(colors(*item) for item in enumerate(specs))


def host_lattice_colors(shape: tuple[int, ...], count: int) -> np.ndarray:
    """The same for one array, flattened, in NumPy."""
    places = np.indices(shape, np.int32).reshape(len(shape), -1)
    return (np.array(_steps(shape, count)) @ places % count).astype(np.int32)


def hidden_conflicts(length: int, count: int) -> float:
    """How badly `count` cyclic colors would suit the grids that a vector of `length` may hold.

    The stride of a grid's axis divides the length. A stride conflicts if it gives one color to
    nearby entries, and it counts for more the closer its grid is to a square or a cube.
    """
    small = [s for s in range(_SHORT_AXIS + 1, math.isqrt(length) + 1) if length % s == 0]
    total = 0.0
    for stride in {*small, *(length // s for s in small)}:
        skew = min(abs(math.log2(stride / length**power)) for power in (1 / 3, 1 / 2, 2 / 3))
        # The distance from an entry to the nearest one of its color, in the next few rows.
        offsets = ((rows, stride * rows % count) for rows in range(1, _NEAR_ROWS + 1))
        nearest = min(math.hypot(rows, min(x, count - x)) for rows, x in offsets)
        wanted = max(min(math.sqrt(count) / 2, _NEAR_ROWS) - 2 * skew, 1.5)
        total += (max(1 - nearest / wanted, 0) + _ADJACENT * (nearest < 1.5)) * 8**-skew
    return round(total, 6)


def stencil_colors(like: PyTree) -> tuple[PyTree, int]:
    """Colors with period 2 along each long axis, and their number.

    They separate the entries of any stencil that reaches one step along each axis. An array that
    would need more than `_MOST_STENCIL_COLORS` gets a single color.
    """

    def periods(shape: tuple[int, ...]) -> list[int]:
        found = [length if length <= _SHORT_AXIS else 2 for length in shape]
        return found if math.prod(found) <= _MOST_STENCIL_COLORS else [1] * len(shape)

    def colors(spec: jax.ShapeDtypeStruct) -> jax.Array:
        own = periods(spec.shape)
        return _lattice(spec, [math.prod(own[axis + 1 :]) for axis in range(spec.ndim)], own)

    count = max(math.prod(periods(x.shape)) for x in jax.tree.leaves(like))
    return jax.tree.map(colors, like), count


def _lattice(spec: jax.ShapeDtypeStruct, steps: Sequence[int], periods: Sequence[int]) -> jax.Array:
    """Σₐ stepₐ · (xₐ mod periodₐ), for each entry x of the array."""
    colors = jnp.zeros(spec.shape, jnp.int32)
    for axis, (step, period) in enumerate(zip(steps, periods, strict=True)):
        colors += step * (jax.lax.broadcasted_iota(jnp.int32, spec.shape, axis) % period)
    return trees.conform(colors, spec)


@functools.lru_cache(256)
def _steps(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The step for each axis that minimizes the total coupling between entries of one color.

    The coupling is a product over the axes, so a discrete Fourier transform turns the total into a
    sum over `count` frequencies of products of one-dimensional spectra.
    """
    if 0 in shape:
        return (0,) * len(shape)
    spacing = float(count)
    for long, length in enumerate(sorted(shape)):
        # If an axis is shorter than the spacing, the spacing along the other axes can be larger.
        rest = count / math.prod(sorted(shape)[:long])
        if (spacing := max(rest, 1) ** (1 / (len(shape) - long))) <= length:
            break
    frequencies = np.arange(count)
    tried = np.random.default_rng(0).permutation(count)[:_MOST_TRIED_STEPS]
    order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    choices, spectra = np.zeros((1, 0), int), np.ones((1, count))
    for axis in order:
        steps = np.array([1]) if axis == order[0] else tried
        own = _spectrum(shape[axis], count, spacing)[steps[:, None] * frequencies % count]
        # Mirror-image lattices tie. Rounding keeps the choice between them from depending on the
        # processor's last digits.
        weights = (spectra @ own.T / count).round(10)
        best = np.argsort(weights, axis=None, kind="stable")[:_BEAM]
        kept, step = np.divmod(best, len(steps))
        choices, spectra = np.c_[choices[kept], steps[step]], spectra[kept] * own[step]
    return tuple(int(step) for step in choices[0][np.argsort(order)])


def _spectrum(length: int, count: int, spacing: float) -> np.ndarray:
    """The Fourier transform of the coupling along one axis, which is treated as periodic."""
    offsets = np.arange(1, length)
    distances = np.minimum(offsets, length - offsets)
    weights = np.exp(-((distances * _DECAY / spacing / 2) ** 1.5) * 2) * (1 - offsets / length)
    return 1 + 2 * np.fft.fft(np.bincount(offsets % count, weights, count)).real
