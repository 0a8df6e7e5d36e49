"""Bad input to the estimators raises, naming the argument, the cause and the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import KEY

import jaxdiag as jd

EYE = np.eye(3, dtype=np.float32)


def estimate(matvec_fn=EYE, key=KEY, m=4, **options):
    return jd.diag_estimate(matvec_fn, key, m, **options)


CASES = [
    ({"matvec_fn": lambda v: v}, TypeError, "bare function.*Pass `like`"),
    ({"matvec_fn": [[1.0]]}, TypeError, "`matvec_fn` is a list.*Pass a linear function"),
    ({"m": 0}, ValueError, "`m` is 0.*at least 1"),
    ({"m": -2}, ValueError, "`m` is -2.*at least 1"),
    ({"m": 2.5}, TypeError, "`m` must be a whole number.*Pass an int"),
    ({"m": True}, TypeError, "`m` must be a whole number"),
    ({"key": 4, "m": KEY}, TypeError, "`key` and `m` are swapped"),
    ({"key": 4, "m": jax.random.PRNGKey(0)}, TypeError, "`key` and `m` are swapped"),
    ({"key": 0}, TypeError, "`key` must be a random key.*jax.random.key"),
    ({"key": jax.random.split(KEY)}, ValueError, "`key` must be one key.*vmap"),
    ({"matvec_fn": np.ones((2, 3))}, ValueError, r"`matvec_fn` has shape \(2, 3\).*square"),
    ({"matvec_fn": np.ones(3)}, ValueError, "not a square matrix"),
    ({"matvec_fn": scipy.sparse.eye(2, 3)}, ValueError, "not a square matrix"),
    ({"matvec_fn": jnp.sum, "like": 3}, ValueError, r"shape \(\) where \(3,\).*broadcast"),
    ({"matvec_fn": lambda v: v[:, None], "like": 3}, ValueError, r"shape \(3, 1\) where"),
    ({"matvec_fn": lambda v: (v,), "like": 3}, ValueError, "`matvec_fn` is not square.*structure"),
    ({"matvec_fn": lambda v: {"w": v["w"][:1]}, "like": {"w": EYE}}, ValueError, r"at \['w'\]"),
    ({"matvec_fn": np.cumsum, "like": {"w": (3, 4)}}, TypeError, r"`like\['w'\]\[0\]` is 3"),
    ({"matvec_fn": lambda v: np.dot(EYE, v), "like": 3}, TypeError, "NumPy.*pure_callback"),
    ({"matvec_fn": lambda v: v, "like": -1}, ValueError, "`like` is -1"),
    ({"like": 4}, ValueError, "`like` does not fit.*Leave `like` out"),
    ({"chunk_size": 0}, ValueError, "`chunk_size` is 0"),
    ({"method": jd.Hutchinson}, TypeError, r"`method` is the class.*jd.Hutchinson\(\)"),
    ({"method": jd.Hutchinson(lambda *_: jnp.ones(1))}, ValueError, "`probes` returned.*shape"),
    ({"mesh": "probes"}, TypeError, "`mesh` must be a jax.sharding.Mesh"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), CASES)
def test_raises_at_trace_time(arguments, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: estimate(**arguments))


def test_traced_budget():
    with pytest.raises(TypeError, match=r"`m` is traced.*static_argnames"):
        jax.jit(lambda m: estimate(m=m))(4)


def test_unknown_probe_name():
    with pytest.raises(ValueError, match=r"`probes` is 'normal'.*'gaussian'"):
        jd.Hutchinson("normal")


def test_stack_of_operators_without_vmap():
    stack = jax.vmap(lambda w: jd.operators.from_function(lambda v: w * v, 3))(EYE)
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        estimate(stack)


def test_operator_refuses_a_vector_that_does_not_fit():
    operator = jd.operators.from_function(lambda v: v, 3)
    with pytest.raises(ValueError, match="`vector` does not fit"):
        operator(jnp.ones(1))
    with pytest.raises(TypeError, match="`vector` is complex"):
        operator(jnp.ones(3, jnp.complex64))


def test_nan_from_the_operator_is_not_hidden():
    assert np.isnan(estimate(np.diag([np.nan, 1, 1]))[0])


def test_what_a_newcomer_gets_wrong():
    with pytest.raises(TypeError, match=r"`loss` cannot take two arguments.*outputs, targets"):
        jd.model_hessian_diag(jnp.multiply, lambda params: params.sum(), 4)
    with pytest.raises(TypeError, match="takes no key"):
        jd.exact_ggn_diag(jnp.multiply, jd.losses.squared_error)(jax.random.key(0), EYE, EYE, EYE)
    with pytest.raises(TypeError, match=r"`f` .* not np\.exp"):
        jd.operators.matrix_function(np.exp, EYE, 2)
    with pytest.raises(ValueError, match=r"`observe` .*x\[indices\]"):
        jd.operators.posterior(EYE, np.array([0, 2]), 1.0)
