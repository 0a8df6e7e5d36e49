"""Weights whose per-example gradients need not be formed, because of how they are used.

If a weight meets an example once, in a product with a row a, its gradient is a ⊗ δ, where δ is the
adjoint of the product. Two gradients then multiply to a² ⊗ δδ′, which sums over a batch in one
matrix product. A lookup is the same with a one-hot a.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._tracing import jaxprs, primitives
from jaxdiag._tracing.evaluation import Step, slots_of
from jaxdiag._tracing.reading.dataflow import is_real
from jaxdiag._tracing.reading.nesting import Nest, OpenScan

_KEEP_ENTRIES = primitives.RESHAPES | {"copy", "convert_element_type"}
_PRODUCT_PARAMETERS = {"dimension_numbers", "precision", "preferred_element_type", "out_sharding"}
_LOOKUP_PARAMETERS = {
    *("dimension_numbers", "slice_sizes", "mode", "fill_value", "out_sharding"),
    *("indices_are_sorted", "unique_indices"),
}


class Layer(NamedTuple):
    """The only use of a weight: a product with one row a, or a lookup of the weight's rows."""

    # The steps that reshape or cast the weight on its way to `step`.
    rearrangements: tuple[Step, ...]
    step: Step
    # Which of the step's inputs the weight is.
    position: int
    # How many scans slice the weight on its way there.
    depth: int

    @property
    def output(self) -> int:
        return self.step.outputs[0]

    @property
    def operand(self) -> Any:
        """The row a, or the indices."""
        return self.step.inputs[1 - self.position]

    @property
    def is_lookup(self) -> bool:
        return self.step.name == "gather"

    def pair(self, operand: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
        """δδ′ as `sum_products` takes it, from two adjoints at the output."""
        if not self.is_lookup:
            return left * right
        # A row that is looked up twice has the sum of the two adjoints.
        rows = trees.widen_indices(operand).ravel()
        if self.step.eqn.params["mode"] == lax.GatherScatterMode.CLIP:
            table, _ = jaxprs.types_of(self.step.eqn.invars)
            rows = rows.clip(0, table.shape[0] - 1)
        is_same = (rows[:, None] == rows[None]).astype(right.dtype)
        return left * stacks.matmul(is_same, right.reshape(len(rows), -1)).reshape(right.shape)

    def on_squares(self, weight: jax.Array, operand: jax.Array) -> jax.Array:
        """The layer, with the squares of its row. It keeps the dtype of `weight`."""
        if self.is_lookup:
            return self.step.apply([self._rearranged(weight), trees.widen_indices(operand)])[0]
        squares = operand.astype(weight.dtype) ** 2
        multiply = self._multiply
        for _ in range(self.depth):
            multiply = jax.vmap(multiply)
        return multiply(weight, squares)

    def sum_products(self, weight: jax.Array, operands: jax.Array, pairs: jax.Array) -> jax.Array:
        """Σ a² ⊗ δδ′ over a batch, shaped like `weight`. It is the transpose of `on_squares`."""
        on_batch = jax.vmap(self.on_squares, (None, 0))
        _, transpose = jax.vjp(lambda w: on_batch(w, operands), weight.astype(pairs.dtype))
        return transpose(pairs)[0]

    def _multiply(self, weight: jax.Array, row: jax.Array) -> jax.Array:
        operands = [row, row]
        operands[self.position] = self._rearranged(weight)
        params = self.step.eqn.params
        return lax.dot_general(
            operands[0],
            operands[1],
            params["dimension_numbers"],
            precision="highest",
            out_sharding=params.get("out_sharding"),
        )

    def _rearranged(self, weight: jax.Array) -> jax.Array:
        for step in self.rearrangements:
            if step.name != "convert_element_type":
                (weight,) = step.apply([weight])
        return weight


class _Use(NamedTuple):
    step: Step | OpenScan
    position: int


def find_layers(nest: Nest, weights: Sequence[int]) -> dict[int, Layer]:
    """The layer of each weight that has one."""
    only_uses = _only_uses(nest)
    layers = {}
    for weight in weights:
        layer = _follow(nest, only_uses, weight)
        if layer is not None:
            layers[weight] = layer
    return layers


def _only_uses(nest: Nest) -> dict[int, _Use]:
    """The use of each value that one step reads once, and that is no result."""
    uses = collections.defaultdict(list)
    results = set(slots_of(nest.block.results))
    for step in nest.walk():
        if isinstance(step, OpenScan):
            results.update(slots_of(step.body.results))
        for position, atom in enumerate(step.inputs):
            if isinstance(atom, int):
                uses[atom].append(_Use(step, position))
    return {slot: uses[slot][0] for slot in uses if len(uses[slot]) == 1 and slot not in results}


def _follow(nest: Nest, only_uses: dict[int, _Use], slot: int) -> Layer | None:
    """Follows a weight into scans and through reshapes, to the step that uses it."""
    rearrangements: list[Step] = []
    depth = 0
    while slot in only_uses:
        step, position = only_uses[slot]
        if isinstance(step, OpenScan):
            if rearrangements or position < step.scan.first_slice:
                return None
            slot, depth = step.body.arguments[position], depth + 1
            continue
        if not step.outputs or not is_real(nest.types[step.outputs[0]]):
            return None
        if _has_one_row(step, position) or (depth == 0 and _looks_up_few_rows(step)):
            layer = Layer(tuple(rearrangements), step, position, depth)
            # Only an argument or a computed value can be reported by a forward pass.
            is_reported = isinstance(layer.operand, int) and layer.operand not in nest.data
            return layer if is_reported else None
        before, after = nest.types[slot], nest.types[step.outputs[0]]
        if step.name not in _KEEP_ENTRIES or math.prod(after.shape) != math.prod(before.shape):
            return None
        rearrangements.append(step)
        slot = step.outputs[0]
    return None


def _has_one_row(step: Step, position: int) -> bool:
    """Whether the other operand of a product meets the weight only once, unlike tokens."""
    if not jaxprs.is_exactly(step.eqn, lax.dot_general_p, _PRODUCT_PARAMETERS):
        return False
    other = 1 - position
    contracted, batch = step.eqn.params["dimension_numbers"]
    shape = jaxprs.types_of(step.eqn.invars)[other].shape
    paired = (*contracted[other], *batch[other])
    return all(length == 1 or axis in paired for axis, length in enumerate(shape))


def _looks_up_few_rows(step: Step) -> bool:
    if not jaxprs.is_exactly(step.eqn, lax.gather_p, _LOOKUP_PARAMETERS):
        return False
    table, indices = jaxprs.types_of(step.eqn.invars)
    trailing = tuple(range(indices.ndim - 1, indices.ndim + table.ndim - 2))
    return (
        step.eqn.params["dimension_numbers"] == lax.GatherDimensionNumbers(trailing, (0,), (0,))
        and tuple(step.eqn.params["slice_sizes"]) == (1, *table.shape[1:])
        and 0 < indices.size < table.shape[0]
        and not any(table.sharding.spec)
    )
