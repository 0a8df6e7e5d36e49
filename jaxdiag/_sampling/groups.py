"""Probes that are left out in groups, whose members follow each other and have a colour each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._arrays import stacks, trees
from jaxdiag._arrays.stacks import Stack
from jaxdiag._sampling.approximations import nystrom
from jaxdiag._sampling.leave_one_out import Deflated, Samples, pool
from jaxdiag._sampling.sketch import Columns


def normals(root: jax.Array, group: int) -> jax.Array:
    """An orthonormal basis of each group of rows of `root`, as columns."""
    rows = root.conj().reshape(-1, group, len(root)).swapaxes(1, 2)
    return jnp.linalg.qr(rows)[0].swapaxes(0, 1).reshape(root.shape)


def within(matrix: jax.Array, group: int) -> jax.Array:
    """The blocks on the diagonal."""
    return matrix * np.kron(np.eye(len(matrix) // group), np.ones((group, group))).astype(
        matrix.dtype
    )


def sums(stack: Stack, group: int) -> Stack:
    return functools.reduce(
        trees.add, (trees.take(stack, slice(i, None, group)) for i in range(group))
    )


def as_columns(plain: Stack, gain: jax.Array, used: jax.Array) -> Columns:
    """Columns whose samples without deflation are `plain`."""
    return Columns(
        jax.tree.map(lambda leaf: jnp.ones_like(leaf, jnp.int8), plain), plain, gain, used
    )


def positive_nystrom(columns: Columns, is_psd: jax.Array, group: int = 1) -> Deflated:
    """XNysDiag, blended with Hutchinson. If `is_psd`, a lower bound replaces a negative entry."""
    core = columns._replace(used=jnp.ones_like(columns.used)).with_probes(columns.images)
    root, _, _, is_valid = nystrom(core, jnp.ones_like(columns.used))
    factor, drops = stacks.combine(columns.images, columns.scaled(root)), normals(root, group)
    whole, dropped = stacks.sum_products(factor, factor), stacks.combine(factor, drops)
    # A group's residuals (A − Â)ω are its dropped columns times these.
    heights = jnp.linalg.inv(within(stacks.matmul(root, drops), group))
    varying = trees.subtract(
        trees.conj_multiply(columns.signs, stacks.combine(dropped, heights)),
        trees.conj_multiply(dropped, dropped),
    )
    plain = as_columns(
        sums(trees.conj_multiply(columns.signs, columns.images), group),
        columns.gain,
        columns.used[::group],
    )
    result = pool(Samples(whole, sums(varying, group)), plain, blend=True, is_valid=is_valid)

    def raised(entry: jax.Array, approximation: jax.Array) -> jax.Array:
        bound = jnp.where(is_valid, approximation / columns.gain.astype(entry.dtype), 0)
        return jnp.where(is_psd & (entry.real < 0), bound, entry)

    return result._replace(diag=jax.tree.map(raised, result.diag, whole))
