"""How a `Summary` is packed into the fields of an `Estimate`, and read back.

Checkpoints hold these fields, so no number or meaning here may change. A new meaning takes a new
bit of `kind`. `docs/compatibility.md` lists the formats.

    stored field    holds
    kind            a `Kind`, plus a `Trait` for each flag that is set
    rounding        the sum of the rounding, the bias and the unseen error
    variance_dof    `Summary.norm_dof`, with 1e9 for infinity
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._statistics.summary import Summary

# The length of `run_ids`, and the value that pads it.
NUM_RUN_IDS = 64
NO_RUN = np.uint32(2**32 - 1)

_INFINITE_DOF = 1e9


class Kind(enum.IntEnum):
    """How an estimate may be merged: the lowest three bits of `kind`."""

    SAMPLE_MEAN = 0
    UNBIASED = 1
    EXACT = 2
    UNKNOWN_BIAS = 3


class Trait(enum.IntFlag):
    """The higher bits of `kind`."""

    NONNEGATIVE = 8
    COLORED = 16
    AT_MOST_ONE = 32
    REDUCED = 64
    HAS_BIAS = 128
    FITTED_STDERR = 256


# The flag of `Summary` that each value stands for. `Kind.UNBIASED` is what has none of its three.
_KIND_FLAGS = {
    Kind.SAMPLE_MEAN: "is_sample_mean",
    Kind.EXACT: "is_exact",
    Kind.UNKNOWN_BIAS: "has_unknown_bias",
}
_TRAIT_FLAGS = {
    Trait.NONNEGATIVE: "is_nonnegative",
    Trait.COLORED: "is_colored",
    Trait.AT_MOST_ONE: "is_at_most_one",
    Trait.REDUCED: "is_reduced",
    Trait.HAS_BIAS: "has_bias",
    Trait.FITTED_STDERR: "has_fitted_stderr",
}


def pack(summary: Summary) -> dict[str, Any]:
    """The fields of an `Estimate`, but for `converged` and `run_ids`."""
    kind = jnp.int32(Kind.UNBIASED)
    for value, flag in _KIND_FLAGS.items():
        kind = jax.lax.select(getattr(summary, flag), np.int32(value), kind)
    for bit, flag in _TRAIT_FLAGS.items():
        kind = jax.lax.select(getattr(summary, flag), kind | np.int32(bit), kind)
    return {
        "diag": summary.diag,
        "stderr": summary.stderr,
        "error": summary.error,
        "num_matvecs": summary.num_matvecs,
        "error_dof": summary.error_dof,
        "variance_dof": jnp.minimum(summary.norm_dof, _INFINITE_DOF),
        "blind_chance": summary.blind_chance,
        "rounding": summary.systematic_error,
        "kind": kind,
    }


def unpack(estimate: Any) -> Summary:
    """The summary of an `Estimate` of any format. Its trees keep their dtypes."""
    flags = flags_of(estimate.kind)
    has_bias, is_colored = flags["has_bias"], flags["is_colored"]

    norm_dof = jnp.where(estimate.variance_dof >= _INFINITE_DOF, jnp.inf, estimate.variance_dof)
    variance_dof = norm_dof / jnp.where(is_colored, jnp.sqrt(estimate.error_dof), 1)

    # Only the sum of the three systematic errors is stored. All of it is read as the one that is
    # the largest for such an estimate.
    systematic_error = estimate.rounding
    return Summary(
        diag=estimate.diag,
        stderr=estimate.stderr,
        error=estimate.error,
        num_matvecs=estimate.num_matvecs,
        error_dof=estimate.error_dof,
        variance_dof=variance_dof,
        blind_chance=estimate.blind_chance,
        rounding=jnp.where(has_bias | is_colored, 0, systematic_error),
        bias=jnp.where(has_bias, systematic_error, 0),
        unseen_error=jnp.where(is_colored & ~has_bias, systematic_error, 0),
        **flags,
    )


def flags_of(kind: Any) -> dict[str, Any]:
    """The flags of `Summary` that `kind` holds, for a NumPy or a JAX array."""
    lowest_bits = kind % min(Trait).value
    kinds = {flag: lowest_bits == value.value for value, flag in _KIND_FLAGS.items()}
    traits = {flag: (kind & bit.value) != 0 for bit, flag in _TRAIT_FLAGS.items()}
    return kinds | traits


def run_ids_of(key: jax.Array) -> jax.Array:
    """The `run_ids` of one run: a 31-bit hash of its threefry key, and padding."""

    def fold_in(key: jax.Array, word: Any) -> tuple[jax.Array, None]:
        return jax.random.fold_in(key, word), None

    # As a loop, the cipher is compiled once.
    key, _ = jax.lax.scan(fold_in, key, np.array([NO_RUN, 0], np.uint32))
    words = jax.random.key_data(key)
    run_id = (words[0] ^ words[1]) >> 1
    return jnp.where(np.arange(NUM_RUN_IDS) == 0, run_id, NO_RUN)
