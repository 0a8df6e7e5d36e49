"""A diagonal with its error bars."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._statistics.intervals import interval, radius
from jaxdiag._statistics.summary import Summary

# A stored format: the length of `run_ids`, and the value that pads it.
NUM_RUN_IDS = 64
NO_RUN = np.uint32(2**32 - 1)


class Estimate(NamedTuple):
    """A diagonal with its error bars: a pytree of arrays, which checkpoints can store.

    Attributes:
        diag: The diagonal.
        stderr: Each entry's standard error, in the same structure.
        error: The estimated root-mean-square of the error's 2-norm.
        num_matvecs: The products spent.
        converged: False if a tolerance was missed or the result is not finite.

    The other fields serve `bound`, `interval` and `merge`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> estimate = jd.diag_with_error(A, jax.random.key(0), 200)
        >>> print(f"{estimate.error:.2f} {estimate.bound(0.05):.2f}")
        0.10 0.24
    """

    # A stored format: the fields' names, order and meaning must not change.
    diag: PyTree
    stderr: PyTree
    error: jax.Array
    num_matvecs: jax.Array
    converged: jax.Array
    error_dof: jax.Array  # over how many directions the error spreads, at least
    variance_dof: jax.Array  # the degrees of freedom behind each standard error
    blind_chance: jax.Array  # that the samples show no spread although there is an error
    rounding: jax.Array  # the 2-norm of the error that the samples do not show, such as rounding
    kind: jax.Array  # a `Kind`, plus `Trait`s
    run_ids: jax.Array  # the least hashes of the keys behind the estimate, sorted

    def bound(self, delta: float | jax.Array = 0.05) -> jax.Array:
        r"""A 2-norm radius around `diag` that holds the truth with probability about $1-\delta$.

        It is $\text{error} \cdot \sqrt{1 + (t^2 - 1)/\sqrt\nu}$ plus rounding, where $t$ is
        Student's quantile and $\nu$ is the error's degrees of freedom. It comes from the data and
        is checked by simulation, not proven. It is infinite where too few probes were drawn.
        """
        checks.probability(delta, "delta")
        return radius(self, delta)

    def interval(self, delta: float | jax.Array = 0.05) -> tuple[PyTree, PyTree]:
        r"""`(low, high)`: each entry lies between the two with probability about $1-\delta$.

        It is Student's interval from `stderr`, plus rounding, in at least float32. `low` is never
        negative where the method cannot be, and a leverage's `high` is at most 1. For a complex
        entry, the two are a square's corners.
        """
        checks.probability(delta, "delta")
        return interval(self, delta)

    def __repr__(self) -> str:
        fields = [f"{name}={_show(getattr(self, name))}" for name in self._fields[:5]]
        return "Estimate(\n" + "".join(f"    {field},\n" for field in fields) + ")"


# Pickles then name the public place, which never moves.
Estimate.__module__ = "jaxdiag"


def with_rounding(summary: Summary, result_specs: PyTree) -> Summary:
    """`summary`, allowing for the cast of its diagonal to a low precision."""

    def lost(leaf: jax.Array, spec: Any) -> jax.Array | None:
        info = jnp.finfo(trees.inexact_dtype(spec.dtype))
        if info.bits >= 32:
            return None
        underflow = jnp.minimum(jnp.abs(leaf), float(info.smallest_subnormal) / 2)
        return jnp.maximum(jnp.abs(leaf) * float(info.eps / 2), underflow)

    extra = trees.norm(jax.tree.map(lost, summary.diag, result_specs))
    return summary._replace(rounding=summary.rounding + extra.astype(summary.rounding.dtype))


def from_summary(summary: Summary, like: PyTree, run_ids: jax.Array, met: Any = True) -> Estimate:
    """The estimate that users see, in the dtypes of `like`."""

    def cast(leaf: jax.Array, spec: Any) -> jax.Array:
        dtype = trees.inexact_dtype(spec.dtype)
        return leaf.astype(dtype if trees.is_complex(leaf) else jnp.finfo(dtype).dtype)

    diag, stderr = (jax.tree.map(cast, tree, like) for tree in (summary.diag, summary.stderr))
    # The two norms vouch for every entry that no cast can have overflowed.
    narrowed = [leaf for leaf in jax.tree.leaves((diag, stderr)) if leaf.dtype.itemsize < 4]
    converged = met & trees.all_finite((narrowed, summary.error, summary.rounding))
    fields = summary._replace(diag=diag, stderr=stderr)._asdict()
    return Estimate(**fields, converged=converged, run_ids=run_ids)


def run_ids_of(key: jax.Array) -> jax.Array:
    """A hash of a threefry key. Stored estimates hold these, so it must not change."""
    key, _ = jax.lax.scan(
        lambda key, i: (jax.random.fold_in(key, i), None), key, np.array([NO_RUN, 0], np.uint32)
    )
    words = jax.random.key_data(key)
    run = (words[0] ^ words[1]) >> 1
    return jnp.where(np.arange(NUM_RUN_IDS) == 0, run, NO_RUN)


def _show(tree: PyTree) -> str:
    class Shown(str):
        __repr__ = str.__str__

    def show(leaf: Any) -> Shown:
        is_local = getattr(leaf, "is_fully_addressable", True) if _is_concrete(leaf) else False
        if not is_local:
            return Shown(repr(leaf))
        if leaf.ndim > 1:
            return Shown(f"{leaf.dtype}{list(leaf.shape)}")
        styles: Any = dict.fromkeys(("float_kind", "complex_kind"), "{:.4g}".format)
        values = np.asarray(leaf, np.float32 if leaf.dtype == jnp.bfloat16 else None)
        return Shown(np.array2string(values, threshold=8, formatter=styles))

    return repr(jax.tree.map(show, tree))


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not trees.is_traced(leaf)
