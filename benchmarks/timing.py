"""Times rivals against each other in one run."""

import gc
import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax


def compile_for(fn: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    """`fn` compiled and warmed up, with its data passed as arguments."""
    compiled = jax.jit(fn).lower(*args).compile()
    jax.block_until_ready(compiled(*args))
    return lambda: compiled(*args)


def compile_seconds(fn: Callable[..., Any], *args: Any) -> float:
    """The processor time to trace and compile `fn`, with JAX's caches empty."""
    jax.clear_caches()
    # Or one rival would pay for another's garbage.
    gc.collect()
    start = time.process_time()
    jax.jit(lambda *args: fn(*args)).lower(*args).compile()
    return time.process_time() - start


def race(rivals: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Each rival's best time in seconds. They take turns, so that drift hits all alike."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds):
        for name, run in rivals.items():
            # Twice in a row: the first run refills the cache that the last rival emptied.
            for _ in range(2):
                start = time.perf_counter()
                jax.block_until_ready(run())
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def temporary_mib(fn: Callable[..., Any], *args: Any) -> float:
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes / 2**20


def print_header(*columns: str) -> None:
    device = jax.devices()[0]
    print(
        f"\njax {jax.__version__}, Python {platform.python_version()}, "
        f"{device.device_kind}, {os.cpu_count()} cores\n"
    )
    print_row(columns)
    print_row(["---"] * len(columns))


def print_row(cells: Sequence[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.1 else f"{seconds * 1e3:.0f} ms"
