"""The two parts of the Hessian's diagonal, as sums over a batch's examples."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.per_example import Batch, Seeds
from jaxdiag._curvature.propagation import Propagation
from jaxdiag._programs.graph import Tape
from jaxdiag._sampling import probes
from jaxdiag._sampling.exact import basis_vector
from jaxdiag.operators._roots import Root

# A visit to an example starts with the work of about three samples.
_LEAST_SAMPLES_PER_VISIT = 8
_MOST_VISITS_PER_EXAMPLE = 4


def gauss_newton_part(
    batch: Batch, root: Root, chunk_size: int | None, budget: tuple[jax.Array, int] | None = None
) -> PyTree:
    """Exact, unless `budget`, a key and a number of passes, is too small for every output."""
    like = trees.take(root, 0).probe_like()
    rank = max(trees.size(like), 1)
    key, passes = budget if budget and budget[1] < rank else (None, rank)

    def seeds_of(index: jax.Array, *_: Any) -> Seeds:
        own: Root = trees.take(root, index)

        def probe(number: jax.Array) -> PyTree:
            if key is None:
                return basis_vector(like, number)
            return probes.draw("rademacher", key, like, index * passes + number)

        return lambda number: [(side, {}) for side in own.sides(probe(number))]

    total = batch.sum_products(seeds_of, passes, chunk_size)
    return total if key is None else trees.divide(total, passes)


def nonlinear_part(
    batch: Batch, slopes: PyTree, chunk_size: int | None, key: jax.Array, m: int
) -> PyTree:
    """The rest, from `m` samples for each example on average. `slopes` is the loss's gradient."""
    pieces = Propagation(batch.graph)
    if not pieces.probed:
        return trees.zeros(trees.widen(batch.params))
    visits_each = min(max(m // _LEAST_SAMPLES_PER_VISIT, 1), _MOST_VISITS_PER_EXAMPLE)
    passes = m // visits_each
    num_visits = batch.size * m // passes
    counts = _share_visits(jax.vmap(trees.norm)(jax.lax.stop_gradient(slopes)), num_visits)
    examples = jnp.arange(batch.size, dtype=jnp.int32)
    visited = jnp.repeat(examples, counts, total_repeat_length=num_visits)

    def seeds_of(visit: jax.Array, example: PyTree, tape: Tape) -> Seeds:
        # The part is linear in the slope, which can therefore carry the visit's weight.
        slope, count = trees.take((slopes, counts), visited[visit])
        pilot_key, sample_key = jax.random.split(jax.random.fold_in(key, visit))
        sampler = pieces.sampler(batch.params, example, tape, trees.divide(slope, count), pilot_key)
        silence = trees.zeros(tape.outputs)
        return lambda number: [
            (silence, side) for side in sampler(jax.random.fold_in(sample_key, number))
        ]

    total = batch.sum_products(seeds_of, passes, chunk_size, pieces.watched, visited)
    return trees.divide(total, passes)


def _share_visits(noise: jax.Array, total: int) -> jax.Array:
    """One visit for each example, and the rest in proportion to its noise.

    After training, a few badly fitted examples hold nearly all of the curvature.
    """
    spare = total - len(noise)
    shares = jnp.nan_to_num(jnp.cumsum(noise) / noise.sum())
    # A parallel cumulative sum need not be monotonic, nor end at 1.
    edges = jax.lax.cummax(jnp.round(shares * spare).astype(jnp.int32).clip(0, spare))
    return 1 + jnp.diff(edges.at[-1].set(spare), prepend=jnp.int32(0))
