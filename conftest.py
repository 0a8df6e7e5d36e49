"""Settings for the tests and the doctests."""

import gc
import os

import jax
import pytest

# Nearly all of the suite's time goes to compiling small programs, in subprocesses too.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# JAX's caches hold millions of objects, which every full collection would walk.
gc.set_threshold(200_000, 50, 1000)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
# A script, which loads an accelerator's compiler.
collect_ignore = ["tests/project/compile_calls.py"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        cases = item.get_closest_marker("exhaustive_cases")
        if cases and any(part in item.callspec.id for part in cases.args):
            item.add_marker("exhaustive")
            item.add_marker("slow")
        is_repeat = item.get_closest_marker("slow_after_first") and item.function in seen
        if is_repeat or isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")
        elif not item.get_closest_marker("slow"):
            seen.add(item.function)
