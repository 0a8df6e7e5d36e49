"""What the program of a model, traced on one example, says about its weights."""

import collections
import copy
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples.layers import find_layers
from jaxdiag._tracing import jaxprs, staging
from jaxdiag._tracing.evaluation import Step, Values, slots_of
from jaxdiag._tracing.program import Program, ancestry, trace
from jaxdiag._tracing.reading import custom_rules
from jaxdiag._tracing.reading.dataflow import Dataflow, is_real
from jaxdiag._tracing.reading.nesting import LAYERS, Edits, Nest, OpenScan

_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "rng_uniform", "random_gamma"}
_JOINS = {"add", "sub", "add_any"}

# From cotangents of a tape's outputs and watched values: the gradients of the weights that have no
# layer, and the adjoints at the layers' outputs and at the watched values.
Pullback = Callable[[tuple[PyTree, Values]], tuple[Values, Values]]


class Tape(NamedTuple):
    """One example's forward pass, ready for any number of backward ones."""

    outputs: PyTree
    watched: Values
    # The other operand at each layer, by the weight's slot.
    operands: Values
    vjp: Any
    # The transposed Jacobian that a Hessian's second differentiation sees. It is `vjp`, unless
    # `custom_rules.may_have_two_derivatives`.
    second_vjp: Any

    @classmethod
    def of(cls, outputs: PyTree) -> "Tape":
        """For no backward pass."""
        return cls(outputs, {}, {}, None, None)


class Graph:
    """The program `(params, example) -> outputs`, with the layer of each weight that has one."""

    def __init__(self, program: Program, *, opens_checkpoints: bool = False) -> None:
        self.program, self.code = program, program.code
        self._nest = Nest(program, opens_checkpoints=opens_checkpoints)
        self._has_two_derivatives = False
        params, _ = program.argument_specs
        self.weights = self.code.argument_slots[: len(jax.tree.leaves(params))]
        self.layers = find_layers(self._nest, self.weights)

    @property
    def shared(self) -> list[int]:
        """The weights with no layer, whose per-example gradients are formed."""
        return [slot for slot in self.weights if slot not in self.layers]

    @property
    def is_random(self) -> bool:
        return any(eqn.primitive.name in _DRAWS for eqn in self.code.equations)

    @property
    def activation_bytes(self) -> int:
        """What a forward pass writes for each example."""
        from_example = self.ancestry(self.code.argument_slots[len(self.weights) :])
        total = 0
        for step in self._nest.walk():
            if isinstance(step, Step) and any(from_example[slot] for slot in step.outputs):
                repeats = math.prod(self._nest.lengths[step.outputs[0]])
                total += repeats * staging.working_set([step])
        return total

    def for_hessian(self) -> "Graph":
        """The graph whose tapes have both of a Hessian's Jacobians."""
        flow = Dataflow(self.program)
        if not custom_rules.may_have_two_derivatives(flow, flow.steps, flow.moving(self.weights)):
            return self

        def forward_of_gradient(params: PyTree, example: PyTree) -> PyTree:
            return jax.vjp(lambda params: self.program(params, example), params)[0]

        # Reverse mode cannot pass a `while_loop`. A rule around one, as around a fixed point's
        # iteration, is there to give that loop's true derivative.
        code = trace(forward_of_gradient, *self.program.argument_specs).code
        graph = copy.copy(self)
        graph._has_two_derivatives = all(jaxprs.name_of(eqn) != "while" for eqn in code.equations)
        return graph

    def without_checkpoints(self) -> "Graph":
        """The graph with the layers that `jax.checkpoint` hides."""
        if not self.code.has_checkpoint:
            return self
        graph = Graph(self.program, opens_checkpoints=True)
        graph._has_two_derivatives = self._has_two_derivatives
        return graph

    def watching(self, slots: Collection[int]) -> "Graph":
        """The graph that can take a cotangent at `slots`, which a weight with a layer cannot."""
        graph = copy.copy(self)
        graph.layers = {slot: layer for slot, layer in self.layers.items() if slot not in slots}
        return graph

    def specs(self, slots: Collection[int]) -> Values:
        return {slot: self._nest.spec(slot) for slot in slots}

    def run(
        self, params: PyTree, example: PyTree, edits: Edits, *, first_only: bool = False
    ) -> tuple[PyTree, Values]:
        """The outputs and the wanted values."""
        arguments = jax.tree.leaves((params, example))
        results, reported = self._nest.run(arguments, edits, first_only=first_only)
        return self.code.result_tree.unflatten(results), reported

    def record(self, params: PyTree, example: PyTree, watched: Collection[int] = ()) -> Tape:
        """A forward pass. A value's adjoint is the gradient in a zero, or tap, added to it."""
        weights = dict(zip(self.weights, jax.tree.leaves(params), strict=True))
        wanted = {*watched, *(layer.operand for layer in self.layers.values())}

        def forward(shared: Values, taps: Values) -> tuple[Any, Values]:
            leaves = list((weights | shared).values())
            outputs, reported = self.run(leaves, example, Edits(taps, wanted, {}))
            operands = {slot: reported[layer.operand] for slot, layer in self.layers.items()}
            return (outputs, {slot: reported[slot] for slot in watched}), operands

        def forward_of_gradient(shared: Values, taps: Values) -> Any:
            return jax.vjp(forward, shared, taps, has_aux=True)[0]

        tapped = {layer.output for layer in self.layers.values()}
        tapped |= set(watched) - set(self.weights)
        point = {slot: weights[slot] for slot in self.shared}, trees.zeros(self.specs(tapped))
        (outputs, values), vjp, operands = jax.vjp(forward, *point, has_aux=True)
        if not self._has_two_derivatives:
            return Tape(outputs, values, operands, vjp, vjp)
        _, second_vjp = jax.vjp(forward_of_gradient, *point)
        return Tape(outputs, values, operands, vjp, second_vjp)

    def ancestry(self, sources: Sequence[int]) -> dict[int, int]:
        """As `Code.ancestry`. An earlier layer's slice of a stacked source has a bit of its own.

        So a value in a scan shares a bit with the carry only if the same entries reach both.
        """
        slices_of_sources = set(sources)

        def enter(step: Step | OpenScan, bits: dict[int, int]) -> None:
            if not isinstance(step, OpenScan):
                return
            carried = 0
            pairs = zip(step.body.arguments, step.inputs, strict=True)
            for position, (inner, outer) in enumerate(pairs):
                bits[inner] = bits[outer] if isinstance(outer, int) else 0
                is_sliced = position >= step.scan.first_slice and isinstance(outer, int)
                if is_sliced and outer in slices_of_sources and step.inputs.count(outer) == 1:
                    slices_of_sources.add(inner)
                    carried |= bits[inner] << len(sources)
                else:
                    carried |= bits[inner]
            bits.update(dict.fromkeys(step.carries, carried))

        return ancestry(self._nest.walk(), sources, enter)

    def layer_outputs(self) -> list[int]:
        """The values between which the model's nonlinear pieces lie.

        They are the results of products with weights, and of sums whose terms come from different
        places: biases and residual connections. Softmax and normalization stay whole. No piece
        reaches from one iteration of a scan into the next.
        """
        weights = frozenset(self.weights)
        # The weights and the cuts that each value is computed from, with no cut between.
        origins = collections.defaultdict(frozenset, {slot: frozenset([slot]) for slot in weights})
        origins_of_state: frozenset[int] = frozenset()
        cuts: list[int] = []

        def cut(slots: Sequence[int]) -> None:
            for slot in slots:
                if is_real(self._nest.types[slot]):
                    cuts.append(slot)
                    origins[slot] = frozenset([slot])

        for step in self._nest.walk():
            if isinstance(step, OpenScan):
                for inner, outer in zip(step.body.arguments, step.inputs, strict=True):
                    if isinstance(outer, int):
                        origins[inner] = origins[outer]
                cut([*step.carries, *step.outputs])
                continue
            if step.name == "stop_gradient":
                continue
            sources = [origins[slot] for slot in slots_of(step.inputs) if origins[slot]]
            union = frozenset().union(*sources)
            if jaxprs.touches_state(step.eqn):
                origins_of_state |= union
                union = origins_of_state
            origins.update(dict.fromkeys(step.outputs, union))
            is_layer = step.name in LAYERS and any(source <= weights for source in sources)
            is_join = step.name in _JOINS and len(sources) == 2 and not sources[0] & sources[1]
            if is_layer or is_join:
                cut(step.outputs)
        return cuts
