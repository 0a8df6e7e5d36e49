"""Sums products of per-example gradients, in bounded chunks of examples."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._core import backends, probes, staging, trees
from jaxdiag._core.loop import Loop, even_chunk_size
from jaxdiag._core.program import trace
from jaxdiag._core.trees import PyTree
from jaxdiag._curvature.graph import Graph, Tape, Values, ancestry

ModelFn = Callable[[PyTree, PyTree], PyTree]
# From a pass's index to its one or two cotangents.
Seeds = Callable[[jax.Array], list[tuple[PyTree, Values]]]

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
        seeds_of: Callable[[jax.Array, PyTree, Tape], Seeds],
        passes: int,
        chunk_size: int | None,
        watched: Collection[int] = (),
    ) -> tuple[PyTree, jax.Array]:
        """Over examples and passes, the sum of a gradient's square or of two gradients' product.

        Also returns whether the examples are independent. If they are not, the sum means nothing.
        """
        traffic = self._traffic()

        def run(backend: backends.Backend) -> tuple[Values, jax.Array, jax.Array]:
            pairs = chunk_size or backend.example_chunk_size(traffic)
            size = even_chunk_size(self.size, pairs)
            inner = Loop(backend, max(pairs // size, 1))

            def chunk(number: jax.Array) -> tuple[Values, jax.Array]:
                indices = number * size + jnp.arange(size, dtype=jnp.int32)
                return self._chunk(indices, seeds_of, inner, passes, watched)

            sums, misfit = Loop(backend, 1).sum(chunk, -(-self.size // size))
            return sums, jnp.asarray(backend.matmul_tolerance, misfit.dtype), misfit

        sums, tolerance, misfit = backends.dispatch(run)
        tolerance = jnp.maximum(tolerance, 8 * self._coarsest_eps())
        # A NaN is no sign of interaction, and shows in the sums by itself.
        independent = ~(jnp.sqrt(misfit) > tolerance * trees.norm(self.outputs))
        if self.size > 1:
            independent &= self._derivatives_agree(tolerance)
        leaves = [sums[slot] for slot in self.graph.weights]
        return trees.flatten(self.params)[1].unflatten(leaves), independent

    def _chunk(
        self, indices: jax.Array, seeds_of: Any, inner: Loop, passes: int, watched: Collection[int]
    ) -> tuple[Values, jax.Array]:
        graph = self.graph
        site_outputs = {site.output for site in graph.sites.values()}

        def one_example(unclipped: jax.Array) -> tuple[PyTree, Values]:
            index = jnp.minimum(unclipped, self.size - 1)
            example = trees.take(self.inputs, index)
            tape = graph.record(self.params, example, watched)
            seeds = seeds_of(index, example, tape)

            def one_pass(number: jax.Array) -> tuple[Values, Values]:
                given = [trees.cast_like(s, (tape.outputs, tape.watched)) for s in seeds(number)]
                shared, adjoints = jax.vmap(tape.pull)(
                    jax.tree.map(lambda *x: jnp.stack(x), *given)
                )
                wanted = trees.widen((shared, {slot: adjoints[slot] for slot in site_outputs}))
                return jax.tree.map(lambda leaf: leaf[0] * leaf[-1], wanted)

            gap = trees.map_promoted(jnp.subtract, tape.outputs, trees.take(self.outputs, index))
            sums = (*inner.sum(one_pass, passes), trees.total(jax.tree.map(jnp.square, gap)))
            if self.size % len(indices):
                sums = trees.multiply(sums, unclipped < self.size)
            return sums, tape.operands

        (shared, at_sites, misfit), operands = jax.vmap(one_example)(indices)
        sums = jax.tree.map(inner.backend.sum_chunk, shared)
        for slot, weight in zip(graph.weights, jax.tree.leaves(self.params), strict=True):
            if (site := graph.sites.get(slot)) is not None:
                sums[slot] = site.sum_products(weight, operands[slot], at_sites[site.output])
        return sums, misfit.sum()

    def _derivatives_agree(self, tolerance: jax.Array) -> jax.Array:
        """Finds interactions that do not show in the outputs, as behind a weight that is zero."""
        params, few = jax.lax.stop_gradient(
            (self.params, trees.take(self.inputs, slice(_COMPARED_EXAMPLES)))
        )
        params = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 0.0625, leaf), params)
        together, pull_together = jax.vjp(lambda p: self.model_fn(p, few), params)
        apart, pull_apart = jax.vjp(
            lambda p: jax.vmap(self.graph.program, (None, 0))(p, few), params
        )
        signs = jax.tree.map(
            trees.conform, probes.draw("rademacher", jax.random.key(0), apart), apart
        )

        def differ(a: PyTree, b: PyTree, tolerance: Any) -> jax.Array:
            return trees.norm(trees.subtract(a, b)) > tolerance * trees.norm(a)

        loose = jnp.maximum(4 * tolerance, _DERIVATIVE_TOLERANCE)
        return ~(
            differ(together, apart, tolerance)
            | differ(pull_together(signs), pull_apart(signs), loose)
        )

    def _coarsest_eps(self) -> float:
        dtypes = {getattr(aval, "dtype", None) for aval in self.graph.code.types.values()}
        floats = [d for d in dtypes if d is not None and jnp.issubdtype(d, jnp.floating)]
        return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)

    def _traffic(self) -> staging.Traffic:
        """The bytes that one example's backward pass touches."""
        graph = self.graph

        def nbytes(slots: Collection[int]) -> int:
            return sum(4 * math.prod(graph.code.types[slot].shape) for slot in slots)

        from_example = ancestry(graph.code, graph.code.argument_slots[len(graph.weights) :])
        steps = [step for step in graph.code.steps if any(map(from_example.get, step.outputs))]
        activations = staging.working_set(steps)
        return staging.Traffic(
            1, activations + 2 * nbytes(graph.shared) + 1, nbytes(graph.weights), False
        )
