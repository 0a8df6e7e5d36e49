"""The Jacobian of a value in the sources, as a short sum Σ diag(scale) · block.

A block is a sparse matrix of one of two kinds, `Picks` or `Sums`. An entrywise step changes only
the scales, which are shaped like the value. So a block's entries are touched just once, at the end.

Nothing is computed here. An array is named by a slot that `Dataflow.derive` has added to the
program's graph, and is computed later if the diagonal turns out to need it.
"""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._curvature.hessian.sparse import moves
from jaxdiag._curvature.hessian.sparse.moves import Move, Shape, Window
from jaxdiag._tracing.reading.dataflow import Dataflow

# The slot of an array of factors. None stands for ones.
Scale = int | None


@dataclasses.dataclass(frozen=True, eq=False)
class Picks:
    """Each entry of a value is one entry of `source`, or zero."""

    source: int
    shape: Shape
    # The slot of the number of each entry's origin.
    origins: int
    # Whether no entry of the source is picked twice.
    is_injective: bool = True
    # These are `move` of `parent`'s, unless they are the source itself.
    parent: "Picks | None" = None
    move: Move | None = None
    # Two of one family, with different shifts, pick the same entry at no place.
    family: Hashable = None
    shift: Hashable = None

    def never_meets(self, other: "Picks") -> bool:
        return self.family is not None and self.family == other.family and self.shift != other.shift


@dataclasses.dataclass(frozen=True, eq=False)
class Sums:
    """Each entry of a value is a weighted sum of entries of a source: a matrix of triplets.

    The triplets' columns are `picks`. Their coefficients and rows are arrays of the same shape.
    """

    picks: Picks
    coefficients: Scale
    rows: int
    # Whether two triplets may have the same row and column. They must then be added up first.
    may_repeat: bool

    @property
    def source(self) -> int:
        return self.picks.source

    @property
    def shape(self) -> Shape:
        return self.picks.shape


Block = Picks | Sums
Jacobian = dict[Block, Scale]


class Algebra:
    """Makes Jacobians from others, and counts the entries that computing them would touch."""

    def __init__(self, flow: Dataflow, dtype: Any) -> None:
        self.flow, self.dtype, self.work = flow, dtype, 0
        # Every `Picks` so far, each after its parent.
        self.all_picks: list[Picks] = []
        self._identities: dict[int, Picks] = {}
        self._moved_picks: dict[tuple[Picks, Hashable], Picks] = {}

    def identity(self, source: int) -> Jacobian:
        shape = self.flow.shape(source)
        picks = Picks(source, shape, self.flow.derive(lambda: moves.numbers(shape)))
        self.all_picks.append(picks)
        self._identities[source] = picks
        return {picks: None}

    def scaled(self, jacobian: Jacobian, factors: Scale) -> Jacobian:
        return {block: self.times(scale, factors) for block, scale in jacobian.items()}

    def added(self, jacobians: Iterable[Jacobian], shape: Shape) -> Jacobian:
        total: Jacobian = {}
        for jacobian in jacobians:
            for block, scale in jacobian.items():
                if block in total:
                    scale = self.flow.derive(
                        jnp.add, *(self.array(x, shape) for x in (total[block], scale))
                    )
                total[block] = scale
        return total

    def moved(self, jacobian: Jacobian, move: Move) -> Jacobian:
        """Where `move.num_copies` is None, the Jacobian must hold only `Picks`."""
        parts = []
        for block, scale in jacobian.items():
            if isinstance(block, Picks):
                moved: Block = self._move_picks(block, move)
            else:
                moved = self._move_sums(block, move)
            parts.append({moved: self._move_scale(scale, move)})
        return self.added(parts, move.shape)

    def joined(self, pieces: Sequence[tuple[Jacobian, Move]]) -> Jacobian:
        """The sum of `Picks` that are moved to separate places, as by a concatenation.

        One block from each piece can then share a block of the result. Otherwise each `jnp.roll`
        or reflected padding would multiply their number.
        """
        layers = collections.defaultdict(list)
        for jacobian, move in pieces:
            ranks: collections.Counter[int] = collections.Counter()
            for picks, scale in jacobian.items():
                layers[picks.source, ranks[picks.source]].append((picks, scale, move))
                ranks[picks.source] += 1

        joined: Jacobian = {}
        for (source, _), layer in layers.items():
            if len(layer) == 1:
                ((picks, scale, move),) = layer
                joined |= self.moved({picks: scale}, move)
                continue
            origins = self.sum([self._move_scale(picks.origins, move) for picks, _, move in layer])  # type: ignore[union-attr]
            scales = [
                self._move_scale(self.array(x, picks.shape), move) for picks, x, move in layer
            ]
            lookup = moves.lookup(self.flow.shape(source), origins, layer[0][2].shape)
            joined[self._move_picks(self._identities[source], lookup)] = self.sum(scales)
        return joined

    def sum(self, slots: Sequence[Any]) -> int:
        return self.flow.derive(lambda first, *others: sum(others, first), *slots)

    def summed(self, jacobian: Jacobian, rows: int, *, is_distinct: bool = False) -> Jacobian:
        """The Jacobian of sums, to which each entry is added at its number in `rows`.

        `is_distinct` promises that no sum has two copies of an entry that the last move made.
        """
        sums: Jacobian = {}
        for block, scale in jacobian.items():
            self.work += math.prod(block.shape)
            if isinstance(block, Picks):
                was_injective = block.parent is not None and block.parent.is_injective
                may_repeat = not (block.is_injective or (is_distinct and was_injective))
                sums[Sums(block, scale, rows, may_repeat)] = None
            else:
                coefficients = self.times(block.coefficients, self.at_rows(scale, block))
                new_rows = self.flow.derive(moves.take, rows, block.rows)
                sums[Sums(block.picks, coefficients, new_rows, may_repeat=True)] = None
        return sums

    def times(self, a: Scale, b: Scale) -> Any:
        if a is None:
            return b
        if b is None:
            return a
        return self.flow.derive(jnp.multiply, a, b)

    def array(self, scale: Scale, shape: Shape) -> int:
        if scale is None:
            return self.flow.derive(lambda: jnp.ones(shape, self.dtype))
        return scale

    def at_rows(self, scale: Scale, sums: Sums) -> Any:
        """For each triplet, the entry of an array shaped like the value that is in its row."""
        if scale is None:
            return None
        return self.flow.derive(moves.take, scale, sums.rows)

    def _move_scale(self, scale: Scale, move: Move) -> Scale:
        if scale is None:
            return None
        return self.flow.derive(move.apply, scale, *move.indices)

    def _move_picks(self, picks: Picks, move: Move) -> Picks:
        if isinstance(move.key, Window) and picks.move and isinstance(picks.move.key, Window):
            assert picks.parent is not None
            move = move.key.of(picks.move.key).as_move(picks.parent.shape)
            picks = picks.parent
        if (picks, move.key) in self._moved_picks:
            return self._moved_picks[picks, move.key]

        family: Hashable = None
        shift: Hashable = None
        if isinstance(move.key, Window) and picks.is_injective:
            family, shift = (picks, move.key.strides), move.key.starts
        elif picks.family is not None:
            family, shift = (picks.family, move.key), picks.shift
        origins = self.flow.derive(move.apply, picks.origins, *move.indices)
        is_injective = picks.is_injective and move.is_injective
        moved = Picks(picks.source, move.shape, origins, is_injective, picks, move, family, shift)
        self.work += math.prod(move.shape)
        self.all_picks.append(moved)
        self._moved_picks[picks, move.key] = moved
        return moved

    def _move_sums(self, sums: Sums, move: Move) -> Sums:
        """Each copy that the move makes of an entry gets a copy of that entry's triplets."""
        shape = (move.num_copies, *sums.shape)
        repeat = moves.broadcast(sums.shape, range(1, len(shape)), shape)  # type: ignore[arg-type]
        destinations = self.flow.derive(move.destinations, *move.indices)
        rows = self.flow.derive(jax.vmap(moves.take, (0, None)), destinations, sums.rows)
        picks = self._move_picks(sums.picks, repeat)
        return Sums(picks, self._move_scale(sums.coefficients, repeat), rows, sums.may_repeat)
