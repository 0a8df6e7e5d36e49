"""The transforms with no `m`, beside what else gives the same diagonal."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import losses, models, tables, timing
from common.errors import flat
from jax.experimental import sparse

import jaxdiag as jd

NETWORKS = {
    "tanh MLP": lambda: models.with_random_data(models.SmoothMLP(), (128, 64)),
    "tanh CNN": lambda: models.with_random_data(models.SmoothCNN(), (32, 12, 12, 1)),
}


def loss_of(model_fn: Any) -> Any:
    return lambda params, x, y: jd.losses.softmax_cross_entropy(model_fn(params, x), y)


def misfit(diagonal: Any, reference: Any) -> str:
    """The largest error, relative to the largest entry."""
    return f"{np.abs(flat(diagonal) - flat(reference)).max() / np.abs(flat(reference)).max():.0e}"


def print_race(work: str, peer: str, ours: Any, theirs: Any, error: str, rounds: int = 5) -> None:
    times = timing.race({"ours": ours, "theirs": theirs}, rounds)
    ratio = f"{times['ours'] / times['theirs']:.2g}"
    tables.print_row(work, peer, tables.ms(times["ours"]), tables.ms(times["theirs"]), ratio, error)


def print_header() -> None:
    tables.print_header("work", "beside", "jaxdiag", "that", "ratio", "error")


def network() -> None:
    """A tanh MLP 64-128-128-10 on 128 examples, beside sampling and beside `diag_exact`."""
    model_fn, *args = NETWORKS["tanh MLP"]()
    loss, key = loss_of(model_fn), jax.random.key(0)
    exact = timing.compile_for(jd.hessian_diag(loss), *args)
    sampled = timing.compile_for(jd.hessian_diag(loss, 248, method=jd.Auto()), key, *args)
    by_products, seconds = timing.timed_after_compiling(
        lambda *args: jd.diag_exact(jd.operators.hessian(loss, *args)), *args
    )
    error, ours = misfit(exact(), by_products), timing.race({"ours": exact}, 5)["ours"]
    print_header()
    print_race("tanh MLP", "`Auto` at `m=248`", exact, sampled, error)
    cells = tables.ms(ours), tables.ms(seconds), f"{ours / seconds:.2g}", error
    tables.print_row("tanh MLP", "`diag_exact`", *cells)


def backpack() -> None:
    """That MLP and a small CNN beside BackPACK's `DiagHessian`. It needs that extra."""
    from common import torch_peer

    print_header()
    for name, make in NETWORKS.items():
        problem = make()
        ours = timing.compile_for(jd.hessian_diag(loss_of(problem.model_fn)), *problem[1:])
        theirs = functools.partial(torch_peer.peer(torch_peer.LAYERS[name](), problem), "Hessian")
        error = misfit(torch_peer.in_torch_layout(ours()), [x.numpy() for x in theirs()])
        print_race(name, "BackPACK", ours, theirs, error)


def sparse_design(
    *,
    counts: Sequence[int] = (100_000, 1_000_000, 10_000_000),
    columns: int = 100_000,
    entries_in_a_row: int = 10,
) -> None:
    """A logistic regression with a `BCOO` design whose indices are unique, beside its gradient."""

    def loss(w: jax.Array, design: sparse.BCOO, y: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(design @ w, y).sum()

    tables.print_header("rows", "time", "in gradients", "temporaries", "worst entry's error")
    rng = np.random.default_rng(0)
    w = jnp.asarray(0.3 * rng.normal(size=columns), jnp.float32)
    for count in counts:
        # Each of a row's entries lies in a band of its own, so no two are in the same column.
        band = columns // entries_in_a_row
        places = rng.integers(band, size=(count, entries_in_a_row)) + band * np.arange(
            entries_in_a_row
        )
        rows, values = np.repeat(np.arange(count), entries_in_a_row), rng.normal(size=places.size)
        stored = jnp.asarray(values, jnp.float32), jnp.asarray(np.c_[rows, places.ravel()])
        design = sparse.BCOO(stored, shape=(count, columns), unique_indices=True)
        args = w, design, jnp.asarray(rng.integers(2, size=count), jnp.float32)

        ours, gradient = (timing.compile_for(f(loss), *args) for f in (jd.hessian_diag, jax.grad))
        times = timing.race({"ours": ours, "gradient": gradient}, 3)
        p = 1 / (1 + np.exp(-np.bincount(rows, values * np.asarray(w, float)[places.ravel()])))
        truth = np.bincount(places.ravel(), values**2 * (p * (1 - p))[rows], columns)
        error = np.abs(ours()[truth > 0] / truth[truth > 0] - 1).max()
        held = timing.temporary_mib(jd.hessian_diag(loss), *args)
        ratio = times["ours"] / times["gradient"]
        cells = tables.ms(times["ours"]), f"{ratio:.1f}", f"{held:.0f} MiB", f"{error:.0e}"
        tables.print_row(f"{count:,}", *cells)


def jacobians() -> None:
    """The Jacobians' diagonals of a tanh MLP 16-128-128-16 on 4,096 rows."""
    model_fn, params, x, _ = models.with_random_data(models.SmoothMLP(16), (4096, 16))

    def by_rows(params: Any, x: jax.Array) -> jax.Array:
        return jax.vmap(lambda row: jnp.diag(jax.jacfwd(model_fn, 1)(params, row)))(x)

    ours = timing.compile_for(jd.jacobian_diag(model_fn, argnums=1), params, x)
    theirs = timing.compile_for(by_rows, params, x)
    print_header()
    print_race("a batch's Jacobians", "`vmap` of `jacfwd`", ours, theirs, misfit(ours(), theirs()))


def first_call(*, rounds: int = 3) -> None:
    """The processor time to trace and compile, for losses of about 50 parameters."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> jax.Array:
        return jnp.asarray(rng.normal(size=shape), jnp.float32)

    def regression(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(x @ w, y > 0).sum() + w @ w

    def rosenbrock(w: jax.Array) -> jax.Array:
        return jnp.sum(100 * (w[1:] - w[:-1] ** 2) ** 2 + (1 - w[:-1]) ** 2)

    def small_network(w: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        hidden = jnp.tanh(x @ w[:40].reshape(8, 5) + w[40:45])
        return jnp.mean((hidden @ w[45:] - y) ** 2)

    problems = {
        "logistic regression": losses.Problem(
            regression, normal(50), (normal(500, 50), normal(500))
        ),
        "Rosenbrock's function": losses.Problem(rosenbrock, normal(50), ()),
        "tanh network": losses.Problem(small_network, normal(50), (normal(500, 8), normal(500))),
    }
    tables.print_header("loss", "jaxdiag", "`jit(jax.hessian)`", "ratio")
    for name, (loss, params, data) in problems.items():
        rivals = jd.hessian_diag(loss), jax.hessian(loss)
        ours, dense = timing.best_compile_seconds(rivals, (params, *data), rounds)
        tables.print_row(name, tables.ms(ours), tables.ms(dense), f"{ours / dense:.1f}")


TABLES = {
    "network": network,
    "backpack": backpack,
    "sparse-design": sparse_design,
    "jacobians": jacobians,
    "first-call": first_call,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
