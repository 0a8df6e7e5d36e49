"""The TPU compiler's memory and cycles, beside matfree, optax's Sophia and the bare products.

It needs the `tpu-compiler` extra and matfree, and no device.
"""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from common import compilers

# The compiler's settings must be made before JAX is imported. They would hide a real device.
if sys.argv[1:2] != ["device"]:
    compilers.configure("tpu")

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import language_model, peers, tables, timing, workloads

import jaxdiag as jd

# A row's work, who does it, the function and its arguments.
Call = tuple[str, str, Callable[..., Any], tuple]


def estimates(work: workloads.Workload, chunks: Sequence[int]) -> dict[str, Callable[..., Any]]:
    like = jax.eval_shape(lambda: work.like)

    def ours(data: Any, key: jax.Array, chunk_size: int | None = None) -> Any:
        return jd.diag_estimate(work.matvec(data), key, work.m, like=like, chunk_size=chunk_size)

    def matfree(data: Any, key: jax.Array) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, like)
        return peers.matfree("Hutchinson", work.matvec(data), zeros, key, work.m)

    def bare(data: Any, key: jax.Array) -> Any:
        """The products one at a time, each of the last one's result, with no probe drawn."""
        product, start = work.matvec(data), jax.tree.map(jnp.ones_like, like)
        return jax.lax.fori_loop(0, work.m, lambda _, v: product(v), start)

    rivals = {"jaxdiag": ours, "matfree": matfree, "bare products": bare}
    for chunk in chunks:
        rivals[f"chunks of {chunk}"] = functools.partial(ours, chunk_size=chunk)
    return rivals


def refresh(optimizer: Any, state: Any, params: Any, tokens: jax.Array) -> Any:
    loss = functools.partial(language_model.loss, tokens=tokens)
    return optimizer.update(jax.grad(loss)(params), state, params, obj_fn=loss)


def calls(chunks: Sequence[int]) -> Iterator[Call]:
    for work in (workloads.stencil(), workloads.mlp(1024, 256), workloads.dense()):
        for name, fn in estimates(work, chunks).items():
            yield f"{work.name}, m={work.m}", name, fn, (work.data, jax.random.key(0))

    params = jax.tree.map(jnp.zeros_like, language_model.shapes(24, 256, 1024))
    optimizers = {"jaxdiag": jd.optim.sophia(1e-4, key=0), "optax": optax.contrib.sophia(1e-4)}
    for name, optimizer in optimizers.items():
        arguments = optimizer.init(params), params, jnp.zeros((16, 256), jnp.int32)
        step = functools.partial(refresh, optimizer)
        yield "Sophia's refresh, 24 checkpointed blocks of width 256", name, step, arguments


def products(*, chunks: Sequence[int] = ()) -> None:
    """Hutchinson's estimator and Sophia on one chip. `--chunks` adds chunk sizes to try."""
    chip = compilers.devices("tpu", "4x4")[0]
    tables.print_header("work", "by", "temporaries", "cycles")
    for work, name, fn, arguments in calls(chunks):
        temporaries, cycles = compilers.figures(compilers.lower(fn, chip, *arguments).compile())
        tables.print_row(
            work, name, f"{temporaries / 2**20:.0f} MiB", f"{cycles / 1e6:.2f} million"
        )


def device(*, chunks: Sequence[int] = ()) -> None:
    """The calls of `products`, run and timed on JAX's default device. It needs no compiler."""
    tables.print_header("work", "by", "temporaries", "time")
    for work, name, fn, arguments in calls(chunks):
        seconds = timing.race({name: timing.compile_for(fn, *arguments)}, 3)[name]
        temporaries = timing.temporary_mib(fn, *arguments)
        tables.print_row(work, name, f"{temporaries:.0f} MiB", tables.ms(seconds))


def billion() -> None:
    """20 blocks of width 2,048 on 16 sequences of 1,024 tokens, all split over 16 chips."""
    mesh = jax.sharding.Mesh(np.array(compilers.devices("tpu", "4x4")), ("chips",))

    def split(spec: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        axes = jax.P() if axis is None else jax.P(*[None] * axis, "chips")
        return jax.ShapeDtypeStruct(spec.shape, spec.dtype, sharding=jax.NamedSharding(mesh, axes))

    def like_params(tree: Any) -> Any:
        return jax.tree.map(lambda x: split(x, x.ndim - 2 if x.ndim > 1 else None), tree)

    params = like_params(language_model.shapes(20, 2048, 32_000))
    shardings = jax.tree.map(lambda x: x.sharding, params)
    tokens = split(jax.ShapeDtypeStruct((16, 1024), jnp.int32), 0)
    place = functools.partial(jax.lax.with_sharding_constraint, shardings=tokens.sharding)
    loss = functools.partial(language_model.loss, place=place)
    model_fn = functools.partial(language_model.logits, place=place)

    def hvp(tangent: Any, params: Any, tokens: jax.Array) -> Any:
        product = jax.jvp(lambda p: jax.grad(loss)(p, tokens), (params,), (tangent,))[1]
        return jax.lax.with_sharding_constraint(product, shardings)

    def ggn(key: jax.Array, params: Any, tokens: jax.Array) -> Any:
        return jd.ggn_diag(model_fn, jd.losses.softmax_cross_entropy, 1)(
            key, params, tokens, tokens
        )

    key = split(jax.random.key(0), None)
    rows = {
        "plain `jvp(grad)`": (hvp, params),
        "`hessian_diag`, m=1": (jd.hessian_diag(loss, 1), key),
        "the same with `Auto`": (jd.hessian_diag(loss, 1, method=jd.Auto()), key),
        "`hessian_diag`, m=8": (jd.hessian_diag(loss, 8), key),
        "the gradient": (lambda _, *args: jax.grad(loss)(*args), key),
        "`ggn_diag`, m=1": (ggn, key),
    }
    tables.print_header("work", "temporaries on each chip", "cycles")
    for name, (fn, first) in rows.items():
        temporaries, cycles = compilers.figures(jax.jit(fn).lower(first, params, tokens).compile())
        tables.print_row(name, f"{temporaries / 2**30:.2f} GiB", f"{cycles / 1e6:,.0f} million")


if __name__ == "__main__":
    tables.main(__doc__, {"products": products, "billion": billion, "device": device})
