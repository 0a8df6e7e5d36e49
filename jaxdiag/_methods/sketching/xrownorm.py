"""XRowNorm: the squared row norms of a factor F, with each probe deflated by the others.

Let Pᵢ be an orthogonal projector that is built without the probe ωᵢ. The rows of F Pᵢ are
orthogonal to those of F (I − Pᵢ), so

    sampleᵢ = (squared row norms of F Pᵢ) + |F (I − Pᵢ) ωᵢ|²

is unbiased for diag(F Fᴴ) and never negative. Here Pᵢ = Q (I − sᵢ sᵢᴴ) Qᴴ, for an orthonormal basis
Q of a sketch and the downdate vector sᵢ that removes probe i from it.

The estimator is due to Epperly (2025). The accuracy check is jaxdiag's own.

https://arxiv.org/abs/2512.15929
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._methods.protocol import Rounds
from jaxdiag._methods.sketching import factorizations, leave_one_out, leave_two_out
from jaxdiag._methods.sketching.factorizations import Basis, downdate_vectors, downdated
from jaxdiag._methods.sketching.leave_one_out import Average, Samples
from jaxdiag._methods.sketching.sketch import Columns
from jaxdiag._sampling.sampler import Sampler
from jaxdiag._statistics import reductions
from jaxdiag._statistics.reductions import Reduce
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import Program

# The largest relative bias, added up over the entries, that inexact products may cause. It keeps
# the bias far below the error of the plain squares, which is up to √(2/256) in the largest round.
_LARGEST_BIAS = 1e-3
# A row that is smaller than this beside the largest is lifted to it before it is squared. Its share
# of the summed variances is then at most 2⁻⁶⁴, so lifting it changes no other entry's result.
_LEAST_ROW = 2.0**-16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class XRowNorm(Rounds):
    """It runs on the factor and its adjoint, unless it holds a symmetric root."""

    # Where F = W^½ S for a symmetric S: the product that gives both Sω and S²ω, and any weights W.
    root: Program | None = None
    weights: Program | None = None

    has_checks: ClassVar[bool] = True

    def one_round(self, sampler: Sampler, first: Any) -> Summary:
        if self.root is None:
            num_probes = self.size // 3
            average = _for_any_factor(sampler, sampler.probes(first, num_probes))
            return average.summary(3 * num_probes, sampler.reduction, is_nonnegative=True)

        root_sampler = sampler.of(self.root)
        omega = root_sampler.probes(first, self.size)
        estimate = functools.partial(_for_root, root_sampler, omega)
        if self.weights is None:
            average = estimate(reductions.as_function(sampler.reduction))
        else:
            # diag(W^½ S² W^½) is W diag(S²).
            weights = Vector(self.weights()).conj()
            average = _reweighted(estimate, lambda squares: weights * squares, sampler.reduction)
        return average.summary(self.size, sampler.reduction, is_nonnegative=True)


def _for_any_factor(sampler: Sampler, omega: Stack) -> Average:
    """It takes three products for each probe: Y = FΩ, FᴴY = QR, and FQ."""
    columns = Columns.of(omega, sampler.matmat(omega))
    dtype = trees.common_dtype(columns.y)
    scaled_y = columns.scale * Vector(columns.y)
    sketch = Vector(stacks.in_dtype(sampler.matmat(scaled_y.tree, sampler.rmatvec), dtype))
    basis = factorizations.orthonormalize((trees.unit_scale(sketch) * sketch).tree)
    fq = columns.scale * Vector(stacks.in_dtype(sampler.matmat(basis.q), dtype))

    # Given Q, each row's estimate is found apart from the others. So rows in very different units
    # can be brought together, where their squares would not fit one scale.
    magnitudes = lax.stop_gradient(abs(scaled_y).map(jnp.maximum, abs(fq)))
    row_sizes = magnitudes.map(lambda leaf: leaf.max(0))
    lifts = (_LEAST_ROW * row_sizes.map(trees.reciprocal)).map(lambda x: jnp.maximum(x, 1))
    for_stacks = stacks.repeat(lifts, 1)
    lifted = columns._replace(y=(for_stacks * Vector(columns.y)).tree)
    estimate = functools.partial(_average, lifted, basis, for_stacks * fq)
    return _reweighted(estimate, lambda squares: squares / lifts / lifts, sampler.reduction)


def _for_root(root_sampler: Sampler, omega: Stack, reduce: Reduce | None) -> Average:
    """For a symmetric root S of A. It takes one product for each probe, which gives SΩ and AΩ.

    With SΩ = QR, the matrix SQ = AΩR⁻¹ costs no further product. But R⁻¹ amplifies the errors of
    inexact products, and squaring turns them into a bias. If that is large, nothing is deflated.
    """
    y, full_products, is_valid = root_sampler.matmat(omega)
    columns = Columns.of(omega, trees.nan_unless(is_valid.all(), y))
    basis = factorizations.orthonormalize((columns.scale * Vector(columns.y)).tree)
    sq = Vector(full_products) @ columns.scaled(columns.scaled(basis.r_inverse))
    deflated = _average(columns, basis, sq, reduce)

    scaled_diag = Vector(lax.stop_gradient(deflated.diag)) * columns.scale**2
    sum_of_reciprocals = trees.total(scaled_diag.map(lambda d: jnp.where(d > 0, 1 / d, 0)))
    relative_bias = amplified_noise(columns, full_products, basis.r_inverse) * sum_of_reciprocals

    def undeflated() -> Average:
        # With Q = 0, the formula is the mean of |Sω|².
        identity = jnp.eye(stacks.width(omega), dtype=basis.r.dtype)
        zeros = trees.zeros(columns.y)
        return _average(columns, Basis(zeros, identity, identity), Vector(zeros), reduce)

    return lax.cond(relative_bias <= _LARGEST_BIAS, lambda: deflated, undeflated)


def _reweighted(
    estimate: Callable[[Reduce | None], Average],
    weigh: Callable[[Vector], Vector],
    reduction: Program | None,
) -> Average:
    """The result of `estimate`, with each entry and its error bars multiplied by a weight."""

    def weighted(tree: PyTree) -> PyTree:
        return weigh(Vector(tree)).tree

    if reduction is None:
        average = estimate(None)
    else:
        average = estimate(lambda tree: reductions.apply(reduction, weighted(tree)))
    return average._replace(
        diag=weighted(average.diag),
        stderr=weighted(average.stderr),
        deviations=jax.vmap(weighted)(average.deviations),
    )


def _average(columns: Columns, basis: Basis, fq: Vector, reduce: Reduce | None) -> Average:
    """The mean of the samples, from FΩ in `columns` and from `fq` = FQ times `columns.scale`."""
    s, _ = downdate_vectors(basis.r_inverse)
    overlaps = columns.overlaps(basis.q)
    y = Vector(columns.y)
    # Column i is F (I − Pᵢ) ωᵢ.
    residuals = columns.scale * y - fq @ downdated(overlaps, s)

    # The squared row norms of F Pᵢ are those of FQ, less |FQ sᵢ|².
    common = stacks.sum_products(fq, fq).real
    varying = residuals.abs_squared() - (fq @ s).abs_squared()

    def differences(t: jax.Array) -> Stack:
        """What each sample loses if its direction in `t` is removed from the basis as well."""
        removed = fq @ t
        larger_residuals = residuals + stacks.weigh(removed, stacks.column_dots(t, overlaps))
        lost = removed.abs_squared() + residuals.abs_squared() - larger_residuals.abs_squared()
        return lost.tree

    covariance_root = None
    if reduce is not None:
        covariance_root = leave_two_out.covariance_root(differences, columns.used, s, reduce)

    samples = Samples(common.tree, varying.tree, covariance_root)
    plain = columns.with_plain_samples(y.abs_squared().tree, columns.scale**2)
    average = leave_one_out.average(samples, plain)
    # Only rounding can make an entry negative.
    return average._replace(diag=jax.tree.map(lambda leaf: jnp.maximum(leaf, 0), average.diag))


def amplified_noise(columns: Columns, full_products: Stack, r_inverse: jax.Array) -> jax.Array:
    """What inexact products add to a squared row norm of AΩR⁻¹, times `columns.scale`².

    ΩᴴAΩ would be Hermitian without their errors, so its asymmetry measures them.
    """
    count = len(r_inverse)
    core = stacks.inner_by_chunks(full_products, columns.omega)
    core = columns.scaled(columns.scaled(core))[:count, :count]

    # The error of a product grows with the norm of its probe, and colored probes differ in size.
    squared_norms = lax.map(lambda g: trees.dot(g, g), columns.omega)[:count]
    norms = jnp.sqrt(jnp.maximum(squared_norms, 1)).astype(core.dtype)
    asymmetry = (core - core.conj().T) / norms[None] / norms[:, None]
    noise_in_an_entry = factorizations.frobenius(asymmetry) / count
    amplification = factorizations.frobenius(r_inverse * norms[:, None])
    return (noise_in_an_entry * amplification) ** 2
