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
from jaxdiag._curvature.examples.graph import Graph, Tape
from jaxdiag._curvature.examples.shards import Shards
from jaxdiag._sampling.loop import Loop, even_chunk_size
from jaxdiag._tracing.evaluation import Values
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import backends, windows

# A cotangent of a tape's outputs and of its watched values.
Seed = tuple[PyTree, Values]
# For each weight with no layer, the product of two gradients; and `Layer.pair` for the others.
Products = tuple[Values, Values]
# From a shard's rows: the example of each forward pass, and the rows to use.
Schedule = Callable[[PyTree], tuple[jax.Array, PyTree]]

_FEW_PAIRS = 4
# As many as a plain sum takes without drifting; see `_sampling/loop.py`.
_MOST_CHUNKS_IN_A_RUN = 256


class ForwardPass(NamedTuple):
    """One forward pass on an example, and the means to make backward ones."""

    # Its number among all forward passes over the batch.
    number: jax.Array
    example: PyTree
    # The example's row of whatever else was given.
    row: PyTree
    graph: Graph
    tape: Tape
    loop: Loop

    def products(self, seed: Seed, other_seed: Seed | None = None) -> Products:
        """The product of two seeds' gradients, or of one seed's with itself.

        For a Hessian JᵀMJ, `seed` is a vector v and `other_seed` is Mv.
        """
        tape = self.tape
        like = tape.outputs, tape.watched
        left = tape.second_vjp(trees.cast_like(seed, like))
        if other_seed is not None:
            right = tape.vjp(trees.cast_like(other_seed, like))
        elif tape.vjp is not tape.second_vjp:
            right = tape.vjp(trees.cast_like(seed, like))
        else:
            right = left

        (left_gradients, left_adjoints), (right_gradients, right_adjoints) = left, right
        pairs = {}
        for slot, layer in self.graph.layers.items():
            adjoints = trees.widen((left_adjoints[layer.output], right_adjoints[layer.output]))
            pairs[slot] = layer.pair(tape.operands[slot], *adjoints)
        return jax.tree.map(jnp.multiply, *trees.widen((left_gradients, right_gradients))), pairs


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
        rows = jax.typeof(jax.tree.leaves(self.inputs)[0]).sharding

        def stack(spec: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            shape = (self.size, *spec.shape)
            if rows.mesh.empty:
                return spec.update(shape=shape, sharding=None)
            within_row = () if spec.sharding is None else spec.sharding.spec
            return spec.update(
                shape=shape, sharding=rows.update(spec=jax.P(rows.spec[0], *within_row))
            )

        return jax.tree.map(stack, self.graph.program.result_specs)

    @functools.cached_property
    def outputs(self) -> PyTree:
        """They take a forward pass of their own, so a tape's are better where they can serve."""
        return self.map(lambda forward: forward.tape.outputs, 0)

    def with_graph(self, graph: Graph) -> "Batch":
        batch = copy.copy(self)
        batch.graph = graph
        return batch

    def for_hessian(self) -> "Batch":
        return self.with_graph(self.graph.for_hessian())

    def map(self, fn: Callable[[ForwardPass], PyTree], passes: int) -> PyTree:
        """`fn` of a forward pass on each example, from which it makes so many backward passes."""
        graph, count = self.graph, self.size // self._shards.number
        chunk_size, loop = self._chunking(count, max(passes, 1))
        padded_count = math.ceil(count / chunk_size) * chunk_size

        def one_shard(inputs: PyTree) -> PyTree:
            def one_pass(number: jax.Array) -> PyTree:
                example = trees.take(inputs, jnp.minimum(number, count - 1))
                if passes:
                    tape = graph.record(self.params, example)
                else:
                    tape = Tape.of(graph.program(self.params, example))
                return fn(ForwardPass(number, example, None, graph, tape, loop))

            results = loop.local(lambda _: chunk_size).map(one_pass, padded_count)
            return trees.take(results, slice(count))

        return self._shards.map(one_shard, self.inputs)

    def sum_products(
        self,
        products_of: Callable[[ForwardPass], Products],
        rows: PyTree,
        passes: int,
        *,
        watched: Collection[int] = (),
        schedule: Schedule | None = None,
        has_replicates: bool = False,
    ) -> PyTree:
        """The sum of `products_of` over the forward passes, shaped like the parameters.

        Args:
            products_of: Makes `passes` backward passes, and sums their products.
            rows: Anything else that has a row for each example.
            watched: The values inside the model at which a backward pass may start.
            schedule: By default each example has one forward pass.
            has_replicates: Whether `products_of` returns several sums along a first axis. Then so
                does this.
        """
        graph = self.graph

        def one_shard(shard: tuple[PyTree, PyTree, jax.Array]) -> Values:
            inputs, rows, numbers = shard
            examples, count = None, len(numbers)
            if schedule is not None:
                examples, rows = schedule(rows)
                count = len(examples)
            first_number = numbers[0] // len(numbers) * count
            chunk_size, loop = self._chunking(count, passes)
            run_length = self._chunks_in_a_run(count, chunk_size)

            def one_pass(unclipped: jax.Array) -> tuple[Products, Values]:
                number = jnp.minimum(unclipped, count - 1)
                index = number if examples is None else examples[number]
                example, row = trees.take((inputs, rows), index)
                tape = graph.record(self.params, example, watched)
                forward = ForwardPass(first_number + number, example, row, graph, tape, loop)
                products = products_of(forward)
                if count % (run_length * chunk_size):
                    # The last chunk is filled up with copies of the last example.
                    products = trees.multiply(products, unclipped < count)
                return products, tape.operands

            def one_chunk(number: jax.Array) -> tuple[Products, Values]:
                chunk = loop.local(lambda _: chunk_size)
                return chunk.map(one_pass, chunk_size, number * chunk_size)

            def one_run(number: jax.Array) -> Values:
                return self._sum_run(one_chunk, number * run_length, run_length, has_replicates)

            return loop.local(lambda _: 1).sum(
                one_run, math.ceil(count / (run_length * chunk_size))
            )

        numbers = jnp.arange(self.size, dtype=jnp.int32)
        sums = self._shards.sum(one_shard, (self.inputs, rows, numbers))
        _, structure = trees.flatten(self.params)
        return structure.unflatten(sums[slot] for slot in graph.weights)

    def _sum_run(
        self,
        one_chunk: Callable[[jax.Array], tuple[Products, Values]],
        first: jax.Array,
        length: int,
        has_replicates: bool,
    ) -> Values:
        """The sums over `length` chunks. What they look up is added to the tables just once."""
        sum_rows, layers = self._backend().sum_chunk, self.graph.layers
        lookups = [slot for slot, layer in layers.items() if layer.is_lookup]

        @functools.partial(jax.jit, inline=True)
        def sum_chunk(number: jax.Array) -> tuple[Values, tuple[Values, Values]]:
            (shared, pairs), operands = one_chunk(number)
            indices = {slot: operands.pop(slot) for slot in lookups}
            pairs_of_lookups = {slot: pairs.pop(slot) for slot in lookups}
            sums = jax.tree.map(sum_rows, shared) | self._sum_layers(
                operands, pairs, has_replicates
            )
            return sums, (indices, pairs_of_lookups)

        def add_chunk(total: Values, number: jax.Array) -> tuple[Values, tuple[Values, Values]]:
            sums, looked_up = sum_chunk(number)
            return trees.add(total, sums), looked_up

        if length == 1:
            sums, looked_up = sum_chunk(first)
        else:
            zero = trees.zeros(sum_chunk.eval_shape(first)[0])
            sums, stacked = jax.lax.scan(
                add_chunk, zero, first + jnp.arange(length, dtype=jnp.int32)
            )
            looked_up = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), stacked)
        indices, pairs = looked_up
        return sums | self._sum_layers(indices, pairs, has_replicates)

    def _sum_layers(self, operands: Values, pairs: Values, has_replicates: bool) -> Values:
        weights = dict(zip(self.graph.weights, jax.tree.leaves(self.params), strict=True))
        sums = {}
        for slot in pairs:
            layer = self.graph.layers[slot]
            sum_products = functools.partial(layer.sum_products, weights[slot], operands[slot])
            if has_replicates:
                sum_products = jax.vmap(sum_products, 1)  # type: ignore[assignment]
            sums[slot] = sum_products(pairs[slot])
        return sums

    def _chunks_in_a_run(self, count: int, chunk_size: int) -> int:
        """So many chunks look up about as much as the tables hold.

        With a pass over a table for each chunk, the time would grow as examples times table size.
        """
        lookups = {slot: layer for slot, layer in self.graph.layers.items() if layer.is_lookup}
        if not lookups:
            return 1
        tables = trees.size(self.graph.specs(lookups))
        per_example = trees.size(self.graph.specs([layer.output for layer in lookups.values()]))
        wanted = min(tables // (chunk_size * per_example), _MOST_CHUNKS_IN_A_RUN)
        num_chunks = math.ceil(count / chunk_size)
        num_runs = math.ceil(num_chunks / max(wanted, 1))
        return math.ceil(num_chunks / num_runs)

    def _chunking(self, count: int, passes: int) -> tuple[int, Loop]:
        """How many of `count` forward passes to take at a time, and the loop over backward ones."""
        graph, backend = self.graph, self._backend()
        pairs = backend.chunk_size
        if pairs > _FEW_PAIRS:
            has_matrix = any(spec.ndim > 1 for spec in graph.specs(graph.shared).values())
            most_together = min(pairs, backends.passes_together(has_matrix))
        else:
            # Examples come first, since each chunk of them ends with a sum as large as the weights.
            most_together = 1
        # A small batch leaves room for more passes.
        most_together = min(max(most_together, pairs // (4 * count)), passes)
        together = max(n for n in range(1, most_together + 1) if passes % n == 0)
        if 4 * together <= most_together:
            # No divisor is near, so a shorter last chunk of passes is worth compiling.
            together = most_together

        if self._chunk_size is None:
            # A power of two fills the vector registers, and usually divides the batch.
            examples = 2 ** round(math.log2(pairs / together))
        else:
            examples = pairs // together
        return even_chunk_size(count, examples), Loop(backends.under_vmap(backend, together))

    def _backend(self) -> backends.Backend:
        """Its chunk size counts examples times passes."""
        graph = self.graph
        shared_bytes = 4 * trees.size(graph.specs(graph.shared))
        weight_bytes = 4 * trees.size(graph.specs(graph.weights))
        per_pair = graph.activation_bytes + 2 * shared_bytes + 1
        traffic = backends.Traffic(vector=1, per_probe=per_pair, shared=weight_bytes, fuses=False)
        backend = backends.for_examples(traffic, shared_bytes, (self.params, self.inputs))
        if self._chunk_size is None:
            return backend
        return backend._replace(chunk_size=self._chunk_size)
