"""Lattice colorings of arrays that are treated as grids. They depend only on the shapes.

    color(x) = Σₐ stepₐ · xₐ  mod count

The entries of one color form a lattice. A beam search over the axes picks the steps that minimize a
model of the coupling between entries of the same color. The search is jaxdiag's own.

The constants here decide how far apart the entries of one color lie, and so the variance of
probing. No estimate is biased by them, and its error bars are measured afterwards.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree

# How many partial choices of steps the search keeps from one axis to the next, and how many steps
# it tries for an axis. They bound its time.
_BEAM = 64
_MOST_TRIED_STEPS = 512
# The modeled coupling at distance d along an axis is exp(−2 (_DECAY·d / (2·spacing))^1.5), where
# `spacing` is the typical distance between entries of one color. The power lies between an
# exponential's 1 and a Gaussian's 2, and the coupling is under 1% at that distance.
_DECAY = 4.0
# An axis this short is taken to index the components of a field, which are all coupled.
_SHORT_AXIS = 4
# A grid has at most so many axes that are mirrored and exchanged.
_MOST_MIRRORED_AXES = 3
_MOST_STENCIL_COLORS = 64
# How many rows of a hidden grid are searched for an entry of the same color.
_NEAR_ROWS = 4
# Entries closer than this touch, at a side or at a corner.
_TOUCHING_DISTANCE = 1.5
# The cost of such entries sharing a color, where that of any other conflict is at most 1. They
# spoil a stencil, which would otherwise be exact.
_TOUCHING_COST = 4.0


def lattice_colors(like: PyTree, count: int, choice: Any = 0) -> PyTree:
    """`count` colors, with steps that spread each of them as evenly as a lattice can.

    `choice` is any integer from 0 up, and picks one of the best lattice's mirror images.
    """
    specs, treedef = trees.flatten(like)
    shapes = [spec.shape for spec in specs]
    starts = trees.starts(specs)

    leaves = []
    for number, spec in enumerate(specs):
        # Leaves of one shape may be coupled fields on one grid, so they form a further axis.
        field_step, *best_steps = _best_steps((shapes.count(spec.shape), *spec.shape), count)
        field = shapes[:number].count(spec.shape)
        # Other leaves are offset by their position, so that small ones get different colors.
        offset = starts[shapes.index(spec.shape)] + field_step * field

        images = _mirror_images(spec.shape, best_steps, count)
        steps: Any = images[0]
        if len(images) > 1:
            steps = jnp.asarray(images, jnp.int32)[choice % len(images)]
        leaves.append((_lattice(spec, steps, [count] * spec.ndim) + offset % count) % count)
    return treedef.unflatten(leaves)


def host_lattice_colors(shape: tuple[int, ...], count: int, most: int) -> np.ndarray:
    """The same in NumPy for one flattened array, with up to `most` mirror images as rows."""
    coordinates = np.indices(shape, np.int32, sparse=True)
    rows = []
    for steps in _mirror_images(shape, _best_steps(shape, count), count)[:most]:
        colors = sum(step * (x % count) for step, x in zip(steps, coordinates, strict=True))
        rows.append(np.ravel(colors % count))
    return np.stack(rows)


def hidden_conflicts(length: int, count: int) -> float:
    """How badly `count` cyclic colors would suit the grids that a vector of `length` may hold.

    The stride of a grid's axis divides the length. A stride conflicts if it gives one color to
    nearby entries, and it counts for more the closer its grid is to a square or a cube.
    """
    divisors = [s for s in range(_SHORT_AXIS + 1, math.isqrt(length) + 1) if length % s == 0]
    strides = {*divisors, *(length // s for s in divisors)}
    total = 0.0
    for stride in strides:
        # By how many factors of two the stride differs from one of a square or a cube.
        skew = min(abs(math.log2(stride / length**power)) for power in (1 / 3, 1 / 2, 2 / 3))
        # A good lattice keeps entries about √count apart. Half of that is asked, and less of a
        # grid that is unlikely.
        wanted = max(min(math.sqrt(count) / 2, _NEAR_ROWS) - 2 * skew, _TOUCHING_DISTANCE)
        nearest = _nearest_of_one_color(stride, count)
        cost = max(1 - nearest / wanted, 0)
        if nearest < _TOUCHING_DISTANCE:
            cost += _TOUCHING_COST
        total += cost * 8**-skew
    # Rounded, so that ties do not depend on the order of the sum.
    return round(total, 6)


def _nearest_of_one_color(stride: int, count: int) -> float:
    """The distance between entries of one cyclic color, in nearby rows of length `stride`."""
    distances = []
    for rows in range(1, _NEAR_ROWS + 1):
        shift = stride * rows % count
        distances.append(math.hypot(rows, min(shift, count - shift)))
    return min(distances)


def stencil_colors(like: PyTree) -> tuple[PyTree, int]:
    """Colors with period 2 along each long axis, and their number.

    They separate the entries of any stencil that reaches one step along each axis. An array that
    would need more than `_MOST_STENCIL_COLORS` gets a single color.
    """

    def colors(spec: jax.ShapeDtypeStruct) -> jax.Array:
        periods = _stencil_periods(spec.shape)
        steps = [math.prod(periods[axis + 1 :]) for axis in range(spec.ndim)]
        return _lattice(spec, steps, periods)

    count = max(math.prod(_stencil_periods(leaf.shape)) for leaf in jax.tree.leaves(like))
    return jax.tree.map(colors, like), count


def _stencil_periods(shape: tuple[int, ...]) -> list[int]:
    periods = []
    for length in shape:
        if length <= _SHORT_AXIS:
            periods.append(length)
        else:
            periods.append(2)
    if math.prod(periods) > _MOST_STENCIL_COLORS:
        return [1] * len(shape)
    return periods


def _lattice(spec: jax.ShapeDtypeStruct, steps: Any, periods: Sequence[int]) -> jax.Array:
    """Σₐ stepₐ · (xₐ mod periodₐ), for each entry x of the array."""
    colors = jnp.zeros(spec.shape, jnp.int32)
    for axis, period in enumerate(periods):
        coordinate = jax.lax.broadcasted_iota(jnp.int32, spec.shape, axis)
        colors += steps[axis] * (coordinate % period)
    return trees.conform(colors, spec)


def _mirror_images(shape: tuple[int, ...], steps: Sequence[int], count: int) -> list[list[int]]:
    """The steps of the lattice with its long axes reversed, and those of one length exchanged.

    The modeled coupling is the same for all of them. The lattice itself comes first.
    """
    by_length = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    axes = [axis for axis in by_length if shape[axis] > _SHORT_AXIS][:_MOST_MIRRORED_AXES]
    if len(axes) < 2:
        return [list(steps)]
    lengths = [shape[axis] for axis in axes]

    images = []
    for sources in itertools.permutations(axes):
        if [shape[source] for source in sources] != lengths:
            continue
        # Reversing every axis would only rename the colors, so the first keeps its direction.
        for signs in itertools.product((1, -1), repeat=len(axes) - 1):
            image = list(steps)
            for axis, source, sign in zip(axes, sources, (1, *signs), strict=True):
                image[axis] = sign * steps[source] % count
            images.append(image)
    return images


@functools.lru_cache(256)
def _best_steps(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """The step for each axis that minimizes the total coupling between entries of one color.

    The coupling is a product over the axes, so a discrete Fourier transform turns the total into a
    sum over `count` frequencies of products of one-dimensional spectra.
    """
    if 0 in shape:
        return (0,) * len(shape)
    spacing = _spacing(shape, count)
    frequencies = np.arange(count)
    tried_steps = np.random.default_rng(0).permutation(count)[:_MOST_TRIED_STEPS]
    axes = sorted(range(len(shape)), key=lambda axis: -shape[axis])

    # Each row of the beam holds the steps of the axes so far, and the product of their spectra.
    beam_steps = np.zeros((1, 0), int)
    beam_spectra = np.ones((1, count))
    for axis in axes:
        steps = tried_steps
        if axis == axes[0]:
            # With a step of 1 along the longest axis, every color is used.
            steps = np.array([1])
        spectra = _spectrum(shape[axis], count, spacing)[steps[:, None] * frequencies % count]
        # Mirror images tie. Rounding keeps the choice between them from depending on the
        # processor's last digits.
        couplings = (beam_spectra @ spectra.T / count).round(10)
        best = np.argsort(couplings, axis=None, kind="stable")[:_BEAM]
        rows, columns = np.divmod(best, len(steps))
        beam_steps = np.column_stack([beam_steps[rows], steps[columns]])
        beam_spectra = beam_spectra[rows] * spectra[columns]
    return tuple(int(step) for step in beam_steps[0][np.argsort(axes)])


def _spacing(shape: tuple[int, ...], count: int) -> float:
    """The typical distance between entries of one color.

    Along an axis that is shorter than that, each entry gets a color of its own. The other axes
    then share the colors that are left.
    """
    lengths = sorted(shape)
    spacing = float(count)
    for num_short, length in enumerate(lengths):
        colors_left = max(count / math.prod(lengths[:num_short]), 1)
        spacing = colors_left ** (1 / (len(lengths) - num_short))
        if spacing <= length:
            break
    return spacing


def _spectrum(length: int, count: int, spacing: float) -> np.ndarray:
    """The Fourier transform of the coupling along one axis, which is treated as periodic."""
    offsets = np.arange(1, length)
    distances = np.minimum(offsets, length - offsets)
    couplings = np.exp(-2 * (distances * _DECAY / spacing / 2) ** 1.5)
    # The fraction of the entries that have another at each offset.
    fractions = 1 - offsets / length
    return 1 + 2 * np.fft.fft(np.bincount(offsets % count, couplings * fractions, count)).real
