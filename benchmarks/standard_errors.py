"""Standard errors of large models: accuracy against a dense inverse, and time beside GPBoost."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from common import errors, mixed_models, tables, timing
from common.mixed_models import VARIANCES, Model
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

M = 64
MODELS: dict[str, Callable[[], Model]] = {
    "insteval-gaussian": functools.partial(mixed_models.insteval, False),
    "insteval-logistic": functools.partial(mixed_models.insteval, True),
    "crossed-counts": mixed_models.crossed_counts,
    "ratings": mixed_models.ratings,
    "item-response": mixed_models.item_response,
    "map": mixed_models.counts_on_a_map,
}


def flat(tree: Any) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0], float)


def covariance(model: Model, params: Any, data: Any) -> jd.operators.Operator:
    return jd.operators.inverse(jd.operators.hessian(model.loss, params, data), psd=True)


def runs_of(operator: jd.operators.Operator, truth: np.ndarray, keys: int) -> list[np.ndarray]:
    """By key and entry: the relative error, whether its interval holds, and its half-width."""
    rows = []
    for seed in range(keys):
        estimate = jd.diag_with_error(operator, jax.random.key(seed), M, method=jd.Auto())
        low, high = map(flat, estimate.interval(0.05))
        holds = (low <= truth) & (truth <= high)
        rows.append((flat(estimate.diag) / truth - 1, holds, (high - low) / (2 * truth)))
    return [np.array(column) for column in zip(*rows, strict=True)]


def accuracy(rows: Sequence[str], *, keys: int = 20) -> None:
    """Each entry's relative error at 64 solves, and its 95% interval."""
    columns = (
        "typical error",
        "worst entry",
        "worst in any run",
        "worst fixed effect",
        "intervals hold",
    )
    tables.print_header("model", "n", *columns, "missed by half of the keys", "half-width / error")
    for name in tables.chosen(MODELS, rows):
        model = MODELS[name]()
        truth = np.diag(np.linalg.inv(mixed_models.dense_hessian(model)))
        error, holds, width = runs_of(covariance(model, *model[1:]), truth, keys)
        is_fixed = flat({k: np.full(v.shape, k == "fixed") for k, v in model.params.items()}) > 0
        tables.print_row(
            name,
            len(truth),
            f"{errors.rms(error):.2g}",
            f"{np.sqrt(np.mean(error**2, 0)).max():.2g}",
            f"{abs(error).max():.2g}",
            f"{abs(error[:, is_fixed]).max():.1g}" if is_fixed.any() else "none",
            f"{holds.mean():.1%}",
            np.sum(holds.mean(0) <= 0.5),
            f"{np.median(width) / errors.rms(error):.1f}",
        )


def derived(*, keys: int = 3) -> None:
    """The fitted values of Gaussian InstEval, and a tolerance for each of its parameters."""
    model = mixed_models.insteval(False)
    dense = np.linalg.inv(mixed_models.dense_hessian(model))
    X, first, second, _ = map(np.asarray, model.data)
    design = scipy.sparse.hstack([indicators(first), X, indicators(second)], format="csr")
    blocks = (design[start : start + 4096] for start in range(0, len(X), 4096))
    truth = np.concatenate([block.multiply(block @ dense).sum(1) for block in blocks])

    operator = covariance(model, *model[1:])
    tables.print_header("fitted values", "typical error", "worst", "intervals hold")
    for count in (20, len(X)):
        rows = jax.tree.map(lambda x, count=count: x[:count], model.data)
        fitted = jd.operators.sandwich(
            functools.partial(mixed_models.predictor, data=rows), operator
        )
        error, holds, _ = runs_of(fitted, truth[:count], keys)
        cells = f"{errors.rms(error):.2g}", f"{abs(error).max():.2g}", f"{holds.mean():.1%}"
        tables.print_row(count, *cells)

    tables.print_header("key", "converged to 5% in each entry", "solves", "worst error")
    options = {"rtol": 0.05, "per_entry": True, "max_matvecs": 256, "method": jd.Auto()}
    for seed in range(keys):
        estimate = jd.diag_to_tolerance(operator, jax.random.key(seed), **options)
        worst = abs(flat(estimate.diag) / np.diag(dense) - 1).max()
        tables.print_row(seed, estimate.converged, estimate.num_matvecs, f"{worst:.2g}")


def indicators(levels: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.eye_array(levels.max() + 1, format="csr")[levels]


def some_variances(model: Model, numbers: np.ndarray, *, holds_fixed: bool) -> np.ndarray:
    """Those of the random effects with these numbers, by SciPy in float64."""
    X, first, second, _ = map(np.asarray, model.data)
    p = np.asarray(jax.nn.sigmoid(mixed_models.predictor(model.params, model.data)), float)
    blocks = [indicators(first), indicators(second)]
    priors = [np.full(x.shape[1], 1 / v) for x, v in zip(blocks, VARIANCES, strict=True)]
    if not holds_fixed:
        blocks.append(X.astype(float))
        priors.append(np.zeros(X.shape[1]))
    design = scipy.sparse.hstack(blocks, format="csr")
    H = design.T @ design.multiply((p * (1 - p))[:, None])
    H = (H + scipy.sparse.diags_array(np.concatenate(priors))).tocsr()
    jacobi = scipy.sparse.diags_array(1 / H.diagonal())
    units = (np.arange(H.shape[0]) == number for number in numbers)
    solutions = (scipy.sparse.linalg.cg(H, 1.0 * e, M=jacobi, rtol=1e-6)[0] for e in units)
    return np.array([x[number] for x, number in zip(solutions, numbers, strict=True)])


def by_gpboost(model: Model) -> tuple[np.ndarray, float]:
    """The random effects' variances given the fixed effects, and the seconds for them."""
    import gpboost

    X, first, second, y = map(np.asarray, model.data)
    peer = gpboost.GPModel(
        group_data=np.c_[first, second],
        likelihood="bernoulli_logit",
        matrix_inversion_method="iterative",
    )
    offset = np.asarray(X @ model.params["fixed"], float)
    peer.fit(y, offset=offset, params={"init_cov_pars": np.array(VARIANCES), "maxit": 0})
    start = time.perf_counter()
    table = np.asarray(peer.predict_training_data_random_effects(predict_var=True))
    seconds = time.perf_counter() - start
    rows = [np.unique(levels, return_index=True)[1] for levels in (first, second)]
    return np.r_[table[rows[0], 2], table[rows[1], 3]], seconds


def beside_gpboost(rows: Sequence[str]) -> None:
    """The time of logistic models' variances, and the error in 50 of the random effects."""
    models = {
        "insteval": MODELS["insteval-logistic"],
        "large": lambda: mixed_models.at_mode(mixed_models.crossed_choices(500_000, 50_000), 30),
    }
    tables.print_header("model", "first call", "second call", "error", "GPBoost", "its error")
    for name in tables.chosen(models, rows):
        model = models[name]()
        run = jax.jit(jd.inverse_hessian_diag(model.loss, M))
        jax.clear_caches()
        _, first = timing.timed(run, jax.random.key(0), *model[1:])
        found, second = timing.timed(run, jax.random.key(0), *model[1:])
        ours = flat((found["first"], found["second"]))
        theirs, seconds = by_gpboost(model)
        numbers = np.random.default_rng(0).choice(len(ours), 50, replace=False)
        our_error = ours[numbers] / some_variances(model, numbers, holds_fixed=False) - 1
        their_error = theirs[numbers] / some_variances(model, numbers, holds_fixed=True) - 1
        cells = f"{errors.rms(our_error):.2g}", tables.ms(seconds), f"{errors.rms(their_error):.2g}"
        tables.print_row(name, tables.ms(first), tables.ms(second), *cells)


def small() -> None:
    """The processor time of the first call, for a logistic regression with 50 parameters."""
    rng = np.random.default_rng(0)
    arguments = jnp.zeros(50), jnp.asarray(rng.normal(size=(1000, 50))), jnp.ones(1000)

    def loss(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        return mixed_models.logistic(X @ w, y).sum()

    def dense(*args: jax.Array) -> jax.Array:
        return jnp.diag(jnp.linalg.inv(jax.hessian(loss)(*args)))

    seconds = timing.best_compile_seconds([jd.inverse_hessian_diag(loss), dense], arguments, 3)
    tables.print_header("inverse_hessian_diag", "inv(jax.hessian(loss))")
    tables.print_row(*map(tables.ms, seconds))


def scaling(*, effects: Sequence[int] = (10_000, 100_000, 1_000_000)) -> None:
    """Time and temporary memory for a logistic model with ten rows for each effect."""
    tables.print_header("effects", "second call", "temporaries, in n·m numbers")
    for size in effects:
        model = mixed_models.crossed_choices(10 * size, size)
        arguments = jax.random.key(0), *model[1:]
        compiled = jax.jit(jd.inverse_hessian_diag(model.loss, M)).lower(*arguments).compile()
        found, seconds = timing.timed(compiled, *arguments)
        assert np.isfinite(flat(found)).all()
        numbers = compiled.memory_analysis().temp_size_in_bytes / 4
        tables.print_row(f"{size:,}", tables.ms(seconds), f"{numbers / (size * M):.1f}")


TABLES = {
    "accuracy": accuracy,
    "derived": derived,
    "gpboost": beside_gpboost,
    "small": small,
    "scaling": scaling,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
