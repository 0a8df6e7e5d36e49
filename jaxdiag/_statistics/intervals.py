"""From standard errors to statements that hold with a given probability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxdiag._arrays import trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._statistics.summary import Kind, Trait, base_kind, has

# A Rademacher sum has tails up to about three times as heavy as the normal curve's.
_TAIL_MARGIN = 3
# What the other entries' spreads are worth to one entry.
_BORROWED_DOF = 3.0


def student_squared(delta: Any, dof: Any) -> jax.Array:
    """The square of Student's two-sided quantile, by Wallace's upper bound."""
    normal, dof = ndtri(jnp.asarray(delta, jnp.float32) / (2 * _TAIL_MARGIN)), jnp.asarray(dof)
    return dof * jnp.expm1(normal**2 / jnp.maximum(dof - 0.5, 0))


def radius(estimate: Any, delta: Any) -> jax.Array:
    """For an `Estimate` or a `Summary`."""
    error = jnp.asarray(estimate.error)
    stretch = 1 + (student_squared(delta, estimate.variance_dof) - 1) / jnp.sqrt(estimate.error_dof)
    finite = jnp.sqrt(stretch).astype(error.dtype) * error + estimate.rounding
    unknown = (estimate.blind_chance > delta) | jnp.isinf(stretch)
    return jnp.where(unknown & ~jnp.isnan(error), jnp.inf, trees.nan_unless(delta < 1, finite))


class Entries(NamedTuple):
    """Each entry's error is `spread` times Student's t with `dof`, plus at most `allowance`."""

    spread: PyTree
    dof: jax.Array
    allowance: PyTree

    @classmethod
    def of(cls, estimate: Any) -> "Entries":
        diag = jax.tree.map(jnp.abs, trees.widen(estimate.diag))
        stderr = trees.widen(estimate.stderr)
        kind, count = jnp.asarray(estimate.kind), max(trees.size(diag), 1)
        is_colored = has(kind, Trait.COLORED)
        length = trees.norm(diag)
        # Rounding goes with an entry's own size if nothing cancels, and else with the typical one.
        is_relative = has(kind, Trait.NONNEGATIVE) | (base_kind(kind) == Kind.EXACT.value)
        typical = jnp.where(is_relative, 0, jnp.where(length == 0, 1, length) / count**0.5)
        # With colors, `rounding` may also hold an error that lies in a few unknown entries.
        coarsest = max(
            (float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(estimate.diag)), default=0
        )
        units = trees.quotient(estimate.rounding, length)
        units = jnp.where(is_colored, 8 * coarsest, units)
        allowance = trees.multiply(jax.tree.map(lambda d: d + typical.astype(d.dtype), diag), units)

        # A few rounds often agree in an entry by chance, so each entry borrows the others' spread.
        dof = estimate.variance_dof / jnp.where(is_colored, jnp.sqrt(estimate.error_dof), 1)
        sizes = jax.tree.map(lambda d: d + typical.astype(d.dtype) / 10, diag)
        relative = jax.tree.map(trees.quotient, stderr, sizes)
        weight = jnp.where(is_colored, jnp.minimum(_BORROWED_DOF / dof, 1), 0).astype(length.dtype)
        borrowed = trees.multiply(sizes, weight * trees.norm(relative) / count**0.5)
        spread = jax.tree.map(
            lambda s, b: jnp.where(is_colored, jnp.hypot(s, b), s), stderr, borrowed
        )
        return cls(spread, jnp.where(is_colored, dof + _BORROWED_DOF, dof), allowance)


@jax.jit
def interval(estimate: Any, delta: Any) -> tuple[PyTree, PyTree]:
    spread, dof, allowance = Entries.of(estimate)
    kind = jnp.asarray(estimate.kind)
    is_blind = (estimate.blind_chance > delta) & ~has(kind, Trait.COLORED)
    stretch = trees.nan_unless(delta < 1, jnp.sqrt(student_squared(delta, dof)))
    is_blind |= jnp.isinf(stretch)

    def ends(
        entry: jax.Array, spread: jax.Array, allowance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        half = jnp.where(is_blind, jnp.inf, stretch.astype(spread.dtype) * spread + allowance)
        low = jnp.where(
            has(kind, Trait.NONNEGATIVE), jnp.maximum(entry.real - half, 0), entry.real - half
        )
        if not trees.is_complex(entry):
            return low, jnp.minimum(
                entry + half, jnp.where(has(kind, Trait.AT_MOST_ONE), 1, jnp.inf)
            )
        return jax.lax.complex(low, entry.imag - half), entry + jax.lax.complex(half, half)

    return trees.unzip(ends, trees.widen(estimate.diag), spread, allowance)


def chance_beyond(estimate: Any, tolerances: PyTree) -> jax.Array:
    """The chance that any entry's error exceeds its tolerance: at most the sum of theirs."""
    spread, dof, allowance = Entries.of(estimate)

    def chance(tolerance: jax.Array, spread: jax.Array, allowance: jax.Array) -> jax.Array:
        margin = tolerance - allowance
        t = trees.quotient(margin, spread).astype(jnp.float32)
        # Wallace's bound again, solved for the normal quantile.
        normal = jnp.sqrt(jnp.maximum(dof - 0.5, 0) * jnp.log1p(t**2 / dof))
        tail = jnp.where(
            spread == 0, estimate.blind_chance, _TAIL_MARGIN * jax.lax.erfc(normal / 2**0.5)
        )
        return jnp.where(margin >= 0, tail, 1)

    return trees.total(jax.tree.map(chance, tolerances, spread, allowance))
