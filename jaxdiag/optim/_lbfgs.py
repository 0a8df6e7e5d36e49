"""L-BFGS on the rescaled parameters u = √D θ, where D equilibrates the Hessian.

The two-loop recursion and the line search are optax's. `_equilibration.py` finds D.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable
from jaxdiag._arrays.trees import PyTree
from jaxdiag._arrays.vectors import Vector
from jaxdiag._tracing import batching
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.optim import _arguments as arguments
from jaxdiag.optim import _equilibration as equilibration
from jaxdiag.optim import _keywords, _real_pairs
from jaxdiag.optim._sampling import Curvature

_ZOOM = optax.scale_by_zoom_linesearch(max_linesearch_steps=20, initial_guess_strategy="one")
# Changes in the logarithm of D: one that counts as little, and one that a single pass follows well
# enough once the first scaling has removed the units.
_LITTLE, _MODERATE = 0.7, 2.0
# The steps until the second scaling, and the factor on the wait after one that changed little.
_FIRST_WAIT, _PATIENCE = 5, 8
# A step without memory takes at least this fraction of one that could remove the whole loss. The
# zoom line search reaches the latter in half of its 20 doublings.
_SHORTEST_FIRST_STEP = 2.0**-10
# How far a step may be too long, by the same count of halvings, before D is improved at once.
_LARGEST_OVERSHOOT = 2.0**10


class EquilibratedState(NamedTuple):
    """Saved in checkpoints, so the names, order and meaning of its fields must not change."""

    key: jax.Array  # two words of a threefry key
    next_scaling: jax.Array  # the step at which `scale` is next improved
    scale: PyTree  # √D, in at least float32
    # Its `params` and `updates` are in the user's units, and its differences in the scaled ones.
    memory: optax.ScaleByLBFGSState


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: optax.GradientTransformation | None = _ZOOM,
    *,
    key: jax.Array | int,
    m: int = 8,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""L-BFGS that takes about the same steps whatever the units of the parameters.

    It replaces `optax.lbfgs`, with `key` as the only change. It runs on $u = \sqrt D\,\theta$.
    The positive diagonal $D$ gives $D^{-1/2} H D^{-1/2}$ rows of norm 1. $D$ comes from products
    with the Hessian $H$ at steps 0, 5, 15, 45 and so on, less often while it changes little, and
    at once if the curvature has grown a thousandfold.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss)`. The loss must have a
    second derivative. For complex parameters, conjugate the gradient as for any optax optimizer;
    the real and the imaginary parts each get a scale.

    Args:
        learning_rate: As for `optax.lbfgs`, like the next three.
        memory_size: The number of past steps that are kept.
        scale_init_precond: Whether the last step sets the length of the next.
        linesearch: One of optax's line searches, or `None`.
        key: A random key, or an int to seed one.
        m: The number of probes for each pass of the scaling.
        axis_name: The `shard_map` or `pmap` axis that the batch is split over. The line search
            needs the whole batch's loss, so `value_fn` must take the `pmean` itself.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd, optax
        >>> units = jnp.array([1e-3, 1.0, 1e3])
        >>> def loss(x):
        ...     return jnp.sum((units * x - 1) ** 2)
        >>> opt, x = jd.optim.lbfgs(key=0), jnp.zeros(3)
        >>> state = opt.init(x)
        >>> for _ in range(4):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     step, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, step)
        >>> (units * x).round(2)
        Array([1., 1., 1.], dtype=float32)

    Reference:
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
    """
    if learning_rate is not None:
        arguments.check_schedule(learning_rate, "learning_rate")
    arguments.check_seed(key)
    two_loops = optax.scale_by_lbfgs(checks.count(memory_size, "memory_size"), scale_init_precond)
    if learning_rate is None:
        descend = optax.scale(-1.0)
    else:
        descend = optax.scale_by_learning_rate(learning_rate)
    chain = optax.chain(
        _equilibrated(two_loops, scale_init_precond, key, arguments.num_probes(m), axis_name),
        descend,
        _line_search(linesearch),
    )

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **keywords: Any) -> Any:
        params, keywords = _keywords.arrays_only(updates, params, keywords)
        return chain.update(updates, state, params, **keywords)

    return optax.GradientTransformationExtraArgs(chain.init, update)


def _line_search(search: optax.GradientTransformation | None) -> optax.GradientTransformation:
    """`search`, with the same state, behind a translation of the keywords that it would refuse."""
    if search is None:
        return optax.identity()
    with_keywords = optax.with_extra_args_support(search)

    def update(updates: PyTree, state: PyTree, params: PyTree = None, **keywords: Any) -> Any:
        keywords = _keywords.for_line_search(params, keywords)
        return with_keywords.update(updates, state, params, **keywords)

    return optax.GradientTransformationExtraArgs(search.init, update)


def _equilibrated(
    two_loops: optax.GradientTransformation,
    caps_first_step: bool,
    key: Any,
    m: int,
    axis_name: AxisName,
) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> EquilibratedState:
        wide = trees.widen(differentiable(_real_pairs.split(params)))
        scale = jax.tree.map(jnp.ones_like, wide)
        memory: Any = two_loops.init(wide)
        memory = memory._replace(
            weights_memory=memory.weights_memory.astype(trees.real_dtype(wide))
        )
        return EquilibratedState(arguments.key_data(key), jnp.zeros((), jnp.int32), scale, memory)

    def update(
        updates: PyTree, state: EquilibratedState, params: PyTree = None, **keywords: Any
    ) -> Any:
        # A state that was restored from a file may hold NumPy arrays.
        state = jax.tree.map(jnp.asarray, state)
        curvature = Curvature(params, keywords, axis_name, may_be_masked=True)
        point, grad = trees.widen(_real_pairs.split((params, updates)))

        is_due = state.memory.count >= state.next_scaling
        rescaled = batching.when(is_due, lambda: _rescaled(state, curvature, grad, m), state)
        # Without a line search, the loss's value need not be given.
        value = keywords.get("value")
        if value is None:
            value = 0.0
        direction, memory = _direction(two_loops, caps_first_step, rescaled, point, grad, value)
        next_scaling = jnp.where(_is_outgrown(memory), memory.count, rescaled.next_scaling)
        new_state = rescaled._replace(memory=memory, next_scaling=next_scaling)
        new_state = trees.cast_like(new_state, state)
        return trees.cast_like(_real_pairs.join(direction, updates), updates), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _rescaled(
    state: EquilibratedState, curvature: Curvature, grad: PyTree, m: int
) -> EquilibratedState:
    """The state with a better scale, and with its past steps converted to that scale."""
    memory, count = state.memory, jnp.asarray(state.memory.count)
    value, hessian = curvature.value_and_real_hessian()
    key = jax.random.fold_in(arguments.as_key(state.key), count)
    tolerance = jnp.where(count == 0, _LITTLE, _MODERATE)
    equilibrated = equilibration.equilibrate(hessian, state.scale, key, m, tolerance)
    scale = trees.select(
        count == 0,
        equilibration.cautious(equilibrated, m),
        equilibration.limited(equilibrated.scale, state.scale),
    )
    scale = equilibration.floored(scale, grad, value)

    ratio = jax.tree.map(lambda new, old: (new / old)[None], scale, state.scale)
    memory = memory._replace(
        diff_params_memory=jax.tree.map(jnp.multiply, memory.diff_params_memory, ratio),
        diff_updates_memory=jax.tree.map(jnp.divide, memory.diff_updates_memory, ratio),
    )
    is_steady = equilibrated.change <= jnp.where(count == 0, _LITTLE, _MODERATE / 2)
    wait = jnp.maximum(2 * count, _FIRST_WAIT) * jnp.where(is_steady, _PATIENCE, 1)
    return trees.cast_like(EquilibratedState(state.key, count + wait, scale, memory), state)


def _is_outgrown(memory: optax.ScaleByLBFGSState) -> jax.Array:
    """Whether the last step s met far more curvature than the scale allows for.

    With rows of norm 1, the scaled Hessian has ‖Hs‖² ≤ n ‖s‖². L-BFGS makes up for a scale that is
    too small, but only while the gradient changes. At the minimum it would jump far away.
    """
    last = (memory.count - 2) % len(memory.weights_memory)
    s, Hs = trees.take((memory.diff_params_memory, memory.diff_updates_memory), last)
    return trees.dot(Hs, Hs) > _LARGEST_OVERSHOOT**2 * trees.size(s) * trees.dot(s, s)


def _direction(
    two_loops: optax.GradientTransformation,
    caps_first_step: bool,
    state: EquilibratedState,
    params: PyTree,
    grad: PyTree,
    value: Any,
) -> tuple[PyTree, optax.ScaleByLBFGSState]:
    """The direction of ascent in the user's units, and the memory with the last step in it."""
    memory, scale = state.memory, Vector(state.scale)
    inverse = scale.map(jnp.reciprocal)
    # The step is taken before scaling, where the subtraction is exact, and counted from zero.
    step = scale * (Vector(params) - Vector(memory.params))
    scaled_grad, last_scaled_grad = inverse * Vector(grad), inverse * Vector(memory.updates)
    scaled_memory = memory._replace(params=trees.zeros(params), updates=last_scaled_grad.tree)
    new_memory: Any
    proposal, new_memory = two_loops.update(scaled_grad.tree, scaled_memory, step.tree)

    # After a step of negative curvature or of length zero, it may not lead uphill. The memory is
    # then cleared, and the direction is that of a first step.
    slope = trees.dot(proposal, scaled_grad.tree)
    uses_memory = (slope > 0) & (slope < jnp.inf)
    if caps_first_step:
        uses_memory &= memory.count > 0
    direction = trees.select(uses_memory, Vector(proposal), _first_direction(scaled_grad, value))
    weights = jnp.where(uses_memory, new_memory.weights_memory, 0)
    new_memory = new_memory._replace(params=params, updates=grad, weights_memory=weights)
    return (inverse * direction).tree, new_memory


def _first_direction(scaled_grad: Vector, value: Any) -> Vector:
    """The gradient, shortened to length 1 as in optax, unless the loss `value` is huge.

    In scaled units, a Newton step that removes the loss has about the length √value. Beside a huge
    one, a step of length 1 is lost in the parameters' rounding, and the line search stalls.
    """
    norm = trees.norm(scaled_grad)
    whole_step = jnp.sqrt(jnp.abs(jnp.asarray(value, norm.dtype)))
    longest = jnp.fmax(_SHORTEST_FIRST_STEP * whole_step, 1)
    return scaled_grad / jnp.maximum(norm / longest, 1)
