"""Diagonals of a model's curvature that use its structure: examples, layers and a convex loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, sharding, trees
from jaxdiag._arrays.shapes import differentiable
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature import batches
from jaxdiag._curvature.batches import ModelFn, NetworkFunction
from jaxdiag._curvature.independence import is_independent
from jaxdiag._curvature.parts import gauss_newton_part, nonlinear_part
from jaxdiag._curvature.per_example import Batch, Seeds
from jaxdiag._estimation.fixed_budget import diag_estimate
from jaxdiag._methods.squares import MeanSquare
from jaxdiag._programs import batching, compiling, linearizing
from jaxdiag._programs.program import trace
from jaxdiag._sampling import probes
from jaxdiag.operators import _derivatives as derivatives
from jaxdiag.operators._operator import Operator
from jaxdiag.operators._roots import Loss, root_of

Function = Callable[..., PyTree]


def ggn_diag(model_fn: ModelFn, loss: Loss, m: int, *, chunk_size: int | None = None) -> Function:
    r"""Makes a function that samples the diagonal of the Gauss-Newton matrix $J^\top L L^\top J$.

    $J$ is the model's Jacobian and $LL^\top$ the loss's Hessian in the outputs. The estimate is
    the mean of $(J^\top L g)^2$ over `m` sign vectors $g$, each one backward pass. It is unbiased
    and never negative, and every entry's relative standard deviation is at most $\sqrt{2/m}$.
    The model's examples may interact.

    Args:
        model_fn: `model_fn(params, inputs) -> outputs`, with the examples along axis 0.
        loss: `loss(outputs, targets) -> scalar`: one of `jd.losses`, or any convex sum over the
            examples, each with at most 1,024 outputs. Any other gives NaN or an error.
        m: The number of samples.
        chunk_size: At most how many samples are `vmap`ped at a time.

    Returns:
        A function `(key, params, inputs, targets)` whose result is shaped like `params`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> curvature = jd.ggn_diag(lambda w, x: x @ w, jd.losses.squared_error, 4)
        >>> curvature(jax.random.key(0), jnp.ones(2), jnp.array([[1.0, 2.0]]), jnp.ones(1)).round(3)
        Array([2., 8.], dtype=float32)

    Reference:
        Martens, Sutskever and Swersky, "Estimating the Hessian by Back-propagating Curvature".
    """
    m, chunk_size = _checked_options(model_fn, loss, m, chunk_size)

    def estimate(key: jax.Array, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        key = checks.key(key)
        outputs, forward, _ = linearizing.linearize(lambda p: model_fn(p, inputs), params, False)
        _check_outputs(outputs, None)
        root = compiling.call_closure(lambda: root_of(loss, outputs, targets))
        backward = linearizing.transpose(forward, params)

        operator = Operator.of(
            trace(derivatives.through_root(backward, root, outputs), derivatives.noise_like(root))
        )
        return diag_estimate(operator, key, m, method=MeanSquare(), chunk_size=chunk_size)

    return NetworkFunction(estimate, model_fn, loss)


def exact_ggn_diag(model_fn: ModelFn, loss: Loss, *, chunk_size: int | None = None) -> Function:
    r"""Makes a function for the exact Gauss-Newton diagonal, $\sum_{n,k} (J_n^\top L_n e_k)^2$.

    It takes one backward pass for each output of an example. A weight that meets each example
    once, as in a dense layer, then needs one matrix product. Other weights need per-example
    gradients, which are made a chunk at a time.

    Args:
        model_fn: As for `ggn_diag`, but it must treat each example alone and take any batch size.
            If it does not, the result is an error, or NaN under `jit`.
        loss: As for `ggn_diag`.
        chunk_size: At most how many examples, times passes, are `vmap`ped at a time.

    Returns:
        A function `(params, inputs, targets)` whose result is shaped like `params`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> curvature = jd.exact_ggn_diag(lambda w, x: x @ w, jd.losses.squared_error)
        >>> curvature(jnp.ones(2), jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.ones(2)).round(3)
        Array([10., 20.], dtype=float32)

    Reference:
        Dangel, Kunstner and Hennig, "BackPACK: Packing more into backprop", 2020.
    """
    _, chunk_size = _checked_options(model_fn, loss, 1, chunk_size)

    def compute(batch: Batch, targets: PyTree) -> PyTree:
        return gauss_newton_part(batch, root_of(loss, batch.outputs, targets), chunk_size)

    def exact(params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        return _by_example(compute, model_fn, loss, params, inputs, targets)

    return NetworkFunction(exact, model_fn, loss)


def empirical_fisher_diag(
    model_fn: ModelFn, loss: Loss, *, chunk_size: int | None = None
) -> Function:
    r"""Makes a function for the mean of the squared per-example gradients, $(\nabla \ell_n)^2$.

    An example's loss is `loss` on that batch of one; it need not be convex. An example whose
    weights in one of `jd.losses` are all 0 does not count. The rest is as for `exact_ggn_diag`.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> fisher = jd.empirical_fisher_diag(lambda w, x: x @ w, lambda z, _: z.mean())
        >>> fisher(jnp.ones(2), jnp.array([[1.0, 2.0], [3.0, 4.0]]), None)
        Array([ 5., 10.], dtype=float32)

    Reference:
        Dangel, Kunstner and Hennig, "BackPACK: Packing more into backprop", 2020.
    """
    _, chunk_size = _checked_options(model_fn, loss, 1, chunk_size)

    def compute(batch: Batch, targets: PyTree) -> PyTree:
        own_loss, arrays = batches.through_dicts(loss, targets)
        batches.size((batch.inputs, arrays), "targets")
        alone = jax.tree.map(lambda leaf: jnp.asarray(leaf)[:, None], (batch.outputs, arrays))
        slopes = jax.tree.map(lambda leaf: leaf[:, 0], batching.vmap(jax.grad(own_loss))(*alone))

        def seeds_of(index: jax.Array, *_: Any) -> Seeds:
            return lambda _: [(trees.take(slopes, index), {})]

        total = batch.sum_products(seeds_of, 1, chunk_size)
        count = jnp.maximum(batches.num_counted(loss, batch.outputs, targets), 1)
        return trees.divide(total, count)

    def fisher(params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        return _by_example(compute, model_fn, loss, params, inputs, targets)

    return NetworkFunction(fisher, model_fn, loss, counts_examples=True)


def model_hessian_diag(
    model_fn: ModelFn, loss: Loss, m: int, *, chunk_size: int | None = None
) -> Function:
    r"""Makes a function that estimates the full Hessian's diagonal, unbiased and with low variance.

    The Hessian is $J^\top L L^\top J$ plus the curvature of the model's nonlinear pieces. The
    first part is exact once `m` reaches the number of outputs of an example, and a ReLU network
    has no other. For the second, a sample sends noise back from every piece and multiplies two
    per-example gradients. From `m=16` on, examples with a steeper loss get more of the samples.

    Args:
        model_fn: As for `exact_ggn_diag`.
        loss: As for `ggn_diag`, but it need not be convex.
        m: The samples for each example, on average. Each costs one or two Hessian products.
        chunk_size: At most how many examples, times samples, are `vmap`ped at a time.

    Returns:
        A function `(key, params, inputs, targets)` whose result is shaped like `params`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxdiag as jd
        >>> curvature = jd.model_hessian_diag(lambda w, x: x @ w, jd.losses.squared_error, 1)
        >>> x = jnp.array([[1.0, 2.0], [3.0, 4.0]])
        >>> curvature(jax.random.key(0), jnp.ones(2), x, jnp.ones(2)).round(3)
        Array([10., 20.], dtype=float32)

    Reference:
        Martens, Sutskever and Swersky, "Estimating the Hessian by Back-propagating Curvature".
    """
    m, chunk_size = _checked_options(model_fn, loss, m, chunk_size)

    def estimate(key: jax.Array, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        keys = jax.random.split(probes.root_key(checks.key(key)))

        def compute(batch: Batch, targets: PyTree) -> PyTree:
            root = root_of(loss, batch.outputs, targets, convex=False)
            slopes = jax.grad(loss)(batch.outputs, targets)
            return trees.add(
                gauss_newton_part(batch, root, chunk_size, (keys[0], m)),
                nonlinear_part(batch, slopes, chunk_size, keys[1], m),
            )

        return _by_example(compute, model_fn, loss, params, inputs, targets)

    return NetworkFunction(estimate, model_fn, loss)


def _by_example(
    compute: Any, model_fn: ModelFn, loss: Loss, params: PyTree, inputs: PyTree, targets: PyTree
) -> PyTree:
    model_fn, inputs = batches.through_dicts(model_fn, inputs)
    params, size = differentiable(params), batches.size(inputs, "inputs")

    def run() -> tuple[PyTree, jax.Array]:
        # Any device may visit any example.
        arrays, labels = sharding.replicate((jax.tree.map(jnp.asarray, inputs), targets))
        outputs = model_fn(params, arrays)
        _check_outputs(outputs, size)
        checks.loss(loss(outputs, labels), "loss")
        batch = Batch(model_fn, params, arrays, outputs)
        diagonal, independent = compute(batch, labels), is_independent(batch)
        diagonal = trees.cast_like(trees.nan_unless(independent, diagonal), params)
        return sharding.follow(diagonal, params), independent

    diagonal, independent = compiling.call_closure(run)
    if not trees.is_traced(independent) and not independent:
        raise ValueError(
            "`model_fn` gives an example another result alone than in its batch, as with batch "
            "statistics or dropout. Put the model in evaluation mode, or use ggn_diag or "
            "hessian_diag, which allow that."
        )
    return diagonal


def _checked_options(model_fn: Any, loss: Any, m: Any, chunk_size: Any) -> tuple[int, int | None]:
    checks.function(model_fn, "model_fn", "model_fn(params, inputs)")
    checks.function(loss, "loss", "loss(outputs, targets), such as jd.losses.squared_error")
    return checks.count(m, "m"), checks.chunk_size(chunk_size)


def _check_outputs(outputs: PyTree, size: int | None) -> None:
    if any(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(outputs)):
        raise ValueError(
            "`model_fn` returned a scalar, which has lost the examples' axis 0. Return each "
            "example's outputs, and give squeeze its axis: squeeze() also drops a batch of one."
        )
    found = batches.size(outputs, "model_fn(params, inputs)")
    are_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(outputs))
    if not are_real or size not in (None, found):
        raise ValueError(
            f"`model_fn` returned {jax.tree.map(checks.describe, outputs)}. Return real "
            "floating-point outputs alone, with the examples of `inputs` along axis 0, which "
            "squeeze() drops from a batch of one."
        )
