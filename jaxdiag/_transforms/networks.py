"""Diagonals of a model's curvature that use its structure: examples, layers and a convex loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._arrays import checks, trees
from jaxdiag._arrays.shapes import differentiable, nonnegative_like
from jaxdiag._arrays.trees import PyTree
from jaxdiag._curvature.examples import batches
from jaxdiag._curvature.examples.batches import ModelFn, NetworkFunction
from jaxdiag._curvature.examples.by_example import ByExample, check_outputs
from jaxdiag._curvature.examples.full_hessian import ModelPart, Part
from jaxdiag._curvature.examples.gauss_newton import (
    gauss_newton_part,
    output_variances,
    squared_gradients,
)
from jaxdiag._curvature.examples.per_example import Batch
from jaxdiag._curvature.examples.sampling import Budget
from jaxdiag._curvature.losses.known import Loss, recognize
from jaxdiag._curvature.losses.output_hessian import root_of
from jaxdiag._curvature.losses.single_examples import shares_in, warn_if_coupled
from jaxdiag._estimation.fixed_budget import diag_estimate
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._sampling import probes
from jaxdiag._tracing import compiling, failures, linearizing
from jaxdiag._tracing.program import trace
from jaxdiag.operators import _derivatives as derivatives
from jaxdiag.operators._operator import Operator

Function = Callable[..., PyTree]


def ggn_diag(
    model_fn: ModelFn,
    loss: Loss,
    m: int,
    *,
    per_example: bool = False,
    chunk_size: int | None = None,
) -> Function:
    r"""Makes a function that samples the diagonal of the Gauss-Newton matrix $J^\top L L^\top J$.

    $J$ is the model's Jacobian and $LL^\top$ the loss's Hessian in the outputs. The estimate is
    the mean of $(J^\top L g)^2$ over `m` Rademacher probes $g$, each one backward pass. It is
    unbiased and never negative, and an entry's relative standard deviation is at most $\sqrt{2/m}$.

    Args:
        model_fn: `model_fn(params, inputs) -> outputs`, with the examples along axis 0.
        loss: `loss(outputs, targets) -> scalar`: one of `jd.losses`, or any convex sum over the
            examples. With over 1,024 outputs for each, it must be a sum over positions whose
            Hessians are diagonal, or a softmax's along the last axis. Any other gives NaN.
        m: The number of samples.
        per_example: Squares each example's gradient alone, which cuts the error to a third or
            less, and is exact once `m` reaches an example's outputs. The model must then be as
            for `exact_ggn_diag`. Otherwise its examples may interact.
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
    m, by_example = checks.count(m, "m"), ByExample(model_fn, loss, chunk_size)

    def estimate(key: jax.Array, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        key = checks.key(key)
        if per_example:
            budget = Budget(probes.root_key(key), m)
            return by_example(
                lambda batch, y: gauss_newton_part(batch, loss, y, budget), params, inputs, targets
            )
        outputs, forward, _ = linearizing.linearize(lambda p: model_fn(p, inputs), params, False)
        check_outputs(outputs, None)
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
        model_fn: As for `ggn_diag`, but what depends on the parameters must treat each example
            alone. Dropout with a fixed key does. Batch statistics give an error, or NaN under
            `jit`.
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
    by_example = ByExample(model_fn, loss, chunk_size)

    def exact(params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        return by_example(
            lambda batch, y: gauss_newton_part(batch, loss, y, Budget.unlimited()),
            params,
            inputs,
            targets,
        )

    return NetworkFunction(exact, model_fn, loss)


def empirical_fisher_diag(
    model_fn: ModelFn, loss: Loss, *, weighted: bool = False, chunk_size: int | None = None
) -> Function:
    r"""Makes a function for the mean of the squared per-example gradients, $(\nabla \ell_n)^2$.

    An example's loss is `loss` on that batch of one; it need not be convex. An example whose
    weights in one of `jd.losses` are all 0 does not count. Outside `jit`, a loss that couples the
    examples gets a warning, since a batch of one has none of those terms.
    The rest is as for `exact_ggn_diag`.

    Args:
        weighted: Gives $\sum_n s_n (\nabla \ell_n)^2$ instead, where $s_n$ is example $n$'s share
            of the loss's weights. **Without it, class weights and example weights cancel**, since
            a weighted mean over one example divides by that example's own weight.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> fisher = jd.empirical_fisher_diag(lambda w, x: x @ w, lambda z, _: z.mean())
        >>> fisher(jnp.ones(2), jnp.array([[1.0, 2.0], [3.0, 4.0]]), None)
        Array([ 5., 10.], dtype=float32)

    Reference:
        Dangel, Kunstner and Hennig, "BackPACK: Packing more into backprop", 2020.
    """
    by_example = ByExample(model_fn, loss, chunk_size)

    def compute(batch: Batch, targets: PyTree) -> PyTree:
        own_loss, arrays = batches.through_dicts(loss, targets)
        batches.size((batch.inputs, arrays), "targets")
        arrays, specs = jax.tree.map(jnp.asarray, arrays), batch.output_specs
        if not weighted:
            if not recognize(loss, specs, targets):
                warn_if_coupled(own_loss, batch.outputs, arrays)
            count = jnp.maximum(batches.num_counted(loss, specs, targets), 1)
            return trees.divide(
                squared_gradients(batch, own_loss, arrays, jnp.ones(batch.size)), count
            )
        known = recognize(loss, specs, targets)
        if known is not None:
            weights = batches.example_weights(known, specs, targets)
            shares = weights * trees.reciprocal(weights.sum())
        else:
            shares = shares_in(own_loss, batch.outputs, arrays)
        return squared_gradients(batch, own_loss, arrays, shares)

    def fisher(params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        return by_example(compute, params, inputs, targets)

    return NetworkFunction(fisher, model_fn, loss, counts_examples=not weighted)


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
    m, by_example = checks.count(m, "m"), ByExample(model_fn, loss, chunk_size)

    def estimate(key: jax.Array, params: PyTree, inputs: PyTree, targets: PyTree) -> PyTree:
        budget = Budget(probes.root_key(checks.key(key)), m)

        def compute(batch: Batch, targets: PyTree) -> PyTree:
            def cotangents() -> PyTree:
                return jax.grad(loss)(batch.outputs, targets)

            batch = batch.for_hessian()
            of_loss = gauss_newton_part(batch, loss, targets, budget.independent(0), convex=False)
            of_model = ModelPart(batch).diagonal(cotangents, budget.independent(1))
            whole = of_model.plus(Part(exact=of_loss))
            if whole.replicates is None:
                return whole.exact
            return trees.add(whole.exact, trees.take(whole.replicates, 0))

        return by_example(compute, params, inputs, targets)

    return NetworkFunction(estimate, model_fn, loss)


def output_variance(model_fn: ModelFn, *, chunk_size: int | None = None) -> Function:
    r"""Makes a function for the exact diagonal of $J \operatorname{diag}(\sigma^2) J^\top$.

    That is each output's variance when the weights are independent with variances $\sigma^2$ and
    the model is linearized, as in a diagonal Laplace approximation. It takes a backward pass for
    each output of an example, and stores no Jacobian.

    Args:
        model_fn: As for `exact_ggn_diag`.
        chunk_size: As for `exact_ggn_diag`.

    Returns:
        A function `(params, inputs, variances)` whose result is shaped like the outputs.
        `variances` is a pytree like `params`, or a scalar: 1 gives the diagonal of the neural
        tangent kernel.

    Examples:
        >>> import jax.numpy as jnp, jaxdiag as jd
        >>> variance = jd.output_variance(lambda w, x: x @ w)
        >>> variance(jnp.ones(2), jnp.array([[1.0, 2.0], [3.0, 4.0]]), jnp.array([1.0, 0.5]))
        Array([ 3., 17.], dtype=float32)
    """
    by_example = ByExample(model_fn, None, chunk_size, needs_loss=False)

    def variance(params: PyTree, inputs: PyTree, variances: PyTree) -> PyTree:
        def compute(batch: Batch, _: None) -> PyTree:
            found = output_variances(batch, failures.nan_if_negative(spread, "variances"))
            return failures.narrow(found, batch.output_specs)

        spread = nonnegative_like(variances, differentiable(params), "variances", "parameters")
        return by_example.run(compute, params, inputs, None)

    return variance
