"""Which keywords of `update` reach the user's functions."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd

X, Y = np.zeros(3, np.float32), np.array([1, 10, 100], np.float32)
OPTIMIZERS = {
    "adahessian": jd.optim.adahessian(0.1, key=0),
    "sophia": jd.optim.sophia(0.1, key=0),
    "esgd": jd.optim.esgd(0.1, key=0),
    "lbfgs": jd.optim.lbfgs(key=0),
}


def nll(x, value):
    return jnp.sum(value * jnp.exp(-x) + x)


def step(optimizer=None, **keywords):
    optimizer = optimizer or jd.optim.hessian_diag_estimator(key=0)
    value, grad = jax.value_and_grad(nll)(X, Y)
    return optimizer.update(grad, optimizer.init(X), X, value=value, grad=grad, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [
        {"value_fn": functools.partial(nll, value=Y)},
        {"obj_fn": lambda x, grad=Y: nll(x, grad)},
        {"value_fn": lambda x, *, all_params=Y: nll(x, all_params), "all_params": X},
        {"value_fn": lambda x, value_fn=nll: value_fn(x, Y)},
        {"curvature_fn": lambda key, x, value=Y: value},
    ],
)
def test_a_bound_argument_that_is_named_like_a_keyword_of_update_stays(keywords):
    np.testing.assert_allclose(step(**keywords)[0], Y, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.exhaustive_cases("sophia", "esgd")
def test_every_optimizer_takes_the_step_of_a_closure(name):
    def run(loss):
        return jax.jit(lambda: step(OPTIMIZERS[name], value_fn=loss))()

    chex.assert_trees_all_equal(run(functools.partial(nll, value=Y)), run(lambda x: nll(x, Y)))


def test_a_loss_is_not_given_its_own_value():
    with pytest.raises(TypeError, match=r"needs an argument `value`.*functools.partial"):
        step(value_fn=nll)


def test_a_curvature_that_needs_the_gradient_is_given_it():
    np.testing.assert_allclose(step(curvature_fn=lambda key, x, grad: grad**2)[0], (1 - Y) ** 2)
