"""Samples of the Hessian's part beyond Gauss-Newton, by curvature propagation between layers.

Cut the model at its layers' outputs, and weight each piece's results by their adjoints. The
Hessian M of that sum, in the cuts and the weights, has one block for each nonlinear piece, and
the part sought is JᵀMJ. For Rademacher g and any positive s, two backward passes then give
Jᵀ(s ⊙ g) ⊙ JᵀM(g / s), whose mean is its diagonal. The variance is least where both factors have
the same size, so s² estimates the norms of M's rows.

Curvature propagation is due to Martens, Sutskever and Swersky (2012).

https://arxiv.org/abs/1206.6464
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.dataflow import Values
from jaxdiag._curvature.graph import Graph
from jaxdiag._curvature.nesting import Edits
from jaxdiag._curvature.per_example import ForwardPass, Products, Seed
from jaxdiag._sampling import probes
from jaxdiag._sampling.loop import vmap
from jaxdiag._tracing import linearizing
from jaxdiag._tracing.program import Program, trace
from jaxdiag._tracing.xla import hashing

_PILOT_PROBES = 4
_MOST_REPLICATES = 8


class Budget(NamedTuple):
    """`m` samples for each example. With error bars, they are summed in independent replicates."""

    key: jax.Array
    m: int
    with_error: bool = False

    @property
    def replicates(self) -> int:
        return min(self.m, _MOST_REPLICATES) if self.with_error else 1

    def evenly(self, count: int) -> int:
        """The most samples, up to `count`, that the replicates can share equally."""
        return count - count % min(self.m, _MOST_REPLICATES)


def sample_products(
    forward: ForwardPass,
    product: Callable[[PyTree], PyTree],
    as_seed: Callable[[PyTree], Seed],
    like: PyTree,
    budget: Budget,
    count: int,
) -> Products:
    """For each replicate, the mean of Jᵀ(s ⊙ g) ⊙ JᵀM(g / s) over its share of `count` probes g.

    `product` applies M to vectors shaped as `like`, and `as_seed` starts a backward pass from one.
    """
    key, size = jax.random.fold_in(budget.key, forward.number), count // budget.replicates

    def probe(number: jax.Array) -> PyTree:
        return probes.draw("rademacher", probes.stream(key, number), like)

    def pilot(number: jax.Array) -> PyTree:
        # Near ±1, so as to measure a diagonal M well, but no row's terms may cancel to zero.
        g = trees.times(hashing.test_weights(like), probe(number))
        return jax.tree.map(jnp.square, trees.widen(product(g)))

    def root_of_norms(squares: jax.Array, like: jax.Array) -> jax.Array:
        roots = jnp.sqrt(jnp.sqrt(squares.mean(0)))
        # The reciprocal must leave room for the products in a narrow dtype.
        least = float(jnp.finfo(like.dtype).max) ** -0.3
        return jnp.where(roots == 0, 0, jnp.maximum(roots, least))

    def samples(scale: PyTree) -> Products:
        # A row of zeros needs no probe.
        inverse = jax.tree.map(trees.reciprocal, scale)

        def sample(number: jax.Array) -> Products:
            g = probe(_PILOT_PROBES + number)
            left, right = (
                trees.cast_like(trees.conj_multiply(s, g), like) for s in (scale, inverse)
            )
            return forward.products([as_seed(left), as_seed(product(right))])

        if budget.replicates == 1:
            return stacks.repeat(forward.loop.mean(sample, count), 1)
        in_turn = forward.loop.local(lambda _: 1)
        sums = forward.loop.map(lambda r: in_turn.sum(sample, size, r * size), budget.replicates)
        return trees.divide(sums, size)

    squares = vmap(pilot, jnp.arange(_PILOT_PROBES, dtype=jnp.int32))
    scale = jax.tree.map(root_of_norms, jax.lax.stop_gradient(squares), like)
    program = trace(samples, specs_of(scale))
    # A custom derivative cannot hold references.
    return (_all_rows if program.code.touches_state else _nonzero_rows)(program, scale)


class Propagation:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._cuts = graph.layer_outputs()
        self.probed = self._find_probed()
        self.watched = sorted({*self._cuts, *self.probed}) if self.probed else []

    def sample(self, params: PyTree, forward: ForwardPass, budget: Budget, count: int) -> Products:
        """`forward.own` is the loss's gradient in the example's outputs."""
        # The samples are linear in it. Scaled to about 1, its adjoints stay in float16's range.
        tape, scale = forward.tape, trees.unit_scale(forward.own)
        cotangent = trees.cast_like(trees.multiply(trees.widen(forward.own), scale), tape.outputs)
        outputs, watched = trees.zeros((tape.outputs, tape.watched))
        _, adjoints = tape.vjp((cotangent, watched))
        point = {slot: tape.watched[slot] for slot in self.probed}
        product = self._linearize(params, forward.example, tape.watched, adjoints, cotangent, point)
        means = sample_products(
            forward, product, lambda x: (outputs, watched | x), point, budget, count
        )
        return trees.divide(means, scale)

    def _linearize(
        self,
        params: PyTree,
        example: PyTree,
        values: Values,
        adjoints: Values,
        cotangent: PyTree,
        point: Values,
        once: bool = False,
    ) -> Callable[[Values], Values]:
        """The product with the rows and columns of M that `point` names."""

        def weighted_pieces(point: Values) -> jax.Array:
            outputs, results = self._graph.run(
                params, example, Edits({}, adjoints, values | point), once
            )
            return trees.total(trees.conj_multiply((adjoints, cotangent), (results, outputs)))

        adjoints = {slot: adjoints[slot] for slot in self._cuts}
        return linearizing.hessian_product(weighted_pieces, point)

    def _find_probed(self) -> list[int]:
        """The cuts and weights that M couples to something computed from a common weight.

        Any other entry of M adds noise, and nothing to the diagonal: the one between a layer's
        input and its own weight, say.
        """
        graph = self._graph
        specs = graph.specs(sorted([*self._cuts, *graph.weights]))

        def product(vector: Values, point: Values, adjoints: Values, *rest: PyTree) -> Values:
            cotangent, params, example = rest
            return self._linearize(params, example, point, adjoints, cotangent, point, True)(vector)

        program = graph.program
        code = trace(
            product, specs, specs, specs, program.result_specs, *program.argument_specs
        ).code
        coupled = code.ancestry(code.argument_slots[: len(specs)])
        weights = graph.ancestry(graph.weights)
        return [
            slot
            for slot, row in zip(specs, code.results, strict=True)
            if isinstance(row, int)
            and any(
                coupled[row] >> i & 1 and weights[slot] & weights[s] for i, s in enumerate(specs)
            )
        ]


def _all_rows(samples: Program, scale: Values) -> Products:
    zero_rows = jax.tree.map(lambda s: (s == 0).astype(s.dtype), scale)
    return trees.add(samples(scale), samples(zero_rows))


@jax.custom_jvp
def _nonzero_rows(samples: Program, scale: Values) -> Products:
    """Rows of M that are zero, as behind a zero weight, add nothing. Their derivatives do."""
    return samples(scale)


_nonzero_rows.defjvp(functools.partial(jax.jvp, _all_rows))
