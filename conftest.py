"""Settings for the tests and the doctests."""

import jax

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Nearly all of the suite's time goes to compiling small programs.
jax.config.update("jax_disable_most_optimizations", True)
