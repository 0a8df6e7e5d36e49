"""Devices that can be compiled for but not run: a TPU v5e, or an H100.

Import this before JAX. Each compiler is an extra, `tpu-compiler` or `gpu-compiler`, and belongs in
an environment of its own.
"""

import importlib.util
import os
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

# Unless it is told not to, libtpu looks for a cloud metadata server when it loads.
_TPU_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
    "JAX_PLATFORMS": "cpu",
}
# The card's published limits, as XLA's GpuTargetConfigProto.
_H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84978434048 registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 12 }
runtime_version { major: 13 }
"""


def configure(platform: str) -> None:
    """Makes the settings for "tpu" or "gpu". The first call must come before JAX is imported."""
    settings = _TPU_SETTINGS if platform == "tpu" else {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    if "jax" in sys.modules and not settings.items() <= os.environ.items():
        raise RuntimeError("JAX was imported before the compiler's settings were made.")
    os.environ.update(settings)


def devices(platform: str, chips: str = "2x2") -> list[Any]:
    """It calls `configure`, and so has the same condition."""
    configure(platform)
    if importlib.util.find_spec("libtpu" if platform == "tpu" else "jax_cuda13_plugin") is None:
        sys.exit(f'There is no compiler. Run: pip install ".[{platform}-compiler]"')
    from jax.experimental.topologies import get_topology_desc

    if platform == "tpu":
        return get_topology_desc(f"v5e:{chips}", "tpu").devices
    return get_topology_desc("any", "cuda", target_config=_H100, topology="1x1x1").devices


class Figures(NamedTuple):
    """The compiler's estimates for one chip."""

    temporaries: int
    cycles: float


def lower(fn: Callable[..., Any], device: Any, *args: Any) -> Any:
    """For arguments with the types of `args`. Those with no mesh go to `device`."""
    import jax

    alone = jax.NamedSharding(jax.sharding.Mesh([device], ("chip",)), jax.P())

    def spec(x: Any) -> Any:
        is_placed = isinstance(getattr(x, "sharding", None), jax.NamedSharding)
        return x if is_placed else jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=alone)

    return jax.jit(fn).lower(*jax.tree.map(spec, args))


def figures(compiled: Any) -> Figures:
    return Figures(compiled.memory_analysis().temp_size_in_bytes, _cycles(compiled.as_text()))


def _cycles(text: str) -> float:
    """The sum of a TPU program's `estimated_cycles`, with each loop's body times its trips."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def trips(line: str) -> int:
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        condition = bodies[re.findall(r"condition=(%[\w.-]+)", line)[0]]
        return max(map(int, re.findall(r"constant\((\d+)\)", condition)), default=1)

    def total(name: str) -> float:
        cycles = 0.0
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*body=(%[\w.-]+)", line):
                cycles += trips(line) * total(loop[1])
            elif branches := re.search(r"branch_computations=\{([^}]*)\}", line):
                cycles += max(map(total, branches[1].split(", ")))
            elif own := re.search(r'estimated_cycles":"(\d+)"', line):
                cycles += int(own[1])
        return cycles

    return total(re.findall(r"^ENTRY (%[\w.-]+)", text, re.M)[0])
