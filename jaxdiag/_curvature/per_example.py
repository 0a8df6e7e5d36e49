"""Sums products of per-example gradients, in bounded chunks of examples."""

import copy
import functools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.dataflow import Values
from jaxdiag._curvature.graph import Graph, Tape
from jaxdiag._curvature.shards import Shards
from jaxdiag._sampling.loop import Loop, even_chunk_size
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import backends, windows

# A cotangent of a tape's outputs and of its watched values.
Seed = tuple[PyTree, Values]
# For each weight with no layer, the product of two gradients; and what stands for it at a layer.
Products = tuple[Values, Values]

_FEW_PAIRS = 4


class ForwardPass(NamedTuple):
    """One forward pass on an example, and the means to make backward ones."""

    number: jax.Array  # among all forward passes over the batch
    example: PyTree
    own: PyTree  # the example's row of whatever else was given
    graph: Graph
    tape: Tape
    loop: Loop

    def products(self, seeds: list[Seed]) -> Products:
        """From one seed's gradient with itself, or from two seeds' gradients."""
        tape = self.tape
        sides = [tape.vjp(trees.cast_like(seed, (tape.outputs, tape.watched))) for seed in seeds]
        (left, before), (right, after) = sides[0], sides[-1]
        at_layers = {
            slot: layer.pair(
                tape.operands[slot], *trees.widen((before[layer.output], after[layer.output]))
            )
            for slot, layer in self.graph.layers.items()
        }
        return jax.tree.map(jnp.multiply, *trees.widen((left, right))), at_layers


class Batch:
    """A model on a batch: the program `(params, example) -> outputs`, and the examples' rows."""

    def __init__(
        self,
        program: Program,
        params: PyTree,
        inputs: PyTree,
        shards: Shards,
        chunk_size: int | None,
    ) -> None:
        self.graph, self.params, self.inputs = Graph(windows.as_slices(program)), params, inputs
        self.size, self._shards, self._chunk_size = stacks.width(inputs), shards, chunk_size

    @functools.cached_property
    def output_specs(self) -> PyTree:
        """The types of `outputs`."""

        def stack(spec: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            rows = jax.typeof(jax.tree.leaves(self.inputs)[0]).sharding
            own = spec.sharding.spec if spec.sharding else ()
            sharding = None if rows.mesh.empty else rows.update(spec=jax.P(rows.spec[0], *own))
            return spec.update(shape=(self.size, *spec.shape), sharding=sharding)

        return jax.tree.map(stack, self.graph.program.result_specs)

    @functools.cached_property
    def outputs(self) -> PyTree:
        """They take a forward pass of their own, so a tape's are better where they can serve."""
        return self.map(lambda forward: forward.tape.outputs, 0)

    def with_graph(self, graph: Graph) -> "Batch":
        batch = copy.copy(self)
        batch.graph = graph
        return batch

    def map(self, fn: Callable[[ForwardPass], PyTree], passes: int) -> PyTree:
        """`fn` of a forward pass on each example, from which it makes so many backward passes."""
        graph, count = self.graph, self.size // self._shards.number
        size, inner = self._plan(count, max(passes, 1))

        def one_shard(inputs: PyTree) -> PyTree:
            def one_pass(number: jax.Array) -> PyTree:
                example = trees.take(inputs, jnp.minimum(number, count - 1))
                tape = (
                    graph.record(self.params, example)
                    if passes
                    else Tape.of(graph.program(self.params, example))
                )
                return fn(ForwardPass(number, example, None, graph, tape, inner))

            return trees.take(
                inner.local(lambda _: size).map(one_pass, -(-count // size) * size), slice(count)
            )

        return self._shards.map(one_shard, self.inputs)

    def sum_products(
        self,
        products_of: Callable[[ForwardPass], Products],
        rows: PyTree,
        passes: int,
        watched: Collection[int] = (),
        schedule: Callable[[PyTree], tuple[jax.Array, PyTree]] | None = None,
        replicates: bool = False,
    ) -> PyTree:
        """The sum of `products_of` over the forward passes, shaped like the parameters.

        Args:
            products_of: Makes `passes` backward passes, and sums their products. With
                `replicates`, it returns that many sums along a first axis, and so does this.
            rows: Anything else that has a row for each example.
            watched: The values inside the model at which a backward pass may start.
            schedule: From a shard's rows, the example of each forward pass and the rows to use.
                By default each example has one.
        """
        graph, add = self.graph, self._backend().sum_chunk
        weights = dict(zip(graph.weights, jax.tree.leaves(self.params), strict=True))

        def one_shard(shard: tuple[PyTree, PyTree, jax.Array]) -> Values:
            inputs, rows, numbers = shard
            examples, rows = schedule(rows) if schedule else (None, rows)
            count = len(numbers if examples is None else examples)
            first, (size, inner) = numbers[0] // len(numbers) * count, self._plan(count, passes)

            def one_pass(unclipped: jax.Array) -> tuple[Products, Values]:
                number = jnp.minimum(unclipped, count - 1)
                example, own = trees.take(
                    (inputs, rows), number if examples is None else examples[number]
                )
                tape = graph.record(self.params, example, watched)
                sums = products_of(ForwardPass(first + number, example, own, graph, tape, inner))
                if count % size:
                    sums = trees.multiply(sums, unclipped < count)
                return sums, tape.operands

            def chunk(number: jax.Array) -> Values:
                (shared, at_layers), operands = inner.local(lambda _: size).map(
                    one_pass, size, number * size
                )

                def of_layers(sums: Values) -> Values:
                    return {
                        slot: layer.sum_products(weights[slot], operands[slot], sums[slot])
                        for slot, layer in graph.layers.items()
                    }

                if replicates and at_layers:
                    return jax.tree.map(add, shared) | jax.vmap(of_layers, 1)(at_layers)
                return jax.tree.map(add, shared) | of_layers(at_layers)

            return inner.local(lambda _: 1).sum(chunk, -(-count // size))

        sums = self._shards.sum(
            one_shard, (self.inputs, rows, jnp.arange(self.size, dtype=jnp.int32))
        )
        return trees.flatten(self.params)[1].unflatten(sums[slot] for slot in graph.weights)

    def _plan(self, count: int, passes: int) -> tuple[int, Loop]:
        """How many of `count` forward passes to take at a time, and the loop over backward ones."""
        graph, backend = self.graph, self._backend()
        has_matrix = any(spec.ndim > 1 for spec in graph.specs(graph.shared).values())
        pairs = backend.chunk_size
        # Where only a few pairs fit, examples come first: each chunk of them ends with a sum as
        # large as the weights.
        most = min(pairs, backends.passes_together(has_matrix)) if pairs > _FEW_PAIRS else 1
        most = max(most, pairs // (4 * count))
        together = max(n for n in range(1, min(most, passes) + 1) if passes % n == 0)
        # A power of two fills the vector registers, and usually divides the batch.
        rounded = pairs // together if self._chunk_size else 2 ** round(math.log2(pairs / together))
        return even_chunk_size(count, rounded), Loop(backends.under_vmap(backend, together))

    def _backend(self) -> backends.Backend:
        """Its chunk size counts examples times passes."""
        graph = self.graph
        shared, weights = (4 * trees.size(graph.specs(x)) for x in (graph.shared, graph.weights))
        traffic = backends.Traffic(1, graph.activation_bytes + 2 * shared + 1, weights, False)
        backend = backends.for_examples(traffic, shared, (self.params, self.inputs))
        return backend._replace(chunk_size=self._chunk_size or backend.chunk_size)
