"""The diagonals of a model's curvature, as sums over a batch's examples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.known_losses import Loss, recognize
from jaxdiag._curvature.loss_roots import Root
from jaxdiag._curvature.output_hessian import root_of
from jaxdiag._curvature.per_example import Batch, ForwardPass, Products
from jaxdiag._curvature.propagation import Budget, Propagation, sample_products
from jaxdiag._sampling import probes
from jaxdiag._sampling.exact import basis_vector
from jaxdiag._tracing import failures, linearizing, precision
from jaxdiag._tracing.xla import hashing

# A forward pass on an example, with its pilot, takes the work of about three samples.
_LEAST_SAMPLES_PER_PASS = 8
_MOST_PASSES_PER_EXAMPLE = 4
# Relative to the gradient: a change beyond this is not rounding.
_LARGEST_COUPLING = 1e-4


def gauss_newton_part(
    batch: Batch,
    loss: Loss,
    targets: PyTree,
    budget: tuple[jax.Array, int] | None = None,
    *,
    convex: bool = True,
) -> PyTree:
    """Exact, unless `budget`, a key and a number of passes, is too small for every output."""
    rows: PyTree
    root_at: Callable[[PyTree, PyTree], Root]
    if known := recognize(loss, batch.output_specs, targets):
        rows, root_at = known.scales(batch.output_specs, targets), known.root
    else:
        rows, root_at = root_of(loss, batch.outputs, targets, convex=convex), lambda _, own: own
    like = jax.eval_shape(
        lambda *x: root_at(*x).probe_like(), *trees.row_specs((batch.output_specs, rows))
    )
    rank = max(trees.size(like), 1)
    key, passes = budget if budget and budget[1] < rank else (None, rank)

    def products_of(forward: ForwardPass) -> Products:
        root = root_at(forward.tape.outputs, forward.own)

        def probe(number: jax.Array) -> PyTree:
            if key is None:
                return basis_vector(like, number)
            return probes.draw(
                "rademacher", probes.stream(key, forward.number * passes + number), like
            )

        return forward.loop.sum(
            lambda i: forward.products([(x, {}) for x in root.sides(probe(i))]), passes
        )

    total = batch.sum_products(products_of, rows, passes)
    return total if key is None else trees.divide(total, passes)


def squared_gradients(batch: Batch, own_loss: Loss, targets: PyTree, shares: jax.Array) -> PyTree:
    """Σₙ sharesₙ (∇ℓₙ)², where ℓₙ is `own_loss` on a batch of one."""

    def products_of(forward: ForwardPass) -> Products:
        labels, share = forward.own
        cotangent = _own_cotangent(own_loss, forward.tape.outputs, labels)
        return trees.multiply(forward.products([(cotangent, {})]), share)

    return batch.sum_products(products_of, (targets, shares), 1)


@precision.full_by_default()
def shares_in(loss: Loss, outputs: PyTree, targets: PyTree) -> jax.Array:
    """The sₙ for which the loss is Σₙ sₙ ℓₙ, from its cotangents. NaN if there are none."""

    def share(whole: PyTree, outputs: PyTree, targets: PyTree) -> tuple[jax.Array, jax.Array]:
        own = _own_cotangent(loss, outputs, targets)
        ratio = trees.norm(whole) * trees.reciprocal(trees.norm(own))
        misfit = trees.norm(trees.subtract(whole, trees.multiply(own, ratio)))
        return ratio, ~(misfit > 1e-2 * trees.norm(whole) + 1e-6 * ratio)

    outputs = trees.widen(outputs)
    shares, fits = jax.vmap(share)(jax.grad(loss)(outputs, targets), outputs, targets)
    message = (
        "The result is NaN because `loss` is not a weighted mean of its values on single "
        "examples. Leave weighted=True out, or use one of jd.losses."
    )
    return failures.nan_unless(fits.all(), shares, message)


@precision.full_by_default()
def warn_if_coupled(loss: Loss, outputs: PyTree, targets: PyTree) -> None:
    """Moves half of the examples' outputs, and sees whether the others' gradients change."""
    outputs = jax.lax.stop_gradient(trees.widen(outputs))
    size = stacks.width(outputs)
    typical = trees.norm(outputs) / trees.size(outputs) ** 0.5
    moves = trees.multiply(hashing.test_vector(outputs), jnp.where(typical > 0, typical, 1))
    before = jax.grad(loss)(outputs, targets)

    def changes(bit: jax.Array) -> jax.Array:
        is_moved = jnp.arange(size, dtype=jnp.int32) >> bit & 1 == 1
        after = jax.grad(loss)(trees.add(outputs, stacks.weigh(moves, is_moved)), targets)
        gap, old = (stacks.weigh(x, ~is_moved) for x in (trees.subtract(after, before), before))
        return trees.norm(gap) > _LARGEST_COUPLING * trees.norm(old)

    # Any two examples differ in some bit of their numbers.
    bits = jnp.arange((size - 1).bit_length(), dtype=jnp.int32)
    failures.warn_unless(
        ~jax.lax.map(changes, bits).any(),
        "`loss` is not a sum over the examples, as a contrastive or a Cox loss is not. "
        "empirical_fisher_diag takes it on each example alone, which leaves out the terms between "
        "examples and may give zeros. For this loss's curvature, use hessian_diag.",
    )


def _own_cotangent(loss: Loss, outputs: PyTree, targets: PyTree) -> PyTree:
    return trees.take(jax.grad(loss)(*jax.tree.map(lambda leaf: leaf[None], (outputs, targets))), 0)


def output_variances(batch: Batch, variances: PyTree) -> PyTree:
    """Σⱼ variancesⱼ (∂output/∂θⱼ)², for each output of each example."""
    graph = batch.graph
    like = graph.program.result_specs
    count = trees.size(like)
    by_slot = dict(zip(graph.weights, jax.tree.leaves(variances), strict=True))

    def one_example(forward: ForwardPass) -> PyTree:
        shared, operands = {slot: by_slot[slot] for slot in graph.shared}, forward.tape.operands
        at_layers = {
            s: layer.on_squares(by_slot[s], operands[s]) for s, layer in graph.layers.items()
        }

        def one_output(number: jax.Array) -> jax.Array:
            return trees.dot(
                (shared, at_layers), forward.products([(basis_vector(like, number), {})])
            )

        return trees.split_like(forward.loop.map(one_output, count), like)

    return batch.map(one_example, count)


def hessian_with_head(
    batch: Batch, head: Callable[[PyTree, PyTree], jax.Array], budget: Budget
) -> tuple[PyTree, PyTree]:
    """The Hessian's diagonal for Σₙ head(outputsₙ, exampleₙ).

    It returns the exact part, and the sampled part's replicates or None.
    """
    like = batch.graph.program.result_specs
    size, count = trees.size(like), budget.evenly(budget.m)
    head_key, model_key = jax.random.split(budget.key)

    def products_of(forward: ForwardPass) -> Products:
        outputs = forward.tape.outputs
        product = linearizing.hessian_product(lambda z: head(z, forward.example), outputs)
        if size > budget.m:
            own = budget._replace(key=head_key)
            return sample_products(forward, product, lambda x: (x, {}), outputs, own, count)

        def column(number: jax.Array) -> Products:
            unit = trees.cast_like(basis_vector(like, number), like)
            return forward.products([(unit, {}), (product(unit), {})])

        return forward.loop.sum(column, size)

    of_head = batch.sum_products(
        products_of, None, size if size <= budget.m else count, replicates=size > budget.m
    )

    def cotangents() -> PyTree:
        return batch.map(lambda x: jax.grad(head)(x.tape.outputs, x.example), 0)

    of_model = nonlinear_part(batch, cotangents, budget._replace(key=model_key))
    if size <= budget.m:
        return of_head, of_model
    sampled = of_head if of_model is None else trees.add(of_head, of_model)
    return trees.zeros(trees.widen(batch.params)), sampled


def nonlinear_part(batch: Batch, cotangents: Callable[[], PyTree], budget: Budget) -> PyTree:
    """Replicates of the Hessian's part beyond Gauss-Newton, or None if its diagonal is zero.

    `cotangents` gives the loss's gradient in the outputs.
    """
    pieces, m = Propagation(graph := batch.graph.without_checkpoints()), budget.m
    if not pieces.probed:
        return None
    count = budget.evenly(m // min(max(m // _LEAST_SAMPLES_PER_PASS, 1), _MOST_PASSES_PER_EXAMPLE))

    def schedule(cotangents: PyTree) -> tuple[jax.Array, PyTree]:
        noise = jax.vmap(trees.norm)(jax.lax.stop_gradient(cotangents))
        passes = _share_passes(noise, total := len(noise) * m // count)
        # This is `jnp.repeat`, whose gather explicit mesh axes would leave ambiguous.
        numbers = jnp.arange(total, dtype=jnp.int32)
        examples = jnp.searchsorted(jnp.cumsum(passes), numbers, "right", method="sort")
        # The part is linear in the cotangent, which can therefore carry each pass's weight.
        return examples, jax.vmap(trees.divide)(cotangents, passes)

    return batch.with_graph(graph.watching(pieces.watched)).sum_products(
        lambda forward: pieces.sample(batch.params, forward, budget, count),
        cotangents(),
        count,
        pieces.watched,
        schedule if count < m else None,
        replicates=True,
    )


def _share_passes(noise: jax.Array, total: int) -> jax.Array:
    """One forward pass for each example, and the rest in proportion to its noise.

    After training, a few badly fitted examples hold nearly all of the curvature.
    """
    spare = total - len(noise)
    shares = jnp.nan_to_num(jnp.cumsum(noise) / noise.sum())
    # A parallel cumulative sum need not be monotonic, nor end at 1.
    edges = jax.lax.cummax(jnp.round(shares * spare).astype(jnp.int32).clip(0, spare))
    return 1 + jnp.diff(edges.at[-1].set(spare), prepend=jnp.int32(0))
