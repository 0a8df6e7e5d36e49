"""Averages a diagonal over a data set that comes in batches."""

import inspect
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples.batches import NetworkFunction, as_dicts, restore_mappings
from jaxdiag._estimation.progress import Bar
from jaxdiag._tracing import compiling, failures
from jaxdiag._tracing.program import NEEDS_VALUES, Program, trace
from jaxdiag._transforms.normalizers import Weigher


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
        weight_fn: $w_b$ from `(inputs, targets)`. By default it is what the loss divides by,
            which is read from the loss itself; if that is a sum, the batches add up. For a
            `curvature_fn` of your own, it is the number of examples.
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
    known = inspect.unwrap(curvature_fn, stop=lambda fn: isinstance(fn, NetworkFunction))
    known = known if isinstance(known, NetworkFunction) else None
    if known and known.takes_key != (key is not None):
        need = "is random, so it needs one" if key is None else "is exact, so it takes none"
        raise TypeError(f"`key` does not fit `curvature_fn`, which {need}.")
    weigher = Weigher(known, weight_fn, params)
    bar = Bar(len(batches) if isinstance(batches, Sized) else None, "batches") if progress else None
    diagonal_of = _Compiled(curvature_fn)

    sums, index = None, 0
    for index, batch in enumerate(batches, 1):
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise TypeError(
                f"`batches` gave {checks.describe(batch)}. Pass pairs (inputs, targets)."
            )
        keys = () if key is None else (jax.random.fold_in(key, index),)
        diagonal = diagonal_of((*keys, params), batch)
        sums = _add(sums, diagonal, weigher.weigh(*batch))
        if bar:
            jax.block_until_ready(sums)
            bar.move(index)
    if bar:
        bar.close(index)
    if sums is None:
        raise ValueError("`batches` is empty, or was used up. Pass at least one batch.")
    return failures.narrow(trees.divide(sums, weigher.total), params)


class _Compiled:
    """`fn(*first, *batch)`, compiled once for each shape. The first NaN in it is explained."""

    def __init__(self, fn: Callable[..., PyTree]) -> None:
        self._fn, self._is_explained = fn, False
        self._programs: dict[Any, Program] = {}

    def __call__(self, first: tuple[PyTree, ...], batch: Sequence[PyTree]) -> PyTree:
        def run(first: tuple[PyTree, ...], dicts: PyTree) -> PyTree:
            return self._fn(*first, *restore_mappings(tuple(batch), dicts))

        dicts = as_dicts(tuple(batch))
        leaves, structure = trees.flatten((first, dicts))
        try:
            types = structure, *map(jax.typeof, leaves)
            if types not in self._programs:
                self._programs[types] = trace(run, first, dicts)
        except NEEDS_VALUES:
            return self._fn(*first, *batch)
        diagonal = compiling.call_program(self._programs[types], first, dicts)
        if not self._is_explained:
            self._is_explained = failures.explain(
                diagonal, lambda: trace(lambda: run(first, dicts))
            )
        return diagonal


@jax.jit
def _add(sums: PyTree, diagonal: PyTree, weight: jax.Array) -> PyTree:
    terms = jax.tree.map(
        lambda leaf: jnp.where(weight == 0, 0, leaf), trees.multiply(trees.widen(diagonal), weight)
    )
    return terms if sums is None else trees.add(sums, terms)
