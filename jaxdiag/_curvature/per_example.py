"""Sums products of per-example gradients, in bounded chunks of examples."""

import copy
import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import specs_of
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.batches import ModelFn
from jaxdiag._curvature.lanes import Lanes
from jaxdiag._programs import backends, batching, separability
from jaxdiag._programs.graph import Graph, Tape
from jaxdiag._programs.nesting import Values
from jaxdiag._programs.program import Program, trace
from jaxdiag._sampling.loop import Loop, even_chunk_size

# From a pass's index to its one or two cotangents.
Seeds = Callable[[jax.Array], list[tuple[PyTree, Values]]]


class Visit(NamedTuple):
    number: jax.Array  # among all visits to the batch
    example: PyTree
    own: PyTree  # the example's row of whatever else was given
    tape: Tape


class Batch:
    """A model on a batch, as a sum of independent examples."""

    def __init__(
        self,
        model_fn: ModelFn,
        whole: Program,
        params: PyTree,
        inputs: PyTree,
        lanes: Lanes,
        chunk_size: int | None,
    ) -> None:
        """`whole` is `model_fn`, traced on the batch."""
        self.model_fn, self.params, self.inputs = model_fn, params, inputs
        self.size, self.output_specs = len(jax.tree.leaves(inputs)[0]), whole.result_specs
        self._whole, self._lanes, self._chunk_size = whole, lanes, chunk_size

        def alone(params: PyTree, example: PyTree) -> PyTree:
            own = model_fn(params, jax.tree.map(lambda leaf: leaf[None], example))
            # A model that ends in `squeeze()` has lost the axis already.
            return jax.tree.map(
                lambda one, many: one.reshape(many.shape[1:]), own, whole.result_specs
            )

        try:
            program = trace(alone, specs_of(params), trees.row_specs(inputs))
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                "`model_fn` does not run on a batch of one example. Make it take any batch size, "
                "with all that belongs to an example in `inputs`, and no squeeze() that drops the "
                "examples' axis; or use ggn_diag or hessian_diag."
            ) from error
        self.graph = Graph(program)
        self.is_separable = self.size == 1 or separability.is_separable(model_fn, whole, program)

    @functools.cached_property
    def outputs(self) -> PyTree:
        """They take a forward pass of their own, so a tape's are better where they can serve."""
        if not self.is_separable:
            return self._whole(self.params, self.inputs)
        return self.map(lambda example: self.graph.program(self.params, example))

    def with_graph(self, graph: Graph) -> "Batch":
        batch = copy.copy(self)
        batch.graph = graph
        return batch

    def map(self, fn: Callable[[PyTree], PyTree], width: int = 1) -> PyTree:
        """`fn` of each example, which does the work of `width` backward passes at a time."""
        count = self.size // self._lanes.count

        def run(size: int, inputs: PyTree) -> PyTree:
            rows = Loop(backends.plain(size)).map(
                lambda i: fn(trees.take(inputs, jnp.minimum(i, count - 1))),
                -(-count // size) * size,
            )
            return trees.take(rows, slice(count))

        sizes = (even_chunk_size(count, pairs // width) for pairs in self._most_pairs())
        return backends.choose(
            lambda size: self._lanes.map(functools.partial(run, size), self.inputs), *sizes
        )

    def sum_products(
        self,
        seeds_of: Callable[[Visit], Seeds],
        rows: PyTree,
        passes: int,
        watched: Collection[int] = (),
        schedule: Callable[[PyTree], tuple[jax.Array, PyTree]] | None = None,
    ) -> PyTree:
        """Over visits and passes, the sum of a gradient's square or of two gradients' product.

        `rows` has a row for each example. By default every example has one visit; `schedule`
        takes a lane's rows, and gives each visit's example and the rows to use.
        """
        graph = self.graph
        # An example's gradient of a shared matrix is a small product, which more passes widen.
        has_matrix = any(spec.ndim > 1 for spec in graph.specs(graph.shared).values())
        most_passes = 16 if has_matrix else 4

        def one_lane(lane: tuple[PyTree, PyTree, jax.Array]) -> Values:
            inputs, rows, numbers = lane
            visited, rows = schedule(rows) if schedule else (None, rows)
            count = len(numbers if visited is None else visited)
            first = numbers[0] // len(numbers) * count

            def plan(pairs: int) -> tuple[int, int]:
                """How many visits, and how many of their passes, to take at a time."""
                together = max(n for n in range(1, min(pairs, most_passes) + 1) if passes % n == 0)
                together = min(max(together, pairs // (4 * count)), passes)
                return even_chunk_size(count, pairs // together), together

            def run(sizes: tuple[int, int]) -> Values:
                size, inner = sizes[0], Loop(backends.plain(sizes[1]))

                def one_visit(unclipped: jax.Array) -> tuple[PyTree, Values]:
                    number = jnp.minimum(unclipped, count - 1)
                    example, own = trees.take(
                        (inputs, rows), number if visited is None else visited[number]
                    )
                    tape = graph.record(self.params, example, watched)
                    seeds = seeds_of(Visit(first + number, example, own, tape))
                    sums = inner.sum(lambda i: self.products(tape, seeds(i)), passes)
                    return trees.multiply(
                        sums, unclipped < count
                    ) if count % size else sums, tape.operands

                def chunk(number: jax.Array) -> Values:
                    visits = number * size + jnp.arange(size, dtype=jnp.int32)
                    return self._sum_over_visits(*batching.vmap(one_visit)(visits))

                return inner.local(1).sum(chunk, -(-count // size))

            return backends.choose(run, *map(plan, self._most_pairs()))

        sums = self._lanes.sum(
            one_lane, (self.inputs, rows, jnp.arange(self.size, dtype=jnp.int32))
        )
        return trees.flatten(self.params)[1].unflatten(sums[slot] for slot in graph.weights)

    def products(self, tape: Tape, seeds: list[tuple[PyTree, Values]]) -> tuple[Values, Values]:
        """The gradients' product for each weight with no site, and what stands for it at a site."""
        # Not a third `vmap`: jaxlib 0.10 crashes on CPU beyond eight axes.
        sides = [tape.pull(trees.cast_like(seed, (tape.outputs, tape.watched))) for seed in seeds]
        left, right = sides[0], sides[-1]
        at_sites = {
            slot: site.pair(
                tape.operands[slot], *trees.widen((left[1][site.output], right[1][site.output]))
            )
            for slot, site in self.graph.sites.items()
        }
        return jax.tree.map(jnp.multiply, *trees.widen((left[0], right[0]))), at_sites

    def _sum_over_visits(self, products: tuple[Values, Values], operands: Values) -> Values:
        graph, (shared, at_sites) = self.graph, products
        sums = jax.tree.map(lambda leaf: leaf.sum(0), shared)
        for slot, weight in zip(graph.weights, jax.tree.leaves(self.params), strict=True):
            if (site := graph.sites.get(slot)) is not None:
                sums[slot] = site.sum_products(weight, operands[slot], at_sites[slot])
        return sums

    def _most_pairs(self) -> list[int]:
        """How many examples, times passes, a CPU and an accelerator take at a time."""
        graph = self.graph
        shared, weights = (4 * trees.size(graph.specs(x)) for x in (graph.shared, graph.weights))
        traffic = backends.Traffic(1, graph.activation_bytes + 2 * shared + 1, weights, False)
        return [
            self._chunk_size or backend.chunk_size for backend in backends.for_examples(traffic)
        ]
