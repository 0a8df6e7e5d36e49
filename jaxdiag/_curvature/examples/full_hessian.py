"""The Hessian's diagonal for a sum over examples: the head's part, and the model's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._curvature.examples.per_example import Batch, ForwardPass
from jaxdiag._curvature.examples.propagation import Propagation
from jaxdiag._curvature.examples.sampling import Budget, Middle, exact_products, sampled_products
from jaxdiag._tracing import linearizing

# A forward pass on an example, with its pilot, takes the work of about three samples.
_LEAST_SAMPLES_PER_PASS = 8
_MOST_PASSES_PER_EXAMPLE = 4

# One example's loss, from the model's outputs and the example.
Head = Callable[[PyTree, PyTree], jax.Array]


class Part(NamedTuple):
    """A part of a diagonal. Either field is None if it has nothing to add."""

    exact: PyTree = None
    # A stack of independent, unbiased estimates of the rest.
    replicates: PyTree = None

    def plus(self, other: "Part") -> "Part":
        return Part(*map(_sum_of_present, self, other))


def _sum_of_present(a: PyTree, b: PyTree) -> PyTree:
    if a is None:
        return b
    if b is None:
        return a
    return trees.add(a, b)


def head_part(batch: Batch, head: Head, budget: Budget) -> Part:
    """Σₙ diag(Jₙᵀ Mₙ Jₙ), where Mₙ is the head's Hessian in the example's outputs."""

    def middle(forward: ForwardPass) -> Middle:
        outputs = forward.tape.outputs
        product = linearizing.hessian_product(lambda z: head(z, forward.example), outputs)
        return Middle(product, outputs, lambda vector: (vector, {}))

    num_outputs = trees.size(batch.graph.program.result_specs)
    if num_outputs <= budget.m:
        exact = batch.sum_products(lambda x: exact_products(x, middle(x)), None, num_outputs)
        return Part(exact=exact)
    count = budget.evenly(budget.m)
    replicates = batch.sum_products(
        lambda x: sampled_products(x, middle(x), budget, count), None, count, has_replicates=True
    )
    return Part(replicates=replicates)


class ModelPart:
    """The part beyond Gauss-Newton, which comes of the model's own second derivatives."""

    def __init__(self, batch: Batch) -> None:
        graph = batch.graph.without_checkpoints()
        self._pieces = Propagation(graph)
        self._batch = batch.with_graph(graph.watching(self._pieces.watched))
        # The passes for each example that make it exact. A ReLU network needs none.
        self.num_units = self._pieces.num_units

    def diagonal(self, cotangents: Callable[[], PyTree], budget: Budget) -> Part:
        """`cotangents` gives the loss's gradient in the outputs."""
        batch, pieces, m = self._batch, self._pieces, budget.m
        if self.num_units == 0:
            return Part()
        if self.num_units <= m:
            exact = batch.sum_products(
                lambda forward: pieces.exact(batch.params, forward),
                cotangents(),
                self.num_units,
                watched=pieces.watched,
            )
            return Part(exact=exact)

        passes_per_example = min(max(m // _LEAST_SAMPLES_PER_PASS, 1), _MOST_PASSES_PER_EXAMPLE)
        samples_per_pass = budget.evenly(m // passes_per_example)

        def schedule(cotangents: PyTree) -> tuple[jax.Array, PyTree]:
            return _schedule(cotangents, m, samples_per_pass)

        replicates = batch.sum_products(
            lambda forward: pieces.sampled(batch.params, forward, budget, samples_per_pass),
            cotangents(),
            samples_per_pass,
            watched=pieces.watched,
            schedule=schedule if samples_per_pass < m else None,
            has_replicates=True,
        )
        return Part(replicates=replicates)


def _schedule(cotangents: PyTree, m: int, samples_per_pass: int) -> tuple[jax.Array, PyTree]:
    """The example of each forward pass, and cotangents that are divided by their share of those."""
    noise = jax.vmap(trees.norm)(jax.lax.stop_gradient(cotangents))
    total = len(noise) * m // samples_per_pass
    passes = _share_passes(noise, total)
    # This is `jnp.repeat`, whose gather explicit mesh axes would leave ambiguous.
    numbers = jnp.arange(total, dtype=jnp.int32)
    examples = jnp.searchsorted(jnp.cumsum(passes), numbers, "right", method="sort")
    # The part is linear in the cotangent, which can therefore carry each pass's weight.
    return examples, jax.vmap(lambda row, count: (Vector(row) / count).tree)(cotangents, passes)


def _share_passes(noise: jax.Array, total: int) -> jax.Array:
    """One forward pass for each example, and the rest in proportion to its noise.

    After training, a few badly fitted examples hold nearly all of the curvature.
    """
    spare = total - len(noise)
    shares = jnp.nan_to_num(jnp.cumsum(noise) / noise.sum())
    # A parallel cumulative sum need not be monotonic, nor end at 1.
    edges = jax.lax.cummax(jnp.round(shares * spare).astype(jnp.int32).clip(0, spare))
    return 1 + jnp.diff(edges.at[-1].set(spare), prepend=jnp.int32(0))
