"""Error bars for a reduction: a linear function of the diagonal, such as its sum.

The entries' errors are correlated, so a reduction's error cannot be found from theirs. A method
measures it by applying the reduction to each of its samples.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._sampling import probes
from jaxdiag._statistics.summary import Summary
from jaxdiag._tracing.program import Program
from jaxdiag._tracing.xla import hashing

Reduce = Callable[[PyTree], PyTree]

# How many patterns of signs `if_independent` tries. Its result then has a relative standard
# deviation of at most 1/√(2·16), or 18%.
_SIGN_PATTERNS = 16


def apply(reduction: Program | None, tree: PyTree) -> PyTree:
    """The reduction of `tree`, in at least float32. With no reduction, `tree` itself."""
    if reduction is None:
        return tree
    (like,) = reduction.argument_specs
    return trees.widen(reduction(trees.cast_like(tree, like)))


def as_function(reduction: Program | None) -> Reduce | None:
    if reduction is None:
        return None
    return functools.partial(apply, reduction)


def fewer_dof(dof: jax.Array) -> jax.Array:
    """The degrees of freedom of a reduction's variance, from those that normal samples would give.

    A sum of entries' samples may be as skewed as a square, so its spread says less. A quarter is
    what a kurtosis of 9 leaves. Below 2, Student's quantile would grow too fast to be of use.
    """
    return jnp.maximum(dof / 4, jnp.minimum(dof, 2))


def lengths(stack: Stack) -> PyTree:
    """Each entry's 2-norm over the columns."""

    def length(leaf: jax.Array) -> jax.Array:
        # Each entry is divided by its own size, since the entries may be in very different units.
        size = jnp.abs(jax.lax.stop_gradient(leaf)).max(0, initial=0)
        squares = trees.abs_squared(trees.quotient(leaf, size[None].astype(leaf.dtype)))
        return size * trees.sqrt(squares.sum(0))

    return jax.tree.map(length, stack)


def if_independent(reduction: Program, stderr: PyTree) -> PyTree:
    """The reduction's standard errors, if the entries' errors were independent.

    They are the root mean square of the reduction of `stderr` with random signs.
    """
    errors = Vector(jax.lax.stop_gradient(stderr))

    def add_pattern(total: Vector, number: jax.Array) -> tuple[Vector, None]:
        signs = Vector(probes.fixed("rademacher", stderr, number))
        reduced = Vector(apply(reduction, (signs * errors).tree))
        return total.map(jnp.hypot, abs(reduced)), None

    zero = Vector(trees.widen(trees.zeros(reduction.result_specs))).real
    total, _ = jax.lax.scan(add_pattern, zero, jnp.arange(_SIGN_PATTERNS))
    return (total / _SIGN_PATTERNS**0.5).tree


def of_entries(reduction: Program, summary: Summary, stderr: PyTree = None) -> Summary:
    """The reduction's summary, from the diagonal's own and from the reduction's `stderr`.

    With no `stderr`, there is no error but rounding.
    """
    diag = apply(reduction, summary.diag)
    if stderr is None:
        stderr = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), diag)
    error = trees.norm(stderr)

    # A sum may cancel, but its rounding does not. So the systematic errors keep their proportion
    # to the entries' magnitudes, which are reduced twice: as they are for a sum, and with mixed
    # signs for a difference.
    magnitudes = abs(Vector(summary.diag))
    with_mixed_signs = hashing.test_vector(magnitudes) * magnitudes
    reduced_length = trees.norm(
        (apply(reduction, magnitudes.tree), apply(reduction, with_mixed_signs.tree))
    )
    length = trees.norm(magnitudes)

    def carried_over(systematic_error: jax.Array) -> jax.Array:
        # The factor of 2 allows for the reduction's own rounding.
        relative = trees.quotient(systematic_error, length).astype(reduced_length.dtype)
        return (2 * relative * reduced_length).astype(error.dtype)

    reduced = summary._replace(
        diag=diag,
        stderr=stderr,
        error=error,
        rounding=carried_over(summary.rounding),
        bias=carried_over(summary.bias),
        unseen_error=carried_over(summary.unseen_error),
    )
    return marked(reduced)


def marked(summary: Summary) -> Summary:
    """`summary` as that of a reduction, which may have any sign, and errors that move together."""
    return summary._replace(
        error_dof=jnp.float32(1),
        is_reduced=np.True_,
        is_colored=np.False_,
        has_fitted_stderr=np.False_,
        is_nonnegative=np.False_,
        is_at_most_one=np.False_,
    )
