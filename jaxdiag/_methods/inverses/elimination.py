"""`Auto`'s algorithm for the variances of a large model, from its Hessian or stored precision Q.

1. Scale Q to S = D^(−½) Q D^(−½), which has a unit diagonal.
2. Solve exactly for a block of entries: the small leaves, and the most coupled rows (`block.py`).
3. Sample the rest: by colors if it is mostly fields or has a pattern, and else by `squares.py`.

Random colors would have the variance of dense probes with heavier tails, so nothing else gets any.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxdiag._arrays import sharding, stacks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.inverses import block, squares
from jaxdiag._methods.inverses.restriction import LargeLeaves, Restriction
from jaxdiag._methods.probing import routes as colored_routes
from jaxdiag._methods.protocol import Algorithm, Refinement, Request, round_size
from jaxdiag._sampling.loop import Loop
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._solvers import krylov
from jaxdiag._sparsity.patterns import Pattern
from jaxdiag._statistics import reductions
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import trace
from jaxdiag.operators import _inverse_root
from jaxdiag.operators._algebra import lifted
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._parts import Covariance

# Half of them may be exact, and the others must give an error bar.
_LEAST_SOLVES = 8
# A stored row is a hub, as an intercept's is, if it is linked to this fraction of all entries and
# to so many times the median row's. A graph's best-linked nodes fall short, and gain from colors.
_HUB_FRACTION = 0.9
_HUB_FACTOR = 8
# A sample needs no more accuracy than this. But an eigenvector that a solve has missed leaves a
# residual of about 1, against the probe's norm of √n, so a solve must end well below that.
_RTOL_OF_SAMPLES = 1e-3
_LARGEST_RESIDUAL = 0.1
# Over the default. The block's errors are mostly of second order.
_LOOSENING_OF_BLOCK = 10
# Lookups and scatters serve a chunk with one pass over their indices. On InstEval, a product in a
# chunk of 4 takes a third of the time of one alone. A chunk of 8 gains little for twice the memory.
_LEAST_CHUNK = 4


def applies(covariance: Covariance | None, request: Request) -> bool:
    """Whether Q is a Hessian or has hubs. A mesh or a kernel does better with colors alone."""
    if covariance is None:
        return False
    (like,) = covariance.product.argument_specs
    if not _LEAST_SOLVES <= round_size(request) < trees.size(like):
        return False
    # Choosing the block ranks all entries together, which would gather split leaves.
    if any(map(sharding.is_explicit, jax.tree.leaves(like))) or trees.is_complex(like):
        return False
    # A solve's result varies over the replicas that Q's data do, and could not be multiplied again.
    if _manual_axes(covariance.product.data) != _manual_axes(like):
        return False
    if covariance.outer is not None and trees.is_complex(covariance.outer.forward.result_specs):
        return False
    return covariance.is_hessian or len(_hubs(covariance.pattern)) > 0


def _manual_axes(tree: PyTree) -> set[Hashable]:
    types = map(jax.typeof, jax.tree.leaves(tree))
    return {axis for leaf_type in types for axis in leaf_type.manual_axis_type.varying}


def choose(operator: Operator, request: Request) -> "Elimination":
    """Divides the solves between the block and the samples."""
    covariance, factor = operator.parts.covariance, operator.parts.factor
    assert covariance is not None and factor is not None
    (like,) = covariance.product.argument_specs
    solves, has_chunk_size = round_size(request), request.chunk_size is not None
    hubs, pattern = _hubs(covariance.pattern), covariance.graph_of_fields
    if 0 < len(hubs) <= solves // 2:
        assert covariance.pattern is not None
        required, pattern = tuple(hubs.tolist()), _without(hubs, covariance.pattern)
        has_colors = True
    else:
        small_leaves, large_leaves = _split_leaves(like, solves // 2)
        required = _entries_of(small_leaves, like)
        has_colors = _are_mostly_fields(large_leaves, covariance.fields, like)

    if has_colors and covariance.is_outer_entrywise:
        for_colors = request._replace(budget=request.budget - len(required))
        colors = colored_routes.on_root(operator.bare(pattern=pattern), factor, for_colors)
        return Elimination(covariance, colors, required, len(required), has_chunk_size)

    # Strongly coupled rows have the largest errors, so at least an eighth of the solves go to them.
    eighth = solves // 8
    count = min((len(required) // eighth + 2) * eighth, solves // 2)
    if not required:
        # The fixed effects may be among them, as in one flat vector.
        count = 3 * eighth
    return Elimination(covariance, None, required, count, has_chunk_size)


def _split_leaves(like: PyTree, most_entries: int) -> tuple[list[int], list[int]]:
    """The numbers of the smallest leaves that have `most_entries` together, and of the others."""
    sizes = [leaf.size for leaf in jax.tree.leaves(like)]
    order = np.argsort(sizes, kind="stable")
    fits = np.cumsum(np.take(sizes, order)) <= most_entries
    return order[fits].tolist(), order[~fits].tolist()


def _are_mostly_fields(leaves: list[int], fields: tuple[int, ...], like: PyTree) -> bool:
    """Whether fields hold at least half of these leaves' entries."""
    specs = jax.tree.leaves(like)
    in_fields = sum(specs[leaf].size for leaf in leaves if leaf in fields)
    return 2 * in_fields >= sum(specs[leaf].size for leaf in leaves)


def _entries_of(leaves: list[int], like: PyTree) -> tuple[int, ...]:
    specs, starts = jax.tree.leaves(like), trees.starts(like)
    return tuple(starts[leaf] + i for leaf in leaves for i in range(specs[leaf].size))


def _leaves_within(numbers: tuple[int, ...], like: PyTree) -> list[int]:
    """The numbers of the leaves all of whose entries are among `numbers`."""
    sizes = [leaf.size for leaf in jax.tree.leaves(like)]
    few = [leaf for leaf, size in enumerate(sizes) if size <= len(numbers)]
    return [leaf for leaf in few if set(_entries_of([leaf], like)).issubset(numbers)]


def _hubs(pattern: Pattern | None) -> np.ndarray:
    """Their numbers."""
    if pattern is None:
        return np.zeros(0, int)
    degrees = np.diff(pattern.links.indptr)
    least = max(_HUB_FRACTION * len(degrees), _HUB_FACTOR * np.median(degrees))
    return np.flatnonzero(degrees > least)


def _without(rows: np.ndarray, pattern: Pattern) -> Pattern:
    """The links between the other rows."""
    size = pattern.links.shape[0]
    others = scipy.sparse.diags_array(np.isin(np.arange(size), rows, invert=True).astype(float))
    links = scipy.sparse.csr_array(others @ pattern.links @ others + scipy.sparse.eye_array(size))
    links.eliminate_zeros()
    return Pattern.of(links)


class _Stages(NamedTuple):
    """An elimination that has solved for its block."""

    # Each takes the number of solves that are left.
    summary_of_rest: Callable[[int], Summary]
    refinement_of_rest: Callable[[int], Refinement]
    # Adds the block's part to a summary of the rest.
    complete: Callable[[Summary], Summary]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Elimination(Algorithm):
    covariance: Covariance
    # The colored method for the rest, if it has one. It still holds the root of the whole matrix.
    colors: Algorithm | None
    # The numbers of the entries that must be in the block.
    required: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    block_size: int = dataclasses.field(metadata={"static": True})
    # Whether the user has chosen one.
    has_chunk_size: bool = dataclasses.field(metadata={"static": True})

    has_checks: ClassVar[bool] = True

    def summary(self, sampler: Sampler, m: int) -> Summary:
        stages = self._eliminate(sampler)
        return stages.complete(stages.summary_of_rest(m - self.block_size))

    def refinement(self, sampler: Sampler, budget: int) -> Refinement:
        """The block is solved once. If the budget holds the exact diagonal, room is left for it."""
        size, allowed = trees.size(sampler.like), budget
        if self.colors is None and budget > size:
            allowed = min(budget - size, size)
        stages = self._eliminate(sampler)
        rest = stages.refinement_of_rest(allowed - self.block_size)

        def advance(state: PyTree) -> tuple[PyTree, Summary]:
            assert rest.advance is not None
            state, summary = rest.advance(state)
            return state, stages.complete(summary)

        return rest._replace(
            summary=stages.complete(rest.summary),
            advance=advance,
            last_start=rest.last_start + self.block_size,
            ends_exactly=rest.ends_exactly or allowed < budget,
        )

    def _eliminate(self, sampler: Sampler) -> _Stages:
        covariance = self.covariance
        (like,) = covariance.product.argument_specs
        scales = _inverse_root.scales_of(covariance.sizes, like)
        S = trace(krylov.scaled_by(scales, covariance.product), like)
        block_plan, root_plan = self._plans()

        def in_user_terms(v: PyTree) -> PyTree:
            x = (scales * Vector(v)).tree
            if covariance.outer is None:
                return x
            return lifted(covariance.outer.forward)(x)

        J = sampler.of(trace(in_user_terms, like))
        loop = self._loop(sampler.of(S)).settled(like)
        large = LargeLeaves(S, _leaves_within(self.required, like))
        numbers = block.choose(large, self.required, self.block_size, loop)
        S_RR = Restriction(large, numbers)
        mask = S_RR.mask
        exact_part, relative_error = Vector(trees.zeros(J.result_specs)), jnp.float32(0)
        if self.block_size > 0:
            T, relative_error = block.eliminate(S, numbers, S_RR, block_plan, loop)
            exact_part = Vector(
                J.sum(lambda j: Vector(J.matvec(trees.take(T, j))) ** 2, stacks.width(T)).tree
            )

        def complete(rest: Summary) -> Summary:
            if self.colors is not None and sampler.reduction is None:
                # Colors share their errors out among all entries, but the block's have none.
                rest = rest._replace(stderr=(mask * Vector(rest.stderr)).tree)
            return self._with_block(rest, exact_part, relative_error, sampler)

        root = trace(lambda g: S_RR.root_pair(root_plan, g), like)
        rest = squares.Rest(mask, sampler.of(trace(S_RR.product, like)), sampler.of(root), loop)
        if not covariance.is_outer_entrywise:
            sampled = squares.of_quantities(rest, J, sampler.reduction)
            return _Stages(sampled.summary, sampled.refinement, complete)

        weights = Vector(J.matvec(mask.tree)) ** 2
        if self.colors is None:
            diagonal = None
            if covariance.diagonal is not None:
                diagonal = scales * (scales * Vector(covariance.diagonal()))
            sampled = squares.of_entries(rest, weights, diagonal, sampler.reduction)
            return _Stages(sampled.summary, sampled.refinement, complete)

        colors = colored_routes.with_root(self.colors, root, trace(lambda: weights.tree))
        return _Stages(
            lambda m: colors.summary(sampler, m),
            lambda budget: colors.refinement(sampler, budget),
            complete,
        )

    def _loop(self, products: Sampler) -> Loop:
        """The loop over the solves, in chunks that suit a statistical model's product."""
        is_sparse_model = self.covariance.diagonal is not None
        if self.has_chunk_size or products.mesh is not None or not is_sparse_model:
            return products
        return products.local(lambda size: max(size, _LEAST_CHUNK))

    def _plans(self) -> tuple[krylov.Plan, krylov.Plan]:
        """For the block and for the samples. A tolerance that the user chose is kept."""
        plan = self.covariance.plan
        if not self.covariance.has_default_rtol:
            return plan, plan
        for_block = plan._replace(rtol=_LOOSENING_OF_BLOCK * plan.rtol)
        if self.colors is not None or trees.eps(self.covariance.product.result_specs) < 1e-10:
            # Deflation amplifies the solves' errors, and whoever pays for float64 wants accuracy.
            return for_block, plan
        size = trees.size(self.covariance.product.argument_specs)
        rtol = min(_RTOL_OF_SAMPLES, _LARGEST_RESIDUAL / size**0.5)
        return for_block, plan._replace(rtol=max(rtol, plan.rtol))

    def _with_block(
        self, rest: Summary, exact_part: Vector, relative_error: jax.Array, sampler: Sampler
    ) -> Summary:
        """The whole estimate. The solvers' errors are a bias, which pooling does not reduce."""
        reduction = sampler.reduction
        bias = relative_error * exact_part
        if reduction is not None:
            exact_part = Vector(reductions.apply(reduction, exact_part.tree))
            if_aligned = abs(Vector(reductions.apply(reduction, bias.tree)))
            bias = if_aligned.map(
                jnp.maximum, Vector(reductions.if_independent(reduction, bias.tree))
            )
        if self.colors is None:
            bias += _inverse_root.bias_of(self.covariance.product) * abs(Vector(rest.diag))
        whole = rest._replace(
            diag=(Vector(rest.diag) + exact_part).tree,
            num_matvecs=rest.num_matvecs + self.block_size,
        )
        bias = trees.cast_like(jax.lax.stop_gradient(bias.tree), rest.stderr)
        return whole.with_bias(bias).in_types(sampler.reported_specs)
