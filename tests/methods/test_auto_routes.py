"""Which route `Auto` chooses, from what the operator knows."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import counting, random_matrix

import jaxdiag as jd
from jaxdiag._methods.auto import choose_route
from jaxdiag._methods.exact import Exact
from jaxdiag._methods.factored import SquaresOrSketch
from jaxdiag._methods.loss_terms import ByTerms
from jaxdiag._methods.protocol import Request
from jaxdiag._methods.sampling.hutchinson import Hutchinson
from jaxdiag._methods.sampling.mean_square import MeanSquare
from jaxdiag._methods.sketching.adaptive import AdaptiveSketch

N = 200
DENSE = random_matrix(N)
CHAIN = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))


def to_tolerance(budget, per_entry=False):
    return Request(budget, with_error=True, has_tolerance=True, per_entry=per_entry)


def matrix():
    return jd.operators.from_matrix(DENSE)


def square():
    return jd.operators.from_factor(DENSE)


def slim_square():
    return jd.operators.from_factor(DENSE[:, :10])


@pytest.mark.parametrize(
    ("make", "request_", "expected"),
    [
        (matrix, Request(7), Hutchinson),
        (matrix, Request(8), AdaptiveSketch),
        (matrix, Request(N), Exact),
        (matrix, to_tolerance(N + 31), Exact),
        (matrix, to_tolerance(N + 32), AdaptiveSketch),
        (square, Request(7), MeanSquare),
        (square, Request(8), SquaresOrSketch),
        (square, to_tolerance(100), AdaptiveSketch),
        (square, to_tolerance(100, per_entry=True), SquaresOrSketch),
        (slim_square, Request(10), Exact),
    ],
)
def test_the_route_follows_the_budget(make, request_, expected):
    assert type(choose_route(make(), request_).algorithm) is expected


@pytest.mark.parametrize(
    ("make", "psd", "words"),
    [
        (square, None, "has a factor"),
        (square, False, "no structure"),
        (lambda: jd.operators.from_matrix(CHAIN), None, "sparsity pattern"),
        (lambda: jd.operators.matrix_function(jnp.exp, CHAIN, 4, psd=True), None, "square root"),
    ],
)
def test_the_route_says_why(make, psd, words):
    assert words in choose_route(make(), Request(16), psd).reason


def test_a_loss_tells_the_route_of_its_remainder():
    def loss(w):
        return jnp.sum(w**4) + jnp.linalg.slogdet(w.reshape(5, 5))[1]

    route = choose_route(jd.operators.hessian(loss, jnp.eye(5).ravel()), Request(4))
    assert isinstance(route.algorithm, ByTerms)
    assert route.algorithm.remainder_algorithm == route.remainder.algorithm == Hutchinson()


def test_choosing_takes_no_product():
    product, calls = counting(np.eye(N, dtype=np.float32))
    choose_route(jd.operators.from_function(product, N), Request(16))
    assert not calls
