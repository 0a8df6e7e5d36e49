"""A diagonal with its error bars."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation import stored_format
from jaxdiag._statistics import intervals
from jaxdiag._statistics.summary import Summary


class Estimate(NamedTuple):
    """A diagonal with its error bars: a pytree of arrays, which checkpoints can store.

    Attributes:
        diag: The diagonal.
        stderr: Each entry's standard error, in the same structure.
        error: The estimated root-mean-square of the error's 2-norm.
        num_matvecs: The products spent, or `m` if the operator was factorized and needed none.
        converged: False if a tolerance was missed or the result is not finite.

    The other fields serve `bound`, `interval` and `merge`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> estimate = jd.diag_with_error(A, jax.random.key(0), 200)
        >>> print(f"{estimate.error:.2f} {estimate.bound(0.05):.2f}")
        0.10 0.24
    """

    # Checkpoints hold these fields, so their names and order must not change. `stored_format.py`
    # says what they mean.
    diag: PyTree
    stderr: PyTree
    error: jax.Array
    num_matvecs: jax.Array
    converged: jax.Array
    error_dof: jax.Array
    variance_dof: jax.Array
    blind_chance: jax.Array
    rounding: jax.Array
    kind: jax.Array
    run_ids: jax.Array

    def bound(self, delta: float | jax.Array = 0.05) -> jax.Array:
        r"""A 2-norm radius around `diag` that holds the truth with probability about $1-\delta$.

        It is $\text{error} \cdot \sqrt{1 + (t^2 - 1)/\sqrt\nu}$ plus rounding, where $t$ is
        Student's quantile and $\nu$ is the error's degrees of freedom. It comes from the data and
        is checked by simulation, not proven. It is infinite where too few probes were drawn.
        """
        checks.probability(delta, "delta")
        # Without the trees, one compiled function serves estimates of every shape.
        return _radius(self._replace(diag=None, stderr=None), delta)

    def interval(self, delta: float | jax.Array = 0.05) -> tuple[PyTree, PyTree]:
        r"""`(low, high)`: each entry lies between the two with probability about $1-\delta$.

        It is Student's interval from `stderr`, plus rounding, in at least float32. `low` is never
        negative where the method cannot be, and a leverage's `high` is at most 1. For a complex
        entry, the two are a square's corners.
        """
        checks.probability(delta, "delta")
        return _interval(self, delta)

    def __repr__(self) -> str:
        fields = [f"{name}={_show(getattr(self, name))}" for name in self._fields[:5]]
        return "Estimate(\n" + "".join(f"    {field},\n" for field in fields) + ")"


# Pickles then name the public place, which never moves.
Estimate.__module__ = "jaxdiag"


@jax.jit
def _radius(estimate: Estimate, delta: Any) -> jax.Array:
    summary = stored_format.unpack(estimate)
    return intervals.radius(summary, delta, summary.norm_dof)


@jax.jit
def _interval(estimate: Estimate, delta: Any) -> tuple[PyTree, PyTree]:
    return intervals.interval(stored_format.unpack(estimate), delta)


def with_rounding(summary: Summary, result_specs: PyTree) -> Summary:
    """`summary`, allowing for the cast of its diagonal to a low precision."""

    def cast_error(leaf: jax.Array, spec: Any) -> jax.Array | None:
        info = jnp.finfo(trees.inexact_dtype(spec.dtype))
        if info.bits >= 32:
            return None
        underflow = jnp.minimum(jnp.abs(leaf), float(info.smallest_subnormal) / 2)
        return jnp.maximum(jnp.abs(leaf) * float(info.eps / 2), underflow)

    extra = trees.norm(jax.tree.map(cast_error, summary.diag, result_specs))
    return summary._replace(rounding=summary.rounding + extra.astype(summary.rounding.dtype))


def from_summary(
    summary: Summary, like: PyTree, run_ids: jax.Array, is_met: Any = True
) -> Estimate:
    """The estimate that users see, in the dtypes of `like`. `is_met` is that of any tolerance."""

    def cast(leaf: jax.Array, spec: Any) -> jax.Array:
        dtype = trees.inexact_dtype(spec.dtype)
        if trees.is_complex(leaf):
            return leaf.astype(dtype)
        return leaf.astype(jnp.finfo(dtype).dtype)

    diag = jax.tree.map(cast, summary.diag, like)
    stderr = jax.tree.map(cast, summary.stderr, like)
    fields = stored_format.pack(summary._replace(diag=diag, stderr=stderr))

    # The two norms vouch for every entry that no cast can have overflowed.
    narrow_leaves = [leaf for leaf in jax.tree.leaves((diag, stderr)) if leaf.dtype.itemsize < 4]
    is_finite = trees.all_finite((narrow_leaves, fields["error"], fields["rounding"]))
    return Estimate(**fields, converged=is_met & is_finite, run_ids=run_ids)


class _Unquoted(str):
    """Text that the `repr` of a container shows without quotes."""

    __repr__ = str.__str__


def _show(tree: PyTree) -> str:
    return repr(jax.tree.map(lambda leaf: _Unquoted(_show_leaf(leaf)), tree))


def _show_leaf(leaf: Any) -> str:
    is_concrete = isinstance(leaf, jax.Array | np.ndarray | np.generic) and not trees.is_traced(
        leaf
    )
    if not (is_concrete and getattr(leaf, "is_fully_addressable", True)):
        return repr(leaf)
    if leaf.ndim > 1:
        return f"{leaf.dtype}{list(leaf.shape)}"
    values = np.asarray(leaf)
    if values.dtype == jnp.bfloat16:
        # NumPy's formatter does not count it among the floats.
        values = values.astype(np.float32)
    styles: Any = dict.fromkeys(("float_kind", "complex_kind"), "{:.4g}".format)
    return np.array2string(values, threshold=8, formatter=styles)
