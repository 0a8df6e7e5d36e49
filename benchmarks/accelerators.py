"""The TPU compiler's memory and cycles, beside matfree, optax's Sophia and the bare products.

It needs the `tpu-compiler` extra, and no device. With `--device` it uses the accelerator that JAX
finds instead, and also times the calls.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import compilers

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", action="store_true", help="run on JAX's default device")
parser.add_argument("--chunks", type=int, nargs="*", default=[], help="chunk sizes to try too")
parser.add_argument("--only", choices=["products", "billion"], help="print one table")
OPTIONS = parser.parse_args()
# The compiler's settings must be made before JAX is imported.
CHIPS = [] if OPTIONS.device else compilers.devices("tpu", "4x4")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import optax  # noqa: E402
import timing  # noqa: E402
import transformer  # noqa: E402
import workloads  # noqa: E402
from matfree import stochtrace  # noqa: E402

import jaxdiag as jd  # noqa: E402

KEY = jax.random.key(0)


def rivals(work: workloads.Workload) -> dict[str, Callable[..., Any]]:
    like = jax.eval_shape(lambda: work.like)

    def ours(data: Any, key: jax.Array, chunk_size: int | None = None) -> Any:
        return jd.diag_estimate(work.matvec(data), key, work.m, like=like, chunk_size=chunk_size)

    def matfree(data: Any, key: jax.Array) -> Any:
        sampler = stochtrace.sampler_signs(jax.tree.map(jnp.zeros_like, like), num=work.m)
        estimate = stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)
        return estimate(work.matvec(data), key)

    def bare(data: Any, key: jax.Array) -> Any:
        """The products one at a time, each of the last one's result, with no probe drawn."""
        product, start = work.matvec(data), jax.tree.map(jnp.ones_like, like)
        return jax.lax.fori_loop(0, work.m, lambda _, v: product(v), start)

    tried = {f"chunks of {c}": functools.partial(ours, chunk_size=c) for c in OPTIONS.chunks}
    return {"jaxdiag": ours, "matfree": matfree, "bare products": bare} | tried


def print_row(work: str, name: str, fn: Callable[..., Any], *args: Any) -> None:
    if OPTIONS.device:
        seconds = timing.race({name: timing.compile_for(fn, *args)}, 3)[name]
        memory, cost = timing.temporary_mib(fn, *args), timing.ms(seconds)
    else:
        found = compilers.figures(compilers.lower(fn, CHIPS[0], *args).compile())
        memory, cost = found.temporaries / 2**20, f"{found.cycles / 1e6:.2f} million"
    timing.print_row([work, name, f"{memory:.0f} MiB", cost])


def print_products() -> None:
    timing.print_header("work", "by", "temporaries", "time" if OPTIONS.device else "cycles")
    for work in (workloads.stencil(), workloads.mlp(1024, 256), workloads.dense()):
        for name, fn in rivals(work).items():
            print_row(f"{work.name}, m={work.m}", name, fn, work.data, KEY)

    params = jax.tree.map(jnp.zeros_like, transformer.shapes(24, 256, 1024))
    for name, optimizer in {
        "jaxdiag": jd.optim.sophia(1e-4, key=0),
        "optax": optax.contrib.sophia(1e-4),
    }.items():

        def step(state: Any, params: Any, tokens: jax.Array, optimizer: Any = optimizer) -> Any:
            loss = functools.partial(transformer.loss, tokens=tokens)
            return optimizer.update(jax.grad(loss)(params), state, params, obj_fn=loss)

        arguments = optimizer.init(params), params, jnp.zeros((16, 256), jnp.int32)
        print_row("Sophia's refresh, 24 checkpointed blocks of width 256", name, step, *arguments)


def print_billion() -> None:
    """20 blocks of width 2,048 on 16 sequences of 1,024 tokens, all split over 16 chips."""
    mesh = jax.sharding.Mesh(np.array(CHIPS), ("chips",))

    def split(spec: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        axes = jax.P() if axis is None else jax.P(*[None] * axis, "chips")
        return jax.ShapeDtypeStruct(spec.shape, spec.dtype, sharding=jax.NamedSharding(mesh, axes))

    def like_params(tree: Any) -> Any:
        return jax.tree.map(lambda x: split(x, x.ndim - 2 if x.ndim > 1 else None), tree)

    params = like_params(transformer.shapes(20, 2048, 32_000))
    shardings = jax.tree.map(lambda x: x.sharding, params)
    tokens = split(jax.ShapeDtypeStruct((16, 1024), jnp.int32), 0)
    place = functools.partial(jax.lax.with_sharding_constraint, shardings=tokens.sharding)
    loss = functools.partial(transformer.loss, place=place)
    model_fn = functools.partial(transformer.logits, place=place)

    def hvp(tangent: Any, params: Any, tokens: jax.Array) -> Any:
        product = jax.jvp(lambda p: jax.grad(loss)(p, tokens), (params,), (tangent,))[1]
        return jax.lax.with_sharding_constraint(product, shardings)

    def ggn(key: jax.Array, params: Any, tokens: jax.Array) -> Any:
        return jd.ggn_diag(model_fn, jd.losses.softmax_cross_entropy, 1)(
            key, params, tokens, tokens
        )

    key = split(KEY, None)
    calls = {
        "plain `jvp(grad)`": (hvp, params),
        "`hessian_diag`, m=1": (jd.hessian_diag(loss, 1), key),
        "the same with `Auto`": (jd.hessian_diag(loss, 1, method=jd.Auto()), key),
        "`hessian_diag`, m=8": (jd.hessian_diag(loss, 8), key),
        "the gradient": (lambda _, *args: jax.grad(loss)(*args), key),
        "`ggn_diag`, m=1": (ggn, key),
    }
    timing.print_header("work", "temporaries on each chip", "cycles")
    for name, (fn, first) in calls.items():
        found = compilers.figures(jax.jit(fn).lower(first, params, tokens).compile())
        memory, cycles = found.temporaries / 2**30, found.cycles / 1e6
        timing.print_row([name, f"{memory:.2f} GiB", f"{cycles:,.0f} million"])


if __name__ == "__main__":
    if OPTIONS.only != "billion":
        print_products()
    if OPTIONS.only != "products" and not OPTIONS.device:
        print_billion()
