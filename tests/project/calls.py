"""A call of every public function, of a matrix and a key."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

import jaxdiag as jd

MATRIX, KEY = jax.ShapeDtypeStruct((40, 40), np.float32), jax.random.key(0)
LOSS = jd.losses.softmax_cross_entropy
LABELS = np.arange(40, dtype=np.int32)


# These hold no matrix product of their own at the default precision, so any found is the library's.
def model_fn(a, x):
    return jnp.matmul(
        jnp.tanh(jnp.matmul(x, a, precision="highest")), a.T[:, :40], precision="highest"
    )


def dense_layer(a, x):
    return jnp.tanh(jnp.matmul(x, a, precision="highest"))


def scalar(a):
    return jnp.sum(jnp.cumsum(a) ** 4)


def penalized(a, x):
    return LOSS(model_fn(a, x)[:, :3], LABELS % 3) + jnp.sum(a**2) + scalar(a[0])


def with_edges(a, x):
    """A network, and a penalty that needs both sparse kinds of block and a sort."""
    ends = x[:2].argsort()
    differences = a[ends[0]] - a[ends[1]]
    return LOSS(model_fn(a, x)[:, :3], LABELS % 3) + jnp.sqrt(1 + jnp.sum(differences**2, 1)).sum()


def with_method(method):
    return lambda a, key: jd.diag_with_error(a, key, 36, method=method).bound(0.05)


def on_operator(make):
    return lambda a, key: jd.diag_estimate(make(a), key, 2)


def covariance(a):
    return jd.operators.inverse(a, psd=True, solver="cg")


def eliminated(a, key):
    """Derived quantities of a Hessian that is not factorized."""
    hessian = jd.operators.hessian(
        lambda p: jnp.sum(jnp.cosh(p[0] + p[1][LABELS])), (a[0, 0], a[1])
    )
    quantities = jd.operators.sandwich(lambda p: p[0] + p[1], covariance(hessian))
    return jd.diag_with_error(quantities, key, 8, method=jd.Auto())


def step(optimizer):
    return lambda a, _: optimizer.update(a, optimizer.init(a), a, value_fn=scalar)


def lbfgs_step(a, _):
    optimizer, (value, grad) = jd.optim.lbfgs(key=0), jax.value_and_grad(scalar)(a)
    return optimizer.update(grad, optimizer.init(a), a, value=value, grad=grad, value_fn=scalar)


def merged(a, key):
    return jd.merge(*(jd.diag_with_error(a, k, 2) for k in jax.random.split(key)))


CALLS = {
    "diag_estimate": lambda a, key: jax.grad(lambda a: jd.diag_estimate(a, key, 40).sum())(a),
    "diag_exact": lambda a, _: jd.diag_exact(a),
    "diag_to_tolerance": lambda a, key: jd.diag_to_tolerance(a, key, rtol=0.1, max_matvecs=99),
    "diag_sparse": lambda a, key: jd.diag_sparse(a, key),
    "trace_estimate": lambda a, key: jd.trace_estimate(a, key, 16, method=jd.Auto(), offset=1),
    "reduce": lambda a, key: jd.diag_with_error(a, key, 16, method=jd.Probing(), reduce=jnp.sum),
    "jacobi": on_operator(functools.partial(jd.operators.inverse, preconditioner="jacobi")),
    "merge": merged,
    "bounds": lambda a, _: jd.bounds.error_bound(9, 0.05, a.sum()),
    "Hutchinson": with_method(jd.Hutchinson("gaussian", normalize=True)),
    "MedianOfMeans": with_method(jd.MedianOfMeans()),
    "DiagPP": with_method(jd.DiagPP()),
    "XDiag": with_method(jd.XDiag()),
    "XNysDiag": with_method(jd.XNysDiag()),
    "Probing": with_method(jd.Probing(LABELS % 3)),
    "Auto": with_method(jd.Auto()),
    "Auto on a grid": lambda a, key: jd.diag_estimate(
        lambda v: a * v + v.T, key, 16, like=a, method=jd.Auto()
    ),
    "Probing with its own colors": with_method(jd.Probing()),
    "RowNorms": lambda a, key: jd.diag_with_error(
        covariance(a), key, 9, method=jd.RowNorms()
    ).interval(),
    "deflated": lambda a, key: jd.diag_estimate(
        jd.operators.from_factor(a), key, 9, method=jd.RowNorms(deflate=True)
    ),
    "Auto with a root": lambda a, key: jd.diag_to_tolerance(
        covariance(a), key, rtol=0.1, max_matvecs=32, method=jd.Auto(), per_entry=True
    ),
    "from_factor": lambda a, key: jd.diag_estimate(
        jd.operators.from_factor(a), key, 16, method=jd.Auto()
    ),
    "from_matrix": on_operator(lambda a: 2 * jd.operators.from_matrix(a) - a),
    "sandwich": on_operator(lambda a: jd.operators.sandwich(a, a)),
    "posterior": lambda a, key: jd.diag_estimate(
        jd.operators.posterior(a, a[:9], 0.1), key, 9, method=jd.RowNorms()
    ),
    "leverage": lambda a, key: [jd.leverage(a[:, :9], key, m, complement=True) for m in (4, 9)],
    "diagonal": on_operator(jd.operators.diagonal),
    "sparse": on_operator(lambda a: sparse.BCOO.fromdense(a, nse=99)),
    "ggn": on_operator(lambda a: jd.operators.ggn(model_fn, LOSS, a, a, LABELS)),
    "jacobian": on_operator(lambda a: jd.operators.jacobian(jnp.cumprod, a[0])),
    "cg": on_operator(covariance),
    "cholesky": on_operator(functools.partial(jd.operators.inverse, solver="cholesky")),
    "inverse_hessian_diag": lambda a, _: jd.inverse_hessian_diag(scalar, derived=jnp.sin)(a[0]),
    "Auto on an inverse Hessian": eliminated,
    "null_space": on_operator(lambda a: jd.operators.inverse(a, psd=True, null_space=a[:, :2])),
    "gmres": on_operator(jd.operators.inverse),
    "bicgstab": on_operator(functools.partial(jd.operators.inverse, solver="bicgstab")),
    "matrix_function": on_operator(lambda a: jd.operators.matrix_function(jnp.exp, a, 5)),
    "hessian_diag": lambda a, key: jd.hessian_diag(scalar, 2)(key, a),
    "hessian_diag with Auto": lambda a, key: jd.diag_with_error(
        jd.operators.hessian(penalized, a, a), key, 16, method=jd.Auto()
    ),
    "hessian_diag with no m": lambda a, _: jd.hessian_diag(with_edges)(a, a),
    "value_grad_and_hessian_diag": lambda a, key: jd.value_grad_and_hessian_diag(scalar, 2)(key, a),
    "jacobian_diag": lambda a, key: jd.jacobian_diag(jnp.sin, 2)(key, a),
    "gram_diag": lambda a, key: jd.gram_diag(jnp.cumsum, 2)(key, a),
    "ggn_diag": lambda a, key: jd.ggn_diag(model_fn, lambda z, _: scalar(z), 2)(key, a, a, None),
    "output_variance": lambda a, _: jd.output_variance(model_fn)(a, a, a),
    "exact_ggn_diag": lambda a, _: jd.exact_ggn_diag(dense_layer, LOSS)(a, a, LABELS),
    "empirical_fisher_diag": lambda a, _: jd.empirical_fisher_diag(model_fn, LOSS)(a, a, LABELS),
    "model_hessian_diag": lambda a, k: jd.model_hessian_diag(model_fn, LOSS, 16)(k, a, a, LABELS),
    "average_over_batches": lambda a, key: jd.average_over_batches(
        jd.ggn_diag(model_fn, LOSS, 2), a, [(a, LABELS)], key=key
    ),
    "hessian_diag_estimator": step(jd.optim.hessian_diag_estimator(key=0)),
    "scale_by_hessian_diag": step(jd.optim.scale_by_hessian_diag(key=0)),
    "adahessian": step(jd.optim.adahessian(0.1, key=0)),
    "sophia": step(jd.optim.sophia(0.1, key=0)),
    "scale_by_sophia": step(jd.optim.scale_by_sophia(key=0)),
    "lbfgs": lbfgs_step,
    "esgd": step(jd.optim.esgd(0.1, key=0)),
}
