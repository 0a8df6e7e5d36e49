"""Error bars for a linear function of the diagonal, from that function of each sample."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._arrays import trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._sampling import probes
from jaxdiag._statistics.summary import Summary, Trait, base_kind
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

Reduce = Callable[[PyTree], PyTree]

_SCATTERINGS = 16


def apply(reduction: Program | None, tree: PyTree) -> PyTree:
    if reduction is None:
        return tree
    return trees.widen(reduction(trees.cast_like(tree, *reduction.argument_specs)))


def as_function(reduction: Program | None) -> Reduce | None:
    return functools.partial(apply, reduction) if reduction else None


def fewer_dof(dof: jax.Array) -> jax.Array:
    """A sum of entries' samples may be as skewed as a square, so its spread says less."""
    return jnp.maximum(dof / 4, jnp.minimum(dof, 2))


def lengths(stack: Stack) -> PyTree:
    """Each entry's 2-norm over the columns."""

    def length(leaf: jax.Array) -> jax.Array:
        scale = trees.unit_scale(leaf)
        return trees.sqrt(trees.abs_squared(trees.multiply(leaf, scale)).sum(0)) / scale

    return jax.tree.map(length, stack)


def if_independent(reduction: Program, stderr: PyTree) -> PyTree:
    """The reduced errors, if the entries' were independent."""

    def add(total: PyTree, number: jax.Array) -> tuple[PyTree, None]:
        probe = probes.fixed("rademacher", stderr, number)
        reduced = jax.tree.map(jnp.abs, apply(reduction, trees.times(probe, stderr)))
        return jax.tree.map(jnp.hypot, total, reduced), None

    zero = jax.tree.map(jnp.real, trees.widen(trees.zeros(reduction.result_specs)))
    stderr = jax.lax.stop_gradient(stderr)
    return trees.divide(jax.lax.scan(add, zero, jnp.arange(_SCATTERINGS))[0], _SCATTERINGS**0.5)


def of_entries(reduction: Program, summary: Summary, stderr: PyTree = None) -> Summary:
    """From the diagonal's own summary. With no `stderr`, there is no error but rounding."""
    diag = apply(reduction, summary.diag)
    sizes = jax.tree.map(jnp.abs, summary.diag)
    # A sum may cancel, but its rounding does not.
    scale = trees.norm(
        (apply(reduction, sizes), apply(reduction, trees.times(hashing.test_vector(sizes), sizes)))
    )
    units = summary.rounding * trees.reciprocal(trees.norm(sizes))
    if stderr is None:
        stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    error = trees.norm(stderr)
    rounding = (2 * units.astype(scale.dtype) * scale).astype(error.dtype)
    return marked(summary._replace(diag=diag, stderr=stderr, error=error, rounding=rounding))


def marked(summary: Summary) -> Summary:
    """Reduced quantities may have any sign, and their errors may all move together."""
    return summary._replace(
        error_dof=jnp.float32(1), kind=base_kind(summary.kind) | Trait.REDUCED.value
    )
