"""Averages a diagonal over a data set that comes in batches."""

from collections.abc import Callable, Iterable, Sized
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._estimation.progress import Bar


def average_over_batches(
    curvature_fn: Callable[..., PyTree],
    params: PyTree,
    batches: Iterable[tuple[PyTree, PyTree]],
    *,
    key: jax.Array | None = None,
    weight_fn: Callable[[PyTree, PyTree], Any] | None = None,
    progress: bool = False,
) -> PyTree:
    r"""The diagonal for a whole data set, $\sum_b w_b d_b / \sum_b w_b$, as if it were one batch.

    It compiles once for each shape of batch, and sums in at least float32.

    Args:
        curvature_fn: A function from `ggn_diag`, `exact_ggn_diag`, `empirical_fisher_diag` or
            `model_hessian_diag`, or any other of `([key,] params, inputs, targets)`.
        params: The parameters.
        batches: Pairs `(inputs, targets)`, of any sizes.
        key: A key, if `curvature_fn` takes one. Each batch gets its own from it.
        weight_fn: $w_b$ from `(inputs, targets)`. By default it is what the loss divides by: the
            sum of the weights for one of `jd.losses`, and otherwise the number of examples.
        progress: Whether to show a bar, which needs the `progress` extra.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> exact = jd.exact_ggn_diag(lambda w, x: w * x, jd.losses.squared_error)
        >>> batches = [(jnp.ones(3), jnp.zeros(3)), (jnp.array([3.0]), jnp.zeros(1))]
        >>> print(f"{jd.average_over_batches(exact, jnp.ones(()), batches):.3f}")
        6.000
    """
    checks.function(curvature_fn, "curvature_fn", "the result of jd.ggn_diag(model_fn, loss, m)")
    key = None if key is None else checks.key(key)
    weigh = weight_fn or getattr(curvature_fn, "_batch_weight", _num_examples)
    if hasattr(curvature_fn, "_takes_key") and curvature_fn._takes_key != (key is not None):
        need = "is random, so it needs one" if key is None else "is exact, so it takes none"
        raise TypeError(f"`key` does not fit `curvature_fn`, which {need}.")

    @jax.jit
    def weighted(key: Any, index: int, params: PyTree, *batch: PyTree) -> tuple[PyTree, jax.Array]:
        keys = () if key is None else (jax.random.fold_in(key, index),)
        weight = jnp.asarray(weigh(*batch), float)
        terms = trees.multiply(trees.widen(curvature_fn(*keys, params, *batch)), weight)
        return jax.tree.map(lambda leaf: jnp.where(weight == 0, 0, leaf), terms), weight

    bar = Bar(len(batches) if isinstance(batches, Sized) else None, "batches") if progress else None
    sums, index = None, 0
    for index, batch in enumerate(batches, 1):
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise TypeError(
                f"`batches` gave {checks.describe(batch)}. Pass pairs (inputs, targets)."
            )
        terms = weighted(key, index, params, *batch)
        sums = terms if sums is None else trees.add(sums, terms)
        if bar:
            jax.block_until_ready(sums)
            bar.move(index)
    if bar:
        bar.close(index)
    if sums is None:
        raise ValueError("`batches` is empty, or was used up. Pass at least one batch.")
    return trees.cast_like(trees.divide(*sums), params)


def _num_examples(inputs: PyTree, _: PyTree) -> int:
    return len(jax.tree.leaves(inputs)[0])
