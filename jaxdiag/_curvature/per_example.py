"""Sums products of per-example gradients, in bounded chunks of examples."""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.batches import ModelFn
from jaxdiag._programs import backends, batching, staging
from jaxdiag._programs.graph import Graph, Tape, Values
from jaxdiag._programs.program import trace
from jaxdiag._sampling.loop import Loop, even_chunk_size

# From a pass's index to its one or two cotangents.
Seeds = Callable[[jax.Array], list[tuple[PyTree, Values]]]
# From a visit's index, its example and that example's tape.
SeedsOf = Callable[[jax.Array, PyTree, Tape], Seeds]


class Batch:
    """A model on a batch, as a sum of independent examples."""

    def __init__(self, model_fn: ModelFn, params: PyTree, inputs: PyTree, outputs: PyTree) -> None:
        self.model_fn, self.params, self.inputs, self.outputs = model_fn, params, inputs, outputs
        self.size = len(jax.tree.leaves(inputs)[0])

        def alone(params: PyTree, example: PyTree) -> PyTree:
            own = model_fn(params, jax.tree.map(lambda leaf: leaf[None], example))
            # A model that ends in `squeeze()` has lost the axis already.
            return jax.tree.map(lambda one, many: one.reshape(many.shape[1:]), own, outputs)

        try:
            program = trace(alone, *jax.tree.map(trees.spec, (params, trees.take(inputs, 0))))
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                "`model_fn` does not run on a batch of one example. Make it take any batch size, "
                "with all that belongs to an example in `inputs`, and no squeeze() that drops the "
                "examples' axis; or use ggn_diag or hessian_diag."
            ) from error
        self.graph = Graph(program)

    def sum_products(
        self,
        seeds_of: SeedsOf,
        passes: int,
        chunk_size: int | None,
        watched: Collection[int] = (),
        visited: jax.Array | None = None,
    ) -> PyTree:
        """Over visits and passes, the sum of a gradient's square or of two gradients' product.

        `visited` holds each visit's example. By default every example has one visit.
        """
        graph = self.graph
        traffic = _traffic(graph)
        # An example's gradient of a shared matrix is a small product, which more passes widen.
        has_matrix = any(len(graph.code.types[slot].shape) > 1 for slot in graph.shared)
        most_passes = 16 if has_matrix else 4
        visited = jnp.arange(self.size, dtype=jnp.int32) if visited is None else visited

        def plan(backend: backends.Backend) -> tuple[int, int]:
            """How many visits, and how many of their passes, to take at a time."""
            pairs = chunk_size or backend.chunk_size
            together = max(n for n in range(1, min(pairs, most_passes) + 1) if passes % n == 0)
            together = min(max(together, pairs // (4 * len(visited))), passes)
            return even_chunk_size(len(visited), pairs // together), together

        def run(sizes: tuple[int, int]) -> Values:
            size, inner = sizes[0], Loop(backends.plain(sizes[1]))

            def chunk(number: jax.Array) -> Values:
                visits = number * size + jnp.arange(size, dtype=jnp.int32)
                return self._chunk(visits, visited, seeds_of, inner, passes, watched)

            return inner.local(1).sum(chunk, -(-len(visited) // size))

        sums = backends.choose(run, *map(plan, backends.for_examples(traffic)))
        return trees.flatten(self.params)[1].unflatten(sums[slot] for slot in graph.weights)

    def _chunk(
        self,
        visits: jax.Array,
        visited: jax.Array,
        seeds_of: SeedsOf,
        inner: Loop,
        passes: int,
        watched: Collection[int],
    ) -> Values:
        graph = self.graph
        site_outputs = {site.output for site in graph.sites.values()}

        def one_visit(unclipped: jax.Array) -> tuple[PyTree, Values]:
            visit = jnp.minimum(unclipped, len(visited) - 1)
            example = trees.take(self.inputs, visited[visit])
            tape = graph.record(self.params, example, watched)
            seeds = seeds_of(visit, example, tape)

            def pull(seed: tuple[PyTree, Values]) -> tuple[Values, Values]:
                shared, adjoints = tape.pull(trees.cast_like(seed, (tape.outputs, tape.watched)))
                return trees.widen((shared, {slot: adjoints[slot] for slot in site_outputs}))

            def one_pass(number: jax.Array) -> tuple[Values, Values]:
                # Not a third `vmap`: jaxlib 0.10 crashes on CPU beyond eight axes.
                sides = [pull(seed) for seed in seeds(number)]
                return jax.tree.map(jnp.multiply, sides[0], sides[-1])

            sums = inner.sum(one_pass, passes)
            if len(visited) % len(visits):
                sums = trees.multiply(sums, unclipped < len(visited))
            return sums, tape.operands

        (shared, at_sites), operands = batching.vmap(one_visit)(visits)
        sums = jax.tree.map(inner.backend.sum_chunk, shared)
        for slot, weight in zip(graph.weights, jax.tree.leaves(self.params), strict=True):
            if (site := graph.sites.get(slot)) is not None:
                sums[slot] = site.sum_products(weight, operands[slot], at_sites[site.output])
        return sums


def _traffic(graph: Graph) -> backends.Traffic:
    """The bytes that one example's backward pass touches."""

    def nbytes(slots: Collection[int]) -> int:
        return sum(4 * math.prod(graph.code.types[slot].shape) for slot in slots)

    from_example = graph.code.ancestry(graph.code.argument_slots[len(graph.weights) :])
    steps = [step for step in graph.code.steps if any(map(from_example.get, step.outputs))]
    activations = staging.working_set(steps)
    return backends.Traffic(
        1, activations + 2 * nbytes(graph.shared) + 1, nbytes(graph.weights), False
    )
