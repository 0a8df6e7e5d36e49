"""Follows single entries of the parameters through slices, reshapes and entrywise functions.

Parameters often pass through those before they meet an example: out of one flat vector, say, or
through `exp`. A value that they reach by such steps alone is *followed*, and the entries that one
of its entries is computed from are that entry's *parents*.

If an entry θᵢ reaches only one entry wⱼ of the weights that the examples see, then the chain rule
gives its curvature from wⱼ's alone. Such an entry is *isolated*.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Step
from jaxdiag._tracing.reading import custom_rules
from jaxdiag._tracing.reading.dataflow import Dataflow, is_moving, moving_inputs

# For each leaf of the parameters: one number for all of its entries, or one for each.
PerEntry = dict[int, Any]
# Arrays shaped like a value, which together number the parents of each of its entries.
Parents = list[np.ndarray]

NOT_ISOLATED = -1
_NO_PARENT = -1
# Parents are listed on the host. A larger value, or one with more parents to an entry, counts as
# mixing them, which keeps the time to read a loss linear in its number of leaves.
_LARGEST = 2**25
_MOST_PARENTS = 8


class _Whole(NamedTuple):
    """What a value is made from if it has one entry for each of a leaf's, and so needs no list."""

    leaf: int
    # The steps that have changed the order of the entries on the way.
    transposes: tuple[int, ...] = ()


class Entries:
    """`leaves` are the parameters' slots, and `moving` the values with a derivative in them."""

    def __init__(self, flow: Dataflow, leaves: Sequence[int]) -> None:
        self.flow, self.leaves = flow, list(leaves)
        self.moving = flow.moving(leaves)
        # Entries are numbered through all leaves.
        self._first_numbers = np.cumsum([0, *map(flow.size, leaves)])
        self.size = int(self._first_numbers[-1])
        self._positions = {leaf: position for position, leaf in enumerate(leaves)}
        # The leaves that each moving value has a derivative in, as the bits of an int.
        self._leaf_bits = {leaf: 1 << position for position, leaf in enumerate(leaves)}
        self._followed = set(leaves)
        self._whole = {leaf: _Whole(leaf) for leaf in leaves}
        self._parents: dict[int, Parents | None] = {}
        for step in flow.steps:
            if any(slot in self.moving for slot in step.outputs):
                self._follow(step)

    def _follow(self, step: Step) -> None:
        sources = moving_inputs(step, self.moving)
        self._leaf_bits.update(dict.fromkeys(step.outputs, self._bits_of(sources)))
        if not self._followed.issuperset(sources):
            return
        is_entrywise = custom_rules.is_entrywise(step, self.moving)
        if not (is_entrywise or _is_fixed_move(step)):
            return
        self._followed.update(step.outputs)

        origins = {self._whole.get(slot) for slot in sources}
        origin = origins.pop()
        if origin is None or origins or not (is_entrywise or step.name in primitives.RESHAPES):
            return
        if step.name == "transpose":
            origin = _Whole(origin.leaf, origin.transposes + step.outputs)
        for slot in step.outputs:
            if self.flow.size(slot) == self.flow.size(origin.leaf):
                self._whole[slot] = origin

    def is_followed(self, slot: int) -> bool:
        return slot in self._followed

    def is_sliced(self, slot: int) -> bool:
        """Whether the value is a leaf, or a part that is cut from one."""
        if slot not in self._followed:
            return False
        return slot in self._positions or self.flow.producers[slot].name in primitives.CUTS

    def is_whole(self, slot: int) -> bool:
        """Whether the value has one entry for each of a leaf's."""
        return slot in self._whole

    def leaves_of(self, slots: Iterable[int]) -> list[int]:
        """The leaves that any of the values has a derivative in."""
        bits, leaves = self._bits_of(slots), []
        while bits:
            position = bits.bit_length() - 1
            leaves.append(self.leaves[position])
            bits ^= 1 << position
        return leaves[::-1]

    def has_single_parents(self, slots: Sequence[int]) -> bool:
        """Whether at each place the values are functions of one entry, the same for all of them."""
        if not self._followed.issuperset(slots):
            return False
        origins = {self._whole.get(slot) for slot in slots}
        if len(origins) == 1 and None not in origins:
            return True
        together: Parents = []
        for slot in slots:
            parents = self._parents_of(slot)
            if parents is None:
                return False
            together += parents
        return len(_merged(together)) <= 1

    def colors(self, weights: Sequence[int]) -> PerEntry:
        """For each entry that reaches `weights`, a color from 0 up, or else `NOT_ISOLATED`.

        Isolated entries that reach the same entry of a weight have different colors.
        """
        num_weights = collections.Counter(x for weight in weights for x in self.leaves_of([weight]))
        of_whole_leaves: PerEntry = {}
        listed: list[tuple[np.ndarray, int]] = []
        for weight in weights:
            # One complex entry has two real ones, which the chain rule would have to keep apart.
            is_real = self.flow.is_real(weight)
            if is_real and weight in self._whole and num_weights[self._whole[weight].leaf] == 1:
                of_whole_leaves[self._whole[weight].leaf] = 0
                continue
            parents = self._parents_of(weight) if is_real else None
            if parents is None:
                self._list_reach([weight], listed, of_whole_leaves)
            else:
                listed += [(numbers, color) for color, numbers in enumerate(parents)]
        return self._tabulate(listed) | of_whole_leaves

    def support(self, slots: Sequence[int]) -> PerEntry:
        """`colors` for values of any kind: every entry that reaches them is `NOT_ISOLATED`."""
        of_whole_leaves: PerEntry = {}
        listed: list[tuple[np.ndarray, int]] = []
        self._list_reach(slots, listed, of_whole_leaves)
        return self._tabulate(listed) | of_whole_leaves

    def _bits_of(self, slots: Iterable[int]) -> int:
        bits = 0
        for slot in slots:
            bits |= self._leaf_bits.get(slot, 0)
        return bits

    def _list_reach(
        self, slots: Sequence[int], listed: list[tuple[np.ndarray, int]], of_whole_leaves: PerEntry
    ) -> None:
        """Marks the entries that reach `slots` as not isolated: in a list, or as a whole leaf."""
        seen, pending = set(slots), list(slots)
        while pending:
            slot = pending.pop()
            if slot in self._whole:
                of_whole_leaves[self._whole[slot].leaf] = NOT_ISOLATED
                continue
            parents = self._parents_of(slot)
            if parents is None:
                sources = set(moving_inputs(self.flow.producers[slot], self.moving)) - seen
                pending += sources
                seen |= sources
            else:
                listed += [(numbers, NOT_ISOLATED) for numbers in parents]

    def _tabulate(self, listed: list[tuple[np.ndarray, int]]) -> PerEntry:
        """An entry that is listed twice is not isolated. One that is not listed gets color 0."""
        if not listed:
            return {}
        # Two of a broadcast's copies show as much as all of them.
        listed = [(_with_two_copies(numbers), color) for numbers, color in listed]
        numbers = np.concatenate([numbers.ravel() for numbers, _ in listed])
        colors = np.repeat([color for _, color in listed], [numbers.size for numbers, _ in listed])
        numbers, first_places, counts = np.unique(numbers, return_index=True, return_counts=True)
        colors = np.where(counts > 1, NOT_ISOLATED, colors[first_places])

        bounds = np.searchsorted(numbers, self._first_numbers)
        table = {}
        for position in np.flatnonzero(np.diff(bounds)):
            leaf, in_leaf = self.leaves[position], slice(bounds[position], bounds[position + 1])
            leaf_colors = np.zeros(self.flow.size(leaf), np.int32)
            leaf_colors[numbers[in_leaf] - self._first_numbers[position]] = colors[in_leaf]
            table[leaf] = leaf_colors.reshape(self.flow.shape(leaf))
        return table

    def _parents_of(self, slot: int) -> Parents | None:
        """None if the value is not followed, or its parents are too many to list."""
        if slot not in self._followed:
            return None
        if slot not in self._parents:
            for leaf in self.leaves_of([slot]):
                if leaf not in self._parents:
                    self._parents[leaf] = self._numbers_of(leaf)
            for step in self.flow.steps_for([slot], self._parents):
                if self._followed.issuperset(step.outputs):
                    self._parents.update(zip(step.outputs, self._apply(step), strict=True))
        return self._parents[slot]

    def _numbers_of(self, leaf: int) -> Parents | None:
        if self.flow.size(leaf) > _LARGEST:
            return None
        numbers = np.arange(self.flow.size(leaf)) + self._first_numbers[self._positions[leaf]]
        return [numbers.reshape(self.flow.shape(leaf))]

    def _apply(self, step: Step) -> Sequence[Parents | None]:
        """The parents of the step's outputs, from those of its inputs."""
        unknown = [None] * len(step.outputs)
        of_inputs: list[Parents] = []
        for atom in step.inputs:
            # A value under `stop_gradient` has no parents, and neither has data.
            parents = self._parents.get(atom) if is_moving(atom, self.moving) else []  # type: ignore[arg-type]
            if parents is None:
                return unknown
            of_inputs.append(parents)
        if any(self.flow.size(slot) > _LARGEST for slot in step.outputs):
            return unknown

        if step.name not in _MOVES:
            shape = self.flow.shape(step.outputs[0])
            merged = _merged([np.broadcast_to(x, shape) for parents in of_inputs for x in parents])
            return unknown if len(merged) > _MOST_PARENTS else [merged] * len(step.outputs)

        # The first parents of all inputs are moved together, then the second ones, and so on.
        of_outputs: list[Parents] = [[] for _ in step.outputs]
        for rank in range(max(map(len, of_inputs))):
            arrays = [
                parents[rank] if rank < len(parents) else np.broadcast_to(_NO_PARENT, shape)
                for parents, shape in zip(of_inputs, map(self.flow.shape, step.inputs), strict=True)
            ]
            for parents, moved in zip(of_outputs, _MOVES[step.name](step, *arrays), strict=True):
                parents.append(np.asarray(moved))
        return of_outputs


def num_not_isolated(flow: Dataflow, colors: PerEntry) -> int:
    return num_entries(flow, not_isolated(colors))


def num_entries(flow: Dataflow, masks: PerEntry) -> int:
    total = 0
    for leaf, mask in masks.items():
        if np.ndim(mask) == 0:
            # One flag stands for the whole leaf.
            total += int(mask) * flow.size(leaf)
        else:
            total += int(np.sum(mask))
    return total


def not_isolated(colors: PerEntry) -> PerEntry:
    """A mask for each leaf that has such entries."""
    masks = {leaf: np.equal(leaf_colors, NOT_ISOLATED) for leaf, leaf_colors in colors.items()}
    return {leaf: mask for leaf, mask in masks.items() if mask.any()}


def _with_two_copies(numbers: np.ndarray) -> np.ndarray:
    return numbers[tuple(slice(2) if stride == 0 else slice(None) for stride in numbers.strides)]


def _merged(parents: Parents) -> Parents:
    """Fewer arrays with the same entries at each place."""
    merged: Parents = []
    for new in parents:
        for i, old in enumerate(merged):
            if old.shape == new.shape and np.all((old == new) | (old < 0) | (new < 0)):
                merged[i] = np.maximum(old, new)
                break
        else:
            merged.append(new)
    return merged


def _is_fixed_move(step: Step) -> bool:
    """Whether the step only moves entries, to places that `_MOVES` can compute now."""
    if step.name not in _MOVES or not jaxprs.keeps_order(step.eqn):
        return False
    if step.name == "pad":
        config = step.eqn.params["padding_config"]
        return all(low >= 0 and high >= 0 and interior == 0 for low, high, interior in config)
    if step.name == "dynamic_slice":
        return not any(isinstance(start, int) for start in step.inputs[1:])
    return True


def _slice(step: Step, x: np.ndarray) -> list[np.ndarray]:
    params = step.eqn.params
    strides = params["strides"] or [1] * x.ndim
    return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]


def _dynamic_slice(step: Step, x: np.ndarray, *_: np.ndarray) -> list[np.ndarray]:
    literals: Any = step.inputs[1:]
    sizes = np.array(step.eqn.params["slice_sizes"], int)
    starts = np.clip([int(literal.val) for literal in literals], 0, x.shape - sizes)
    return [x[tuple(map(slice, starts, starts + sizes))]]


def _broadcast(step: Step, x: np.ndarray) -> list[np.ndarray]:
    shape, kept = step.eqn.params["shape"], step.eqn.params["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return [np.broadcast_to(np.expand_dims(x, added), shape)]


def _pad(step: Step, x: np.ndarray, fill: np.ndarray) -> list[np.ndarray]:
    widths = [(low, high) for low, high, _ in step.eqn.params["padding_config"]]
    return [np.pad(x, widths, constant_values=fill)]


def _split(step: Step, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(step.eqn.params["sizes"])[:-1], step.eqn.params["axis"])


# NumPy's equivalent of each primitive that only moves entries.
_MOVES: dict[str, Callable[..., Sequence[Any]]] = {
    "reshape": lambda step, x: [x.reshape(step.eqn.params["new_sizes"])],
    "squeeze": lambda step, x: [x.squeeze(step.eqn.params["dimensions"])],
    "transpose": lambda step, x: [x.transpose(step.eqn.params["permutation"])],
    "rev": lambda step, x: [np.flip(x, step.eqn.params["dimensions"])],
    "concatenate": lambda step, *xs: [np.concatenate(xs, step.eqn.params["dimension"])],
    "stack": lambda step, *xs: [np.stack(xs, step.eqn.params["axis"])],
    "unstack": lambda step, x: list(np.moveaxis(x, step.eqn.params["axis"], 0)),
    "split": _split,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
}
