"""The diagonals of a model and a loss, on Flax networks: error, time and compile time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import errors, models, peers, tables, timing
from common.examples import digits, networks

import jaxdiag as jd

BATCH = 64
MOST_FOR_EXACT = 30_000
LOSS = jd.losses.softmax_cross_entropy

# Models that are trained on the digits

TRAINED = networks.MODELS | {"wide MLP": networks.MLP(512), "six blocks": networks.Transformer(6)}


def trained_with_batch(model: Any) -> tuple[Any, jax.Array, jax.Array]:
    x, y = digits.load()
    return networks.train(model, x, y), x[:BATCH], y[:BATCH]


def loss_of(model_fn: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda params, x, y: LOSS(model_fn(params, x), y)


class Sampled(NamedTuple):
    """A random estimator, compiled, with its root-mean-square relative error."""

    run: Callable[[], Any]
    error: float
    compile_seconds: float


def sampled(fn: Callable[..., Any], data: tuple, truth: Any, runs: int) -> Sampled:
    keys = errors.keys(runs)
    compiled, seconds = timing.timed(lambda: jax.jit(fn).lower(keys[0], *data).compile())
    error = errors.rms([errors.relative_error(compiled(key, *data), truth) for key in keys])
    return Sampled(lambda: compiled(keys[0], *data), error, seconds)


def squared_gradients(model: Any, params: Any, x: jax.Array, y: jax.Array) -> Any:
    """The exact Gauss-Newton diagonal, from every example's gradient for every class."""

    def one_example(image: jax.Array) -> Any:
        logits, vjp = jax.vjp(lambda p: model.apply(p, image[None])[0], params)
        p = jax.nn.softmax(logits)
        return jax.vmap(vjp)(jnp.sqrt(p)[:, None] * (jnp.eye(len(p)) - p[None]))[0]

    return jax.tree.map(lambda g: jnp.sum(g**2, (0, 1)) / len(x), jax.vmap(one_example)(x))


def gauss_newton_cells(model: Any, runs: int) -> list[str]:
    data = trained_with_batch(model)
    rivals = {
        "ours": jd.exact_ggn_diag(model.apply, LOSS),
        "squaring": functools.partial(squared_gradients, model),
    }
    compiled = {name: timing.compile_for(fn, *data) for name, fn in rivals.items()}
    ours, theirs = timing.race(compiled, 10).values()
    truth = compiled["squaring"]()
    assert errors.relative_error(compiled["ours"](), truth) < 1e-4
    error = sampled(jd.ggn_diag(model.apply, LOSS, 64), data, truth, runs).error
    memory = [f"{timing.temporary_mib(fn, *data):.0f} MiB" for fn in rivals.values()]
    return [f"{error:.3f}", tables.ms(ours), tables.ms(theirs), f"{theirs / ours:.1f}×", *memory]


def gauss_newton(rows: Sequence[str], *, runs: int = 48) -> None:
    """The Gauss-Newton diagonal of trained models, beside squaring every example's gradients."""
    times = "`exact_ggn_diag`", "squaring", "faster by"
    tables.print_header("model", "`ggn_diag`'s error", *times, "our temporaries", "squaring's")
    for name in tables.chosen(TRAINED, rows):
        tables.print_row(name, *gauss_newton_cells(TRAINED[name], runs))


def true_hessian_diagonal(model: Any, data: tuple) -> Any:
    if optax.tree.size(data[0]) <= MOST_FOR_EXACT:
        return jd.diag_exact(jd.operators.hessian(networks.loss_of(model), *data))
    # The reference's own noise counts against both rivals.
    return jd.model_hessian_diag(model.apply, LOSS, 2048)(jax.random.key(1), *data)


def hessian_cells(model: Any, data: tuple, truth: Any, m: int, runs: int) -> list[str]:
    matfree = functools.partial(peers.matfree_on_hessian, loss_of(model.apply), m)
    ours = sampled(jd.model_hessian_diag(model.apply, LOSS, m), data, truth, runs)
    theirs = sampled(matfree, data, truth, runs)
    our_time, their_time = timing.race({"ours": ours.run, "theirs": theirs.run}, 5).values()
    gain = "exact"
    if ours.error >= 1e-5:
        gain = f"{theirs.error / ours.error * (their_time / our_time) ** 0.5:.0f}×"
    return [
        f"{ours.error:.2g} in {tables.ms(our_time)}",
        f"{theirs.error:.2g} in {tables.ms(their_time)}",
        gain,
        f"{ours.compile_seconds:.0f} s",
        f"{theirs.compile_seconds:.0f} s",
    ]


def hessian(rows: Sequence[str], *, budgets: Sequence[int] = (64,), runs: int = 12) -> None:
    """`model_hessian_diag` of trained models, beside matfree's Hutchinson."""
    rivals = "`model_hessian_diag`", "matfree", "at equal time"
    tables.print_header("model", "m", *rivals, "our compilation", "matfree's")
    for name in tables.chosen(TRAINED, rows):
        data = trained_with_batch(TRAINED[name])
        truth = true_hessian_diagonal(TRAINED[name], data)
        for m in budgets:
            tables.print_row(name, m, *hessian_cells(TRAINED[name], data, truth, m, runs))


# Models of real shapes, each with the shape of its batch and its number of classes

REAL_SHAPES = {
    "small CNN": (networks.CNN(), (BATCH, 64), 10),
    "3C3D": (models.ThreeConvThreeDense(), (32, 32, 32, 3), 10),
    "4 blocks": (models.Transformer(), (16, 32), 4),
    "4 blocks in a `scan`": (models.Transformer(4, is_scanned=True), (16, 32), 4),
    "12 blocks in a `scan`": (models.Transformer(12, is_scanned=True), (16, 32), 4),
}


def real_shape_cells(network: models.Network, with_hessian: bool) -> list[str]:
    model_fn, *data = network
    rivals = {
        "gradient": jax.grad(loss_of(model_fn)),
        "Fisher": jd.empirical_fisher_diag(model_fn, LOSS),
        "exact": jd.exact_ggn_diag(model_fn, LOSS),
    }
    compiled = {name: timing.compile_for(fn, *data) for name, fn in rivals.items()}
    gradient, *others = timing.race(compiled, 5).values()
    running = [tables.ms(gradient), *(f"{seconds / gradient:.1f}" for seconds in others)]

    to_compile = [rivals["gradient"], rivals["Fisher"]]
    if with_hessian:
        estimate = jd.model_hessian_diag(model_fn, LOSS, 16)
        to_compile.append(functools.partial(estimate, jax.random.key(0)))
    gradient, *others = timing.best_compile_seconds(to_compile, data, 1)
    compiling = [f"{gradient:.1f} s", *(f"{seconds / gradient:.1f}" for seconds in others)]
    return running + compiling


def real_shapes(rows: Sequence[str]) -> None:
    """Times, and processor times to trace and compile, in units of the gradient's."""
    running = "a gradient", "Fisher", "exact Gauss-Newton"
    compiling = "compiling a gradient", "the Fisher", "`model_hessian_diag`"
    tables.print_header("model", *running, *compiling)
    for name in tables.chosen(REAL_SHAPES, rows):
        network = models.with_random_data(*REAL_SHAPES[name])
        tables.print_row(name, *real_shape_cells(network, with_hessian="blocks" in name))


BESIDE_BACKPACK = {"MLP": (models.MLP(), (128, 784)), "3C3D": REAL_SHAPES["3C3D"]}


def print_beside_backpack(name: str, runs: int) -> None:
    from common import torch_peer

    network = models.with_random_data(*BESIDE_BACKPACK[name])
    model_fn, *data = network
    theirs = torch_peer.peer(torch_peer.LAYERS[name](), network)
    sample = jax.jit(jd.ggn_diag(model_fn, LOSS, 1, per_example=True))
    ours = {
        "Fisher": timing.compile_for(jd.empirical_fisher_diag(model_fn, LOSS), *data),
        "exact Gauss-Newton": timing.compile_for(jd.exact_ggn_diag(model_fn, LOSS), *data),
        "one sample": timing.compile_for(sample, jax.random.key(0), *data),
    }

    def our_vector(diagonal: Any) -> np.ndarray:
        return errors.flat(torch_peer.in_torch_layout(diagonal))

    def their_vector(work: str) -> np.ndarray:
        return np.concatenate([np.ravel(tensor) for tensor in theirs(work)])

    fisher, truth = our_vector(ours["Fisher"]()), our_vector(ours["exact Gauss-Newton"]())
    assert errors.relative_error(len(network.x) * their_vector("Fisher"), fisher) < 1e-2
    assert errors.relative_error(their_vector("exact Gauss-Newton"), truth) < 1e-2
    ratios = {}
    for work, run in ours.items():
        times = timing.race({"ours": run, "theirs": functools.partial(theirs, work)}, 5)
        ratios[work] = times["ours"] / times["theirs"]
        tables.print_row(name, work, *map(tables.ms, times.values()), f"{ratios[work]:.2f}")

    our_errors, their_errors = [], []
    for seed in range(runs):
        our_sample = our_vector(sample(jax.random.key(seed), *data))
        our_errors.append(errors.relative_error(our_sample, truth))
        their_errors.append(errors.relative_error(their_vector("one sample"), truth))
    our_error, their_error = errors.rms(our_errors), errors.rms(their_errors)
    at_equal_time = our_error / their_error * ratios["one sample"] ** 0.5
    cells = f"{our_error:.2f}", f"{their_error:.2f}", f"{at_equal_time:.2f} at equal time"
    tables.print_row(name, "one sample's error", *cells)


def backpack(rows: Sequence[str], *, runs: int = 8) -> None:
    """The MLP and 3C3D beside BackPACK, on the same weights and data. It needs that extra."""
    import torch

    torch.manual_seed(0)
    tables.print_header("model", "work", "jaxdiag", "BackPACK", "ratio")
    for name in tables.chosen(BESIDE_BACKPACK, rows):
        print_beside_backpack(name, runs)


# A pretrained model

NUM_ENTRIES = 60


def entries_by_products(operator_of: Any, args: Any, places: list[tuple[str, int]]) -> np.ndarray:
    """Single entries of the diagonal, each from one exact product."""
    product = jax.jit(lambda vector, *args: operator_of(*args)(vector))
    zeros, entries = jax.tree.map(jnp.zeros_like, args[0]), []
    for name, number in places:
        unit = zeros[name].ravel().at[number].set(1).reshape(zeros[name].shape)
        entries.append(float(product(zeros | {name: unit}, *args)[name].ravel()[number]))
    return np.array(entries)


def pretrained(*, runs: int = 3) -> None:
    """DistilGPT-2 on two texts of 16 tokens. It needs the `gpt2` extra."""
    import gpt2_curvature as gpt2

    params, tokenizer = gpt2.load()
    tokens = np.array([list(tokenizer.encode(text).ids)[:17] for text in gpt2.TEXTS[:2]])
    args, loss = (params, tokens[:, :-1], tokens[:, 1:]), loss_of(gpt2.logits)
    layers = [name for name in params if name.startswith("h.") and params[name].ndim == 2]
    rng = np.random.default_rng(0)
    places = [(str(x), int(rng.integers(params[x].size))) for x in rng.choice(layers, NUM_ENTRIES)]
    hessian = entries_by_products(functools.partial(jd.operators.hessian, loss), args, places)
    ggn = entries_by_products(functools.partial(jd.operators.ggn, gpt2.logits, LOSS), args, places)

    columns = "the median entry's error", "a layer's trace: median error", "the worst layer's"
    tables.print_header("call", "m", *columns)
    for name, transform, truth, budgets in (
        (
            "`hessian_diag` with `Auto`",
            lambda m: jd.hessian_diag(loss, m, method=jd.Auto()),
            hessian,
            (16,),
        ),
        ("`ggn_diag`", lambda m: jd.ggn_diag(gpt2.logits, LOSS, m), ggn, (16, 64)),
    ):
        for m in budgets:
            estimate, entries, traces = jax.jit(transform(m)), [], []
            for key in errors.keys(runs):
                diagonal = estimate(key, *args)
                entries.append([float(diagonal[x].ravel()[number]) for x, number in places])
                traces.append([float(diagonal[x].sum()) for x in layers])
            # The estimates are unbiased, so a trace's spread over the keys is its error.
            spread = np.std(traces, 0, ddof=1) / np.abs(np.mean(traces, 0))
            cells = (
                np.median(np.abs(np.array(entries) / truth - 1)),
                np.median(spread),
                spread.max(),
            )
            tables.print_row(name, m, *(f"{cell:.2g}" for cell in cells))


TABLES = {
    "gauss-newton": gauss_newton,
    "hessian": hessian,
    "real-shapes": real_shapes,
    "backpack": backpack,
    "pretrained": pretrained,
}

if __name__ == "__main__":
    tables.main(__doc__, TABLES)
