"""Times rivals against each other in one run."""

import gc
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


def best_compile_seconds(
    rivals: Sequence[Callable[..., Any]], args: Sequence[Any], rounds: int
) -> list[float]:
    """Each rival's least `compile_seconds`. They take turns."""
    seconds = [[compile_seconds(fn, *args) for fn in rivals] for _ in range(rounds)]
    return [min(column) for column in zip(*seconds, strict=True)]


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


def timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result and the seconds of one call, for work that is too long to repeat."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    return result, time.perf_counter() - start


def timed_after_compiling(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    return timed(jax.jit(fn).lower(*args).compile(), *args)
