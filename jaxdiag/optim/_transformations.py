"""The diagonal preconditioners of AdaHessian, Sophia and ESGD, as optax transformations.

Each divides the updates by a function of a running average, which `_refresh.precondition` keeps.
With D = z ⊙ Hz, Hutchinson's estimate of the Hessian's diagonal from a Rademacher probe z:

    optimizer    sample                 average                        divisor
    AdaHessian   D²                     exponential, bias-corrected    average^(power/2) + ε
    Sophia       D                      exponential                    max(γ average, ε)
    ESGD         (Hz)² for Gaussian z   arithmetic mean                √average + ε

The optimizers in `_aliases` cite the papers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import Numeric

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._transforms.estimator import Estimator
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.optim import _arguments as arguments
from jaxdiag.optim._keywords import arrays_only, is_masked
from jaxdiag.optim._refresh import precondition
from jaxdiag.optim._sampling import Curvature


class EstimatorState(NamedTuple):
    """Saved in checkpoints, so the name and meaning of its field must not change."""

    key: jax.Array  # two words of a threefry key


def hessian_diag_estimator(
    *, key: jax.Array | int, m: int = 1, method: Method = Hutchinson(), axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    r"""Replaces the updates by an estimate of the Hessian's diagonal, $\frac1m\sum z \odot Hz$.

    It fits `optax.contrib.sophia(hessian_diagonal_fn=...)`. Every call draws fresh probes.

    Args:
        key: A random key, or an int to seed one.
        m: The number of probes for each estimate.
        method: How to spend them. `Auto()` reads the program of `value_fn`, as in `hessian_diag`.
        axis_name: The `shard_map` or `pmap` axis that the batch is split over.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> estimator, x = jd.optim.hessian_diag_estimator(key=0), jnp.zeros(())
        >>> estimator.update(x, estimator.init(x), x, value_fn=lambda x: 2 * x**2)[0]
        Array(4., dtype=float32)

    Reference:
        Dharangutte and Musco, "A Tight Analysis of Hutchinson's Diagonal Estimator".
    """
    arguments.check_seed(key)
    estimate = Estimator.of(arguments.num_probes(m), method)

    def update(
        updates: PyTree, state: EstimatorState, params: PyTree = None, **keywords: Any
    ) -> tuple[PyTree, EstimatorState]:
        curvature = Curvature(*arrays_only(updates, params, keywords), axis_name)
        next_key, probe_key = jax.random.split(arguments.as_key(state.key))
        diagonal = trees.cast_like(curvature.sample(probe_key, estimate, updates), updates)
        return diagonal, EstimatorState(jax.random.key_data(next_key))

    return optax.GradientTransformationExtraArgs(
        lambda _: EstimatorState(arguments.key_data(key)), update
    )


def scale_by_hessian_diag(
    *,
    key: jax.Array | int,
    m: int = 1,
    update_interval: int = 1,
    b2: Numeric = 0.999,
    eps: Numeric = 1e-4,
    power: Numeric = 1.0,
    spatial_axes: Any = None,
    method: Method = Hutchinson(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Divides the updates by $\hat v^{\,\mathrm{power}/2} + \epsilon$.

    $\hat v$ is the bias-corrected moving average of the squared diagonal of the Hessian. Call
    `update(grads, state, params, value_fn=...)`, or give it `curvature_fn=...` instead.

    Args:
        key: A random key, or an int to seed one.
        m: The number of probes for each refresh of the curvature.
        method: How to spend them. `Auto()` reads the program of `value_fn`, as in `hessian_diag`.
        update_interval: The steps from one refresh to the next. The others do no Hessian work.
        b2: The average's decay at each refresh.
        eps: Added to the divisor.
        power: 1 gives Newton-like steps, and 0 ignores the curvature.
        spatial_axes: A pytree shaped like the parameters, or a function from them to one, with
            a tuple of axes for each leaf. The diagonal's magnitude is averaged along those axes.
        axis_name: The `shard_map` or `pmap` axis that the batch is split over.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> scale, x = jd.optim.scale_by_hessian_diag(key=0, eps=0.0), jnp.ones(())
        >>> scale.update(4 * x, scale.init(x), x, value_fn=lambda x: 2 * x**2)[0].round(3)
        Array(1., dtype=float32)

    Reference:
        Yao et al., "ADAHESSIAN: An Adaptive Second Order Optimizer for Machine Learning", 2021.
        https://arxiv.org/abs/2006.00719
    """
    estimate = Estimator.of(arguments.num_probes(m), method)
    arguments.check_decay(b2, "b2")
    checks.number(eps, "eps", 0)
    checks.number(power, "power", 0)

    def sample(curvature: Curvature, key: jax.Array, updates: PyTree) -> PyTree:
        magnitude = jax.tree.map(jnp.abs, curvature.sample(key, estimate, updates))
        if spatial_axes is not None:
            magnitude = _spatial_mean(magnitude, spatial_axes)
        return jax.tree.map(jnp.square, magnitude)

    def divisor(average: jax.Array, num_samples: jax.Array) -> jax.Array:
        # Adam's bias correction 1 - b2**k. Computed directly, it would lose three digits to
        # cancellation at the default b2.
        log_decay = jnp.log1p(-jnp.asarray(1 - b2, average.dtype))
        mean = average / -jnp.expm1(jnp.maximum(num_samples, 1).astype(average.dtype) * log_decay)
        root = jnp.sqrt(mean)
        if isinstance(power, jax.Array) or power != 1:
            root = root ** jnp.asarray(power, root.dtype)
        return jnp.where(num_samples > 0, root + eps, 1)

    return precondition(
        key=key,
        update_interval=update_interval,
        axis_name=axis_name,
        sample=sample,
        weight=lambda _: 1 - b2,
        divisor=divisor,
    )


def scale_by_sophia(
    *,
    key: jax.Array | int,
    m: int = 1,
    update_interval: int = 10,
    b2: Numeric = 0.99,
    gamma: Numeric = 0.01,
    eps: Numeric = 1e-8,
    method: Method = Hutchinson(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Divides the updates by $\max(\gamma h, \epsilon)$, for Sophia's average $h$ of the diagonal.

    At each refresh, $h \leftarrow b_2 h + (1 - b_2) \hat h$. As in `optax.contrib.sophia`, $h$ has
    no bias correction, and each step divides by the $h$ from before its own refresh. So the first
    step, and any entry of negative curvature, is divided by $\epsilon$: **follow this with
    `optax.clip`**, as `sophia` does. The arguments are those of `sophia`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd, optax
        >>> opt = optax.chain(jd.optim.scale_by_sophia(key=0), optax.clip(1.0), optax.scale(-0.25))
        >>> x = jnp.ones(())
        >>> opt.update(4 * x, opt.init(x), x, value_fn=lambda x: 2 * x**2)[0]
        Array(-0.25, dtype=float32)

    Reference:
        Liu et al., "Sophia: A Scalable Stochastic Second-order Optimizer for Language Model
        Pre-training", 2023. https://arxiv.org/abs/2305.14342
    """
    estimate = Estimator.of(arguments.num_probes(m), method)
    arguments.check_decay(b2, "b2")
    checks.number(gamma, "gamma", 0, open_low=True)
    checks.number(eps, "eps", 0, open_low=True)
    return precondition(
        key=key,
        update_interval=update_interval,
        axis_name=axis_name,
        sample=lambda curvature, key, updates: curvature.sample(key, estimate, updates),
        weight=lambda _: 1 - b2,
        divisor=lambda average, _: jnp.maximum(gamma * average, eps),
        refresh_first=False,
    )


def scale_by_equilibration(
    key: Any, m: int, update_interval: int, eps: Numeric, axis_name: Any
) -> optax.GradientTransformationExtraArgs:
    """Divides the updates by the 2-norms of the Hessian's rows, using E[(Hz)ᵢ²] = ‖Hᵢ‖²."""
    estimate = Estimator.of(arguments.num_probes(m), MeanSquare("gaussian"))
    checks.number(eps, "eps", 0)

    def sample(curvature: Curvature, key: jax.Array, updates: PyTree) -> PyTree:
        if curvature.is_given:
            return jax.tree.map(jnp.square, curvature.sample(key, estimate, updates))
        return curvature.sample(key, estimate, updates)

    return precondition(
        key=key,
        update_interval=update_interval,
        axis_name=axis_name,
        sample=sample,
        weight=lambda k: 1 / k.astype(float),
        divisor=lambda average, k: jnp.where(k > 0, jnp.sqrt(average) + eps, 1),
    )


def _spatial_mean(tree: PyTree, spatial_axes: Any) -> PyTree:
    # A pytree of axes can be callable too, as an Equinox module is. A function is a single leaf.
    is_function = callable(spatial_axes) and jax.tree.leaves(spatial_axes) == [spatial_axes]

    def mean(leaf: Any, axes: Any) -> Any:
        if is_masked(leaf) or axes is None:
            return leaf
        return jnp.broadcast_to(leaf.mean(axes, keepdims=True), leaf.shape)

    try:
        axes = spatial_axes(tree) if is_function else spatial_axes
        return jax.tree.map(mean, tree, axes, is_leaf=is_masked)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`spatial_axes` does not fit the parameters. Give a tuple of valid axes for every "
            f"leaf, () for none. {arguments.STATIC_HINT}"
        ) from error
