"""The Hessian's part beyond Gauss-Newton, by curvature propagation between layers.

Cut the model at its layers' outputs, and weight each piece's results by their adjoints. The
Hessian M of that sum, in the cuts and the weights, has one block for each nonlinear piece, and
the part sought is JᵀMJ. `sampling.py` finds its diagonal.

Curvature propagation is due to Martens, Sutskever and Swersky (2012).

https://arxiv.org/abs/1206.6464
"""

from collections.abc import Callable, Iterator

import jax

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.graph import Graph
from jaxdiag._curvature.examples.per_example import ForwardPass, Products
from jaxdiag._curvature.examples.sampling import Budget, Middle, exact_products, sampled_products
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.program import trace
from jaxdiag._tracing.reading.nesting import Edits

# A basis vector in one layer leaves the later layers idle, so a loop for each layer saves work.
# But each loop holds a backward pass, which a deep model could not afford to compile.
_MOST_SEPARATE_LOOPS = 4


class Propagation:
    """In each method, `forward.row` is the loss's gradient in the example's outputs."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._cuts = graph.layer_outputs()
        # The values that M's rows and columns stand for. Their entries are the example's units.
        self.probed = self._find_probed()
        self.num_units = trees.size(graph.specs(self.probed))
        self.watched = sorted({*self._cuts, *self.probed})

    def exact(self, params: PyTree, forward: ForwardPass) -> Products:
        middle, scale = self._middle(params, forward)
        if len(self.probed) > _MOST_SEPARATE_LOOPS:
            total = Vector(exact_products(forward, middle))
        else:
            by_layer = [exact_products(forward, _columns_of(middle, slot)) for slot in self.probed]
            total = sum(map(Vector, by_layer[1:]), Vector(by_layer[0]))
        return (total / scale).tree

    def sampled(self, params: PyTree, forward: ForwardPass, budget: Budget, count: int) -> Products:
        middle, scale = self._middle(params, forward)
        return (Vector(sampled_products(forward, middle, budget, count)) / scale).tree

    def _middle(self, params: PyTree, forward: ForwardPass) -> tuple[Middle, jax.Array]:
        """M times a scale, and that scale."""
        tape = forward.tape
        # M is linear in the cotangent. Scaled to about 1, its adjoints stay in float16's range.
        scale = trees.unit_scale(forward.row)
        cotangent = trees.cast_like((Vector(trees.widen(forward.row)) * scale).tree, tape.outputs)
        no_outputs, no_watched = trees.zeros((tape.outputs, tape.watched))
        _, adjoints = tape.vjp((cotangent, no_watched))
        point = {slot: tape.watched[slot] for slot in self.probed}
        product = self._linearize(params, forward.example, tape.watched, adjoints, cotangent, point)
        return Middle(product, point, lambda vector: (no_outputs, no_watched | vector)), scale

    def _linearize(
        self,
        params: PyTree,
        example: PyTree,
        values: Values,
        adjoints: Values,
        cotangent: PyTree,
        point: Values,
        first_only: bool = False,
    ) -> Callable[[Values], Values]:
        """The product with the rows and columns of M that `point` names."""
        adjoints = {slot: adjoints[slot] for slot in self._cuts}

        def weighted_pieces(point: Values) -> jax.Array:
            # Each piece starts from the given value of its cuts, and reports what it computes.
            edits = Edits(added={}, wanted=adjoints, given=values | point)
            outputs, results = self._graph.run(params, example, edits, first_only=first_only)
            return trees.dot((adjoints, cotangent), (results, outputs))

        return linearizing.hessian_product(weighted_pieces, point)

    def _find_probed(self) -> list[int]:
        """The cuts and weights that M couples to something computed from a common weight.

        Any other entry of M adds noise, and nothing to the diagonal: the one between a layer's
        input and its own weight, say.
        """
        graph, program = self._graph, self._graph.program
        slots = sorted([*self._cuts, *graph.weights])
        specs = graph.specs(slots)

        def product(vector: Values, point: Values, adjoints: Values, *rest: PyTree) -> Values:
            cotangent, params, example = rest
            return self._linearize(params, example, point, adjoints, cotangent, point, True)(vector)

        arguments = specs, specs, specs, program.result_specs, *program.argument_specs
        code = trace(product, *arguments).code
        columns_read = code.ancestry(code.argument_slots[: len(slots)])
        weights_of = graph.ancestry(graph.weights)
        probed = []
        for slot, row in zip(slots, code.results, strict=True):
            if isinstance(row, int):
                coupled = (slots[column] for column in _set_bits(columns_read[row]))
                if any(weights_of[slot] & weights_of[other] for other in coupled):
                    probed.append(slot)
        return probed


def _columns_of(middle: Middle, slot: int) -> Middle:
    """M's columns for one of the values."""
    zeros = trees.zeros(middle.like)
    return Middle(lambda v: middle.product(zeros | v), {slot: middle.like[slot]}, middle.as_seed)


def _set_bits(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest
