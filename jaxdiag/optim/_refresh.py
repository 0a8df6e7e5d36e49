"""The running average of the curvature that every optimizer here divides by.

Every `update_interval` steps, the k-th curvature sample s enters the average as
a ← (1 − wₖ) a + wₖ s. Every step divides the updates by `divisor(a, k)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag._arrays import trees
from jaxdiag._arrays.shapes import differentiable
from jaxdiag._arrays.trees import PyTree
from jaxdiag._tracing import batching, failures
from jaxdiag.optim import _arguments as arguments
from jaxdiag.optim._keywords import arrays_only
from jaxdiag.optim._sampling import Curvature

_NO_SAMPLE = (
    "The optimizer has kept no sample of the curvature, because each held NaN or infinity, so its "
    "steps use none. Check the Hessian of `value_fn`, or the result of `curvature_fn`: a norm, a "
    "root or a power at 0 may have a gradient but no second derivative. AdaHessian and ESGD keep "
    "squares, which overflow float32 for a curvature above 1e19: rescale the parameters or the "
    "loss, or use float64."
)


class CurvatureState(NamedTuple):
    """Saved in checkpoints, so the names, order and meaning of its fields must not change."""

    count: jax.Array  # type: ignore[assignment]  # steps taken
    num_samples: jax.Array  # finite samples in the average
    key: jax.Array  # two words of a threefry key
    average: PyTree  # in at least float32, not corrected for bias


def precondition(
    *,
    key: Any,
    update_interval: Any,
    axis_name: Any,
    sample: Callable[[Curvature, jax.Array, PyTree], PyTree],
    weight: Callable[[jax.Array], Any],
    divisor: Callable[[jax.Array, jax.Array], jax.Array],
    refresh_first: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Divides the updates by a function of a running average of curvature samples.

    Args:
        key: A key or a seed.
        update_interval: The steps from one sample to the next.
        axis_name: The axis that the batch is split over, if any.
        sample: The quantity to average, from this step's curvature, a fresh key and the updates.
        weight: The k-th sample's weight in the average, from k.
        divisor: A leaf's divisor, from its average and the number of samples in it.
        refresh_first: Whether a new sample affects this step already, or only later ones.
    """
    arguments.check_seed(key)
    arguments.check_interval(update_interval)

    def init(params: PyTree) -> CurvatureState:
        return CurvatureState(
            count=jnp.zeros((), jnp.int32),
            num_samples=jnp.zeros((), jnp.int32),
            key=arguments.key_data(key),
            average=jax.tree.map(jnp.zeros_like, trees.widen(differentiable(params))),
        )

    def update(
        updates: PyTree, state: CurvatureState, params: PyTree = None, **keywords: Any
    ) -> tuple[PyTree, CurvatureState]:
        curvature = Curvature(*arrays_only(updates, params, keywords), axis_name)
        previous = state.average, state.num_samples

        def refresh() -> tuple[PyTree, jax.Array]:
            key = jax.random.fold_in(arguments.as_key(state.key), state.count)
            fresh = sample(curvature, key, updates)
            average, num_samples = _update_average(*previous, fresh, weight(state.num_samples + 1))
            failures.warn_unless(num_samples > 0, _NO_SAMPLE)
            return average, num_samples

        if isinstance(update_interval, int) and update_interval == 1:
            is_due: Any = True
        else:
            # If no sample so far was finite, try again at steps 1, 2, 4, 8 and so on.
            is_retry = (state.num_samples == 0) & (state.count & (state.count - 1) == 0)
            is_due = (state.count % update_interval == 0) | is_retry
        new_average, new_num_samples = batching.when(is_due, refresh, previous)
        if refresh_first:
            average, num_samples = new_average, new_num_samples
        else:
            average, num_samples = previous
        scaled = trees.map_promoted(lambda u, a: u / divisor(a, num_samples), updates, average)
        count = optax.safe_increment(state.count)
        new_state = CurvatureState(count, new_num_samples, state.key, new_average)
        return trees.cast_like(scaled, updates), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _update_average(
    average: PyTree, num_samples: jax.Array, sample: PyTree, weight: Any
) -> tuple[PyTree, jax.Array]:
    """The new average and sample count. A sample with any non-finite entry is skipped entirely."""
    sample = trees.cast_like(sample, average)
    is_finite = trees.all_finite(sample)

    def blend(old: jax.Array, new: jax.Array) -> jax.Array:
        w = jnp.asarray(weight, old.dtype)
        return jnp.where(is_finite, (1 - w) * old + w * new, old)

    return jax.tree.map(blend, average, sample), num_samples + is_finite.astype(jnp.int32)
