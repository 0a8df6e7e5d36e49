"""What the program of a model, traced on one example, says about its weights."""

import collections
import copy
import functools
import math
import operator
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.dataflow import Values
from jaxdiag._curvature.layers import find_layers, is_real
from jaxdiag._curvature.nesting import LAYERS, Edits, Nest, Scan
from jaxdiag._tracing import jaxprs, staging
from jaxdiag._tracing.program import Program, Step, ancestry, slots_of, trace

_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "rng_uniform", "random_gamma"}
_JOINS = {"add", "sub", "add_any"}


class Tape(NamedTuple):
    """One example's forward pass, ready for any number of backward ones."""

    outputs: PyTree
    watched: Values
    # The other operand at each layer, by the weight's slot.
    operands: Values
    # From cotangents of `outputs` and `watched`: the gradients of the weights that have no layer,
    # and the adjoints at the layers' outputs and at `watched`.
    vjp: Any

    @classmethod
    def of(cls, outputs: PyTree) -> "Tape":
        """For no backward pass."""
        return cls(outputs, {}, {}, None)


class Graph:
    """The program `(params, example) -> outputs`, with its weights sorted into two kinds."""

    def __init__(self, program: Program) -> None:
        self.program, self.code, self._nest = program, program.code, Nest(program)
        self.weights = self.code.argument_slots[: len(jax.tree.leaves(program.argument_specs[0]))]
        self.layers = find_layers(self._nest, self.weights)

    @property
    def shared(self) -> list[int]:
        return [slot for slot in self.weights if slot not in self.layers]

    @property
    def is_random(self) -> bool:
        return any(eqn.primitive.name in _DRAWS for eqn in self.code.equations)

    @property
    def activation_bytes(self) -> int:
        nest = self._nest
        from_example = self.ancestry(self.code.argument_slots[len(self.weights) :])
        return sum(
            staging.working_set([step]) * math.prod(nest.lengths[step.outputs[0]])
            for step in nest.walk()
            if isinstance(step, Step) and any(map(from_example.get, step.outputs))
        )

    def without_checkpoints(self) -> "Graph":
        """The graph with the layers that `jax.checkpoint` hides."""
        if not self.code.has_checkpoint:
            return self
        plain = functools.partial(self.program, binder=jaxprs.bind_without_checkpoints)
        return Graph(trace(plain, *self.program.argument_specs))

    def watching(self, slots: Collection[int]) -> "Graph":
        """The graph that can take a cotangent at `slots`, which a weight with a layer cannot."""
        graph = copy.copy(self)
        graph.layers = {slot: layer for slot, layer in self.layers.items() if slot not in slots}
        return graph

    def specs(self, slots: Collection[int]) -> Values:
        return {slot: self._nest.spec(slot) for slot in slots}  # type: ignore[misc]

    def run(
        self, params: PyTree, example: PyTree, edits: Edits, once: bool = False
    ) -> tuple[PyTree, Values]:
        """The outputs and the wanted values."""
        results, seen = self._nest.run(jax.tree.leaves((params, example)), edits, once)
        return self.code.result_tree.unflatten(results), seen

    def record(self, params: PyTree, example: PyTree, watched: Collection[int] = ()) -> Tape:
        weights = dict(zip(self.weights, jax.tree.leaves(params), strict=True))
        wanted = {*watched, *(layer.operand for layer in self.layers.values())}

        def forward(shared: Values, taps: Values) -> tuple[Any, Values]:
            leaves = list((weights | shared).values())
            outputs, seen = self.run(leaves, example, Edits(taps, wanted, {}))
            operands = {slot: seen[layer.operand] for slot, layer in self.layers.items()}
            return (outputs, {slot: seen[slot] for slot in watched}), operands

        tapped = {layer.output for layer in self.layers.values()} | set(watched) - set(self.weights)
        shared = {slot: weights[slot] for slot in self.shared}
        taps = trees.zeros(self.specs(tapped))
        (outputs, seen), vjp, operands = jax.vjp(forward, shared, taps, has_aux=True)
        return Tape(outputs, seen, operands, vjp)

    def ancestry(self, sources: Sequence[int]) -> dict[int, int]:
        """As `Code.ancestry`. An earlier layer's slice of a stacked source has a bit of its own."""
        slices = set(sources)

        def enter(step: Step | Scan, bits: dict[int, int]) -> None:
            if not isinstance(step, Scan):
                return
            outer_bits = [bits[x] if isinstance(x, int) else 0 for x in step.inputs]
            bits.update(zip(step.arguments, outer_bits, strict=True))
            carried = functools.reduce(operator.or_, outer_bits[: step.first_sliced], 0)
            for inner, outer in list(zip(step.arguments, step.inputs, strict=True))[
                step.first_sliced :
            ]:
                is_slice = (
                    bits[inner] and outer in slices and slots_of(step.inputs).count(outer) == 1
                )
                slices.update([inner] * is_slice)
                carried |= bits[inner] << len(sources) * is_slice
            bits.update(dict.fromkeys(step.arguments[step.num_consts : step.first_sliced], carried))

        return ancestry(self._nest.walk(), sources, enter)

    def layer_outputs(self) -> list[int]:
        """The values between which the model's nonlinear pieces lie.

        They are the results of products with weights, and of sums whose terms come from different
        places: biases and residual connections. Softmax and normalization stay whole. No piece
        reaches from one iteration of a scan into the next.
        """
        weights = frozenset(self.weights)
        origins = collections.defaultdict(frozenset, {slot: frozenset([slot]) for slot in weights})
        found: list[int] = []
        in_state: frozenset[int] = frozenset()

        def cut(slots: Sequence[int]) -> None:
            for slot in slots:
                if is_real(self._nest.types[slot]):
                    found.append(slot)
                    origins[slot] = frozenset([slot])

        for step in self._nest.walk():
            eqn, inputs, outputs = step[:3]
            if isinstance(step, Scan):
                pairs = zip(step.arguments, inputs, strict=True)
                origins.update({inner: origins[x] for inner, x in pairs if isinstance(x, int)})
                cut([*step.arguments[step.num_consts : step.first_sliced], *outputs])
                continue
            sources = [origins[slot] for slot in slots_of(inputs) if origins[slot]]
            union = frozenset().union(*sources)
            if jaxprs.touches_state(eqn):
                union = in_state = in_state | union
            origins.update(dict.fromkeys(outputs, union))
            name = eqn.primitive.name
            is_layer = name in LAYERS and any(source <= weights for source in sources)
            is_join = name in _JOINS and len(sources) == 2 and sources[0].isdisjoint(sources[1])
            if (is_layer or is_join) and is_real(self._nest.types[outputs[0]]):
                cut(outputs)
        return found
