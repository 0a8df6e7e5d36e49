"""Follows single entries of the parameters through slices, reshapes and entrywise functions.

Parameters often pass through those before they meet an example: out of one flat vector, say, or
through `exp`. If an entry θᵢ reaches only one entry wⱼ of the weights that the examples see, then
the chain rule gives its curvature from wⱼ's alone. Such an entry is called isolated here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxdiag._curvature.dataflow import Dataflow, moving_inputs
from jaxdiag._tracing import jaxprs
from jaxdiag._tracing.program import Step

# For each leaf of the parameters: one number for all of its entries, or one for each.
PerEntry = dict[int, Any]

NOT_ISOLATED = -1
# Entries are followed one by one, on the host, through values up to this size.
_LARGEST = 2**25
_NO_ENTRY = -1
_RESHAPES = ("reshape", "squeeze", "transpose", "broadcast_in_dim")
_CUTS = ("slice", "dynamic_slice", "split", "unstack")


class Entries:
    """`leaves` are the parameters' slots, and `moving` the values with a derivative in them."""

    def __init__(self, flow: Dataflow, leaves: Sequence[int]) -> None:
        self._flow, self.leaves = flow, leaves
        self.moving = flow.descendants(leaves, differentiable=True)
        sizes = [flow.size(leaf) for leaf in leaves]
        self._first = dict(zip(leaves, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._parents: dict[int, list[np.ndarray] | None] = {}
        # For a value that has one entry for each of a leaf's: the leaf, and the steps that have
        # changed the order of the entries on the way.
        self._whole: dict[int, tuple[int, tuple[int, ...]]] = {leaf: (leaf, ()) for leaf in leaves}
        self._followed = set(leaves)
        self._ancestors = {leaf: frozenset([leaf]) for leaf in leaves}
        for step in flow.steps:
            if sources := moving_inputs(step, self.moving):
                self._follow(step, sources)

    def _follow(self, step: Step, sources: list[int]) -> None:
        ancestors = frozenset().union(*(self._ancestors[slot] for slot in sources))
        self._ancestors.update(dict.fromkeys(step.outputs, ancestors))
        name, size = jaxprs.name_of(step.eqn), self._flow.size
        if not self._followed.issuperset(sources):
            return
        is_entrywise = _is_entrywise(step.eqn)
        if is_entrywise or (
            name in _MOVES and jaxprs.keeps_order(step.eqn) and _has_fixed_start(step)
        ):
            self._followed.update(step.outputs)
            origins = {self._whole.get(slot) for slot in sources}
            is_whole = is_entrywise or name in _RESHAPES
            if is_whole and len(origins) == 1 and (origin := origins.pop()):
                order = origin[1] + step.outputs * (name == "transpose")
                same = [slot for slot in step.outputs if size(slot) == size(origin[0])]
                self._whole.update(dict.fromkeys(same, (origin[0], order)))

    def is_followed(self, slot: int) -> bool:
        return slot in self._followed

    def is_sliced(self, slot: int) -> bool:
        """Whether the value is a leaf, or a part that is cut from one."""
        step = self._flow.producers.get(slot)
        return slot in self._followed and (step is None or step.eqn.primitive.name in _CUTS)

    def has_single_parents(self, slots: Sequence[int]) -> bool:
        """Whether at each place the values are functions of one entry, the same for all of them."""
        if not self._followed.issuperset(slots):
            return False
        if len({self._whole.get(slot) for slot in slots}) == 1 and slots[0] in self._whole:
            return True
        found = [self._parents_of(slot) for slot in slots]
        return None not in found and len(_merged([x for own in found for x in own or ()])) <= 1

    def colors(self, weights: Sequence[int]) -> PerEntry:
        """For each entry that reaches `weights`, a color from 0 up, or else `NOT_ISOLATED`.

        Isolated entries that reach the same entry of a weight have different colors.
        """
        colors: PerEntry = {}
        listed: list[tuple[np.ndarray, int]] = []
        for position, weight in enumerate(weights):
            leaves = self._ancestors[weight]
            others = [*weights[:position], *weights[position + 1 :]]
            if weight in self._whole and all(leaves.isdisjoint(self._ancestors[x]) for x in others):
                colors[self._whole[weight][0]] = 0
            elif (parents := self._parents_of(weight)) is not None:
                listed += [(numbers, color) for color, numbers in enumerate(parents)]
            else:
                listed += self._reach([weight], colors)
        return self._tabulate(listed) | colors

    def support(self, slots: Sequence[int]) -> PerEntry:
        """`colors` for values of any kind: every entry that reaches them is `NOT_ISOLATED`."""
        whole: PerEntry = {}
        return self._tabulate(self._reach(slots, whole)) | whole

    def _reach(self, slots: Sequence[int], whole: PerEntry) -> list[tuple[np.ndarray, int]]:
        """The entries that reach `slots`. Leaves that do so with all of theirs go into `whole`."""
        listed, seen, pending = [], set(slots), list(slots)
        while pending:
            slot = pending.pop()
            if slot in self._whole:
                whole[self._whole[slot][0]] = NOT_ISOLATED
            elif (parents := self._parents_of(slot)) is not None:
                listed += [(numbers, NOT_ISOLATED) for numbers in parents]
            else:
                pending += set(moving_inputs(self._flow.producers[slot], self.moving)) - seen
                seen.update(pending)
        return listed

    def _tabulate(self, listed: list[tuple[np.ndarray, int]]) -> PerEntry:
        """An entry that is listed twice is not isolated. One that is not listed gets color 0."""
        numbers = np.concatenate([np.zeros(0, int), *(x.ravel() for x, _ in listed)])
        given = np.repeat([color for _, color in listed], [x.size for x, _ in listed])
        numbers, places, counts = np.unique(numbers, return_index=True, return_counts=True)
        found, colors = np.where(counts > 1, NOT_ISOLATED, given[places]), {}
        for leaf, first in self._first.items():
            own = slice(*np.searchsorted(numbers, [first, first + self._flow.size(leaf)]))
            if own.stop > own.start:
                colors[leaf] = np.zeros(self._flow.shape(leaf), np.int32)
                colors[leaf].reshape(-1)[numbers[own] - first] = found[own]
        return colors

    def _parents_of(self, slot: int) -> list[np.ndarray] | None:
        """Arrays shaped like the value, which number the entries that it is computed from."""
        flow = self._flow
        if slot not in self._followed:
            return None
        if slot not in self._parents:
            for leaf in self._ancestors[slot] - self._parents.keys():
                numbers = np.arange(min(flow.size(leaf), _LARGEST)) + self._first[leaf]
                fits = flow.size(leaf) <= _LARGEST
                self._parents[leaf] = [numbers.reshape(flow.shape(leaf))] if fits else None
            for step in flow.steps_for([slot], self._parents):
                if self._followed.issuperset(step.outputs):
                    self._parents.update(zip(step.outputs, self._apply(step), strict=True))
        return self._parents[slot]

    def _apply(self, step: Step) -> list[list[np.ndarray] | None]:
        shapes, outputs = [self._flow.shape(x) for x in step.inputs], step.outputs
        known = [
            self._parents[x] if isinstance(x, int) and x in self.moving else [] for x in step.inputs
        ]
        if None in known or any(self._flow.size(slot) > _LARGEST for slot in outputs):
            return [None] * len(outputs)
        parents: Any = known
        if _is_entrywise(step.eqn):
            shape = self._flow.shape(outputs[0])
            merged = _merged([np.broadcast_to(x, shape) for own in parents for x in own])
            return [merged] * len(outputs)
        move, moved = _MOVES[step.eqn.primitive.name], []
        for depth in range(max(map(len, parents))):
            arrays = [
                own[depth] if depth < len(own) else np.broadcast_to(_NO_ENTRY, shape)
                for own, shape in zip(parents, shapes, strict=True)
            ]
            moved.append(move(step, *arrays))
        return [list(own) for own in zip(*moved, strict=True)]


def _merged(parents: list[np.ndarray]) -> list[np.ndarray]:
    """Fewer arrays with the same entries at each place."""
    merged: list[np.ndarray] = []
    for new in parents:
        for i, old in enumerate(merged):
            if old.shape == new.shape and np.all((old == new) | (old < 0) | (new < 0)):
                merged[i] = np.maximum(old, new)
                break
        else:
            merged.append(new)
    return merged


def _is_entrywise(eqn: jaxprs.Equation) -> bool:
    """A `custom_jvp` counts if its function and its rule both are, as those of `jax.nn` are."""
    if jaxprs.name_of(eqn) != "custom_jvp_call":
        return jaxprs.name_of(eqn) in jaxprs.ENTRYWISE
    shapes = {var.aval.shape for var in (*eqn.invars, *eqn.outvars)} - {()}  # type: ignore[attr-defined]
    if len(shapes) > 1 or not _keeps_places(eqn):
        return False
    return all(map(_keeps_places, jaxprs.derivative_rule(eqn)[0].jaxpr.eqns))


def _keeps_places(eqn: jaxprs.Equation) -> bool:
    def keeps(inner: jaxprs.Equation) -> bool:
        name = jaxprs.name_of(inner)
        spreads_scalar = name == "broadcast_in_dim" and not inner.params["broadcast_dimensions"]
        return spreads_scalar or name in ("custom_jvp_call", "jit", *jaxprs.ENTRYWISE)

    return all(map(keeps, jaxprs.walk(eqn)))


def _has_fixed_start(step: Step) -> bool:
    if step.eqn.primitive.name == "pad":
        return all(
            min(low, high) >= 0 and not gap for low, high, gap in step.eqn.params["padding_config"]
        )
    return step.eqn.primitive.name != "dynamic_slice" or not any(
        isinstance(x, int) for x in step.inputs[1:]
    )


def _slice(step: Step, x: np.ndarray, *_: Any) -> list[np.ndarray]:
    params: Any = step.eqn.params
    if "slice_sizes" not in params:
        strides = params["strides"] or [1] * x.ndim
        return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    literals: Any = step.inputs[1:]
    sizes = np.array(params["slice_sizes"], int)
    starts = np.clip([int(atom.val) for atom in literals], 0, x.shape - sizes)
    return [x[tuple(map(slice, starts, starts + sizes))]]


def _broadcast(step: Step, x: np.ndarray) -> list[np.ndarray]:
    shape, kept = step.eqn.params["shape"], step.eqn.params["broadcast_dimensions"]
    added = tuple(i for i in range(len(shape)) if i not in kept)
    return [np.broadcast_to(np.expand_dims(x, added), shape)]


def _pad(step: Step, x: np.ndarray, fill: np.ndarray) -> list[np.ndarray]:
    widths = [(low, high) for low, high, _ in step.eqn.params["padding_config"]]
    return [np.pad(x, widths, constant_values=fill)]


def _with(name: str, fn: Callable[..., Any], step: Step, *arrays: np.ndarray) -> list[np.ndarray]:
    operand = arrays if fn in (np.stack, np.concatenate) else arrays[0]
    return [np.asarray(fn(operand, step.eqn.params[name]))]


# NumPy's equivalent of each primitive that only moves entries.
_MOVES: dict[str, Callable[..., list[np.ndarray]]] = {
    "reshape": functools.partial(_with, "new_sizes", np.reshape),
    "squeeze": functools.partial(_with, "dimensions", np.squeeze),
    "transpose": functools.partial(_with, "permutation", np.transpose),
    "rev": functools.partial(_with, "dimensions", np.flip),
    "concatenate": functools.partial(_with, "dimension", np.concatenate),
    "stack": functools.partial(_with, "axis", np.stack),
    "unstack": lambda step, x: list(map(np.asarray, np.moveaxis(x, step.eqn.params["axis"], 0))),
    "split": lambda step, x: np.split(
        x, np.cumsum(step.eqn.params["sizes"])[:-1], step.eqn.params["axis"]
    ),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _slice,
    "pad": _pad,
}
