"""How memory and communication grow with the devices. Both are read from compiled programs."""

import math
import re
from typing import Any

import jax
import jax.numpy as jnp
from common import tables
from jax import P
from jax.sharding import AxisType

import jaxdiag as jd

WIDTH = 4096
_COLLECTIVE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("


def loss(params: tuple[jax.Array, jax.Array], x: jax.Array) -> jax.Array:
    whole = P(None, None) if jax.sharding.get_abstract_mesh().explicit_axes else None
    return jnp.mean(jnp.matmul(jnp.tanh(x @ params[0]), params[1], out_sharding=whole) ** 2)


def mib_per_device(devices: int, axis_type: AxisType) -> float:
    """Arguments, results and temporaries for the Hessian of a tensor-parallel MLP."""
    mesh = jax.make_mesh((devices,), ("model",), (axis_type,))

    def spec(shape: tuple[int, int], *axes: str | None) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float32, sharding=jax.NamedSharding(mesh, P(*axes)))

    params = spec((WIDTH, 2 * WIDTH), None, "model"), spec((2 * WIDTH, WIDTH), "model")
    with jax.set_mesh(mesh):
        lowered = jax.jit(jd.hessian_diag(loss, 16)).lower(
            jax.random.key(0), params, spec((32, WIDTH))
        )
    use = lowered.compile().memory_analysis()
    return (use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes) / 2**20


def bytes_exchanged(entry_point: Any, m: int) -> int:
    mesh = jax.make_mesh((jax.device_count(),), ("probes",))
    matrix = jax.ShapeDtypeStruct((WIDTH, WIDTH), jnp.float32)
    run = jax.jit(lambda a, key: entry_point(a, key, m, mesh=mesh))
    inner, _, outermost = (
        run.lower(matrix, jax.random.key(0)).compile().as_text().partition("\nENTRY")
    )
    assert not re.search(_COLLECTIVE, inner), "an exchange in a loop would count more than once"
    arrays = re.findall(r"(\d+)\[([\d,]*)\]", " ".join(re.findall(_COLLECTIVE, outermost)))
    return sum(int(bits) // 8 * math.prod(map(int, re.findall(r"\d+", s))) for bits, s in arrays)


def memory() -> None:
    """The memory on each device as a sharded problem spreads."""
    tables.print_header("devices", "automatic axes", "explicit axes")
    for devices in (1, 2, 4, 8):
        if devices <= jax.device_count():
            sizes = [mib_per_device(devices, kind) for kind in (AxisType.Auto, AxisType.Explicit)]
            tables.print_row(devices, *(f"{size:.0f} MiB" for size in sizes))


def exchanges() -> None:
    """The bytes that devices exchange under `mesh=`."""
    tables.print_header("m", "`diag_estimate`", "`diag_with_error`")
    for m in (64, 1000, 100_000):
        counts = [bytes_exchanged(fn, m) for fn in (jd.diag_estimate, jd.diag_with_error)]
        tables.print_row(f"{m:,}", *(f"{count:,} bytes" for count in counts))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 8)
    tables.main(__doc__, {"memory": memory, "exchanges": exchanges})
