"""Sums products of per-example gradients, in bounded chunks of examples."""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._programs import backends, staging
from jaxdiag._programs.graph import Graph, Tape, Values, ancestry
from jaxdiag._programs.program import trace
from jaxdiag._sampling.loop import Loop, even_chunk_size

ModelFn = Callable[[PyTree, PyTree], PyTree]
# From a pass's index to its one or two cotangents.
Seeds = Callable[[jax.Array], list[tuple[PyTree, Values]]]
# From a visit's index, its example and that example's tape.
SeedsOf = Callable[[jax.Array, PyTree, Tape], Seeds]

# How many examples' derivatives are compared with those that they have in a batch.
_COMPARED_EXAMPLES = 4
# Loose enough for a ReLU that rounding tips over.
_DERIVATIVE_TOLERANCE = 5e-2


class Batch:
    """A model on a batch, as a sum of independent examples."""

    def __init__(self, model_fn: ModelFn, params: PyTree, inputs: PyTree, outputs: PyTree) -> None:
        self.model_fn, self.params, self.inputs, self.outputs = model_fn, params, inputs, outputs
        self.size = len(jax.tree.leaves(inputs)[0])

        def alone(params: PyTree, example: PyTree) -> PyTree:
            outputs = model_fn(params, jax.tree.map(lambda leaf: leaf[None], example))
            return jax.tree.map(lambda leaf: leaf.squeeze(0), outputs)

        try:
            program = trace(alone, *jax.tree.map(trees.spec, (params, trees.take(inputs, 0))))
            jax.tree.map(
                lambda a, b: a.reshape(b.shape), trees.take(outputs, 0), program.result_specs
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                "`model_fn` does not run on a batch of one example. Make it take any batch size, "
                "with all that belongs to an example in `inputs`; or use ggn_diag or hessian_diag."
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

        def run(backend: backends.Backend) -> Values:
            pairs = chunk_size or backend.example_chunk_size(traffic)
            together = max(n for n in range(1, min(pairs, most_passes) + 1) if passes % n == 0)
            # Under `vmap`, the CPU's own way to sum a chunk would transpose it first.
            plain = backend._replace(sum_chunk=backends.ACCELERATOR.sum_chunk)
            inner = Loop(plain, max(together, pairs // (4 * len(visited))))
            size = even_chunk_size(len(visited), pairs // inner.chunk_size)

            def chunk(number: jax.Array) -> Values:
                visits = number * size + jnp.arange(size, dtype=jnp.int32)
                return self._chunk(visits, visited, seeds_of, inner, passes, watched)

            return Loop(backend, 1).sum(chunk, -(-len(visited) // size))

        sums = backends.dispatch(run)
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

        (shared, at_sites), operands = jax.vmap(one_visit)(visits)
        sums = jax.tree.map(inner.backend.sum_chunk, shared)
        for slot, weight in zip(graph.weights, jax.tree.leaves(self.params), strict=True):
            if (site := graph.sites.get(slot)) is not None:
                sums[slot] = site.sum_products(weight, operands[slot], at_sites[site.output])
        return sums

    def is_independent(self) -> jax.Array:
        """Whether the examples have the results alone that they have together."""
        if self.size == 1:
            return jnp.array(True)
        params, inputs, outputs = jax.lax.stop_gradient((self.params, self.inputs, self.outputs))
        tolerance = jnp.maximum(
            backends.dispatch(lambda backend: backend.matmul_tolerance), 8 * self._coarsest_eps()
        )
        separately = jax.vmap(self.graph.program, (None, 0))

        # Behind a weight that is zero, an interaction shows only in the derivatives.
        moved = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 0.0625, leaf), params)
        few = trees.take(inputs, slice(_COMPARED_EXAMPLES))
        together, pull_together = jax.vjp(lambda p: self.model_fn(p, few), moved)
        apart, pull_apart = jax.vjp(lambda p: separately(p, few), moved)
        weights = jax.tree.map(trees.irregular, apart)
        loose = jnp.maximum(4 * tolerance, _DERIVATIVE_TOLERANCE)
        # A NaN is no sign of interaction, and shows in the sums by itself.
        return ~(
            _differ(outputs, separately(params, inputs), tolerance)
            | _differ(together, apart, tolerance)
            | _differ(pull_together(weights), pull_apart(weights), loose)
        )

    def _coarsest_eps(self) -> float:
        dtypes = {getattr(aval, "dtype", None) for aval in self.graph.code.types.values()}
        floats = [d for d in dtypes if d is not None and jnp.issubdtype(d, jnp.floating)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def _traffic(graph: Graph) -> staging.Traffic:
    """The bytes that one example's backward pass touches."""

    def nbytes(slots: Collection[int]) -> int:
        return sum(4 * math.prod(graph.code.types[slot].shape) for slot in slots)

    from_example = ancestry(graph.code, graph.code.argument_slots[len(graph.weights) :])
    steps = [step for step in graph.code.steps if any(map(from_example.get, step.outputs))]
    activations = staging.working_set(steps)
    return staging.Traffic(
        1, activations + 2 * nbytes(graph.shared) + 1, nbytes(graph.weights), False
    )


def _differ(a: PyTree, b: PyTree, tolerance: jax.Array) -> jax.Array:
    def excess(a: jax.Array, b: jax.Array) -> jax.Array:
        return (a - b) ** 2 - (tolerance.astype(a.dtype) * a) ** 2

    return trees.total(trees.map_promoted(excess, a, b)) > 0
