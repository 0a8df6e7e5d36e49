"""AdaHessian, Sophia and ESGD as complete optimizers.

Each is an optax chain: momentum (except in ESGD), a diagonal preconditioner from
`_transformations`, decoupled weight decay and the learning rate. Each docstring gives the update
rule and its source.
"""

from typing import Any

import jax
import optax
from chex import Numeric

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable
from jaxdiag._arrays.trees import PyTree
from jaxdiag._methods.protocol import Method
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._transforms.replicas import AxisName
from jaxdiag.optim import _arguments as arguments
from jaxdiag.optim import _transformations as transformations


def adahessian(
    learning_rate: optax.ScalarOrSchedule,
    *,
    key: jax.Array | int,
    spatial_axes: Any = None,
    b1: Numeric = 0.9,
    b2: Numeric = 0.999,
    eps: Numeric = 1e-4,
    power: Numeric = 1.0,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Any = None,
    m: int = 1,
    update_interval: int = 1,
    mu_dtype: Any = None,
    method: Method = Hutchinson(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaHessian: Adam with the Hessian's diagonal in place of the gradient's magnitude.

    The step is $-\eta\,(\hat m / (\hat v^{\,\mathrm{power}/2} + \epsilon) + \lambda\theta)$, where
    $\hat m$ is the bias-corrected momentum. `scale_by_hessian_diag` describes $\hat v$ and the
    arguments not listed here.

    Args:
        learning_rate: $\eta$, or a schedule for it.
        b1: The momentum's decay.
        weight_decay: $\lambda$, or a schedule for it.
        weight_decay_mask: Which leaves decay, as for `optax.adamw`'s `mask`.
        mu_dtype: The momentum's dtype. By default it is at least float32.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> loss, x = lambda x: 50 * x**2, jnp.ones(())
        >>> opt = jd.optim.adahessian(0.5, key=0)
        >>> opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)[0].round(3)
        Array(-0.5, dtype=float32)

    Reference:
        Yao et al., "ADAHESSIAN: An Adaptive Second Order Optimizer for Machine Learning", 2021.
        https://arxiv.org/abs/2006.00719
    """
    scale = transformations.scale_by_hessian_diag(
        key=key,
        m=m,
        update_interval=update_interval,
        b2=b2,
        eps=eps,
        power=power,
        spatial_axes=spatial_axes,
        method=method,
        axis_name=axis_name,
    )
    return _descend(learning_rate, weight_decay, weight_decay_mask, _momentum(b1, mu_dtype), scale)


def sophia(
    learning_rate: optax.ScalarOrSchedule,
    *,
    key: jax.Array | int,
    b1: Numeric = 0.965,
    b2: Numeric = 0.99,
    eps: Numeric = 1e-8,
    weight_decay: optax.ScalarOrSchedule = 1e-4,
    weight_decay_mask: Any = None,
    gamma: Numeric = 0.01,
    clip_threshold: Numeric | None = 1.0,
    update_interval: int = 10,
    m: int = 1,
    mu_dtype: Any = None,
    method: Method = Hutchinson(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Sophia: momentum divided by the curvature, and clipped.

    The step is $-\eta\,(\operatorname{clip}(\hat m / \max(\gamma h, \epsilon)) + \lambda\theta)$,
    where $\hat m$ is the bias-corrected momentum. At step 0 and every `update_interval` steps, a
    new estimate $\hat h$ of the Hessian's diagonal updates $h \leftarrow b_2 h + (1 - b_2) \hat h$,
    without bias correction. It takes effect from the next step. An estimate that is not finite is
    skipped, and until one is finite, steps 1, 2, 4, 8 and so on try again.

    Where $h$ is tiny or negative, the quotient is clipped, and the step follows the sign of the
    momentum. That includes the first step, since $h$ starts at 0.

    With `value_fn` this is Sophia-H; with a Gauss-Newton diagonal as `curvature_fn`, Sophia-G.

    The keywords and their defaults are `optax.contrib.sophia`'s. Those not listed here are as
    for `adahessian`.

    Args:
        b2: The decay of $h$ at each refresh, not at each step.
        eps: The lower bound on the divisor.
        gamma: $\gamma$. A smaller value clips more entries.
        clip_threshold: The bound on each entry of the quotient. With `None` there is none, so the
            first step, and any entry where $h \le 0$, is the momentum divided by `eps`.
        m: The number of probes for each refresh, unrelated to $\hat m$.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> loss, x = lambda x: 50 * x**2, jnp.ones(())
        >>> opt = jd.optim.sophia(0.25, key=0, weight_decay=0.0)
        >>> opt.update(jax.grad(loss)(x), opt.init(x), x, value_fn=loss)[0]
        Array(-0.25, dtype=float32)

    Reference:
        Liu et al., "Sophia: A Scalable Stochastic Second-order Optimizer for Language Model
        Pre-training", 2023. https://arxiv.org/abs/2305.14342
    """
    scale = transformations.scale_by_sophia(
        key=key,
        m=m,
        update_interval=update_interval,
        b2=b2,
        gamma=gamma,
        eps=eps,
        method=method,
        axis_name=axis_name,
    )
    clip = optax.identity()
    if clip_threshold is not None:
        checks.number(clip_threshold, "clip_threshold", 0, open_low=True)
        clip = optax.clip(clip_threshold)
    momentum = _momentum(b1, mu_dtype)
    return _descend(learning_rate, weight_decay, weight_decay_mask, momentum, scale, clip)


def esgd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    key: jax.Array | int,
    eps: Numeric = 1e-4,
    weight_decay: optax.ScalarOrSchedule = 0.0,
    weight_decay_mask: Any = None,
    m: int = 1,
    update_interval: int = 20,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Equilibrated SGD: the gradient divided by the norms of the Hessian's rows.

    The step is $-\eta\,(g / (\sqrt S + \epsilon) + \lambda\theta)$, where $S$ is the mean of
    $(Hz)^2$ over all Gaussian probes $z$ so far. With `curvature_fn`, $S$ is the mean of its
    square. The arguments are as for `adahessian`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> opt, x = jd.optim.esgd(0.5, key=0, eps=0.0), jnp.ones(())
        >>> opt.update(8 * x, opt.init(x), x, curvature_fn=lambda key, x: 4 * x)[0]
        Array(-1., dtype=float32)

    Reference:
        Dauphin, de Vries and Bengio, "Equilibrated adaptive learning rates for non-convex
        optimization", 2015.
        https://papers.nips.cc/paper/2015/hash/430c3626b879b4005d41b8a46172e0c0-Abstract.html
    """
    scale = transformations.scale_by_equilibration(key, m, update_interval, eps, axis_name)
    return _descend(learning_rate, weight_decay, weight_decay_mask, scale)


def _momentum(b1: Numeric, mu_dtype: Any) -> optax.GradientTransformation:
    arguments.check_decay(b1, "b1")
    arguments.check_static(mu_dtype, "mu_dtype")
    return optax.ema(b1, accumulator_dtype=mu_dtype)


def _descend(
    learning_rate: Any, weight_decay: Any, mask: Any, *direction: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    """A chain that works in at least float32, and returns updates in the gradients' dtypes."""
    arguments.check_schedule(learning_rate, "learning_rate")
    arguments.check_schedule(weight_decay, "weight_decay")
    arguments.check_static(mask, "weight_decay_mask")
    chain = optax.chain(
        *direction,
        optax.add_decayed_weights(weight_decay, mask),
        optax.scale_by_learning_rate(learning_rate),
    )

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **keywords: Any
    ) -> tuple[PyTree, PyTree]:
        steps, new_state = chain.update(trees.widen(updates), state, params, **keywords)
        return trees.cast_like(steps, updates), trees.cast_like(new_state, state)

    return optax.GradientTransformationExtraArgs(
        lambda params: chain.init(trees.widen(differentiable(params))), update
    )
