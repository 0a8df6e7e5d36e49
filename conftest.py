"""Settings for the tests and the doctests."""

import gc
import os

import jax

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
