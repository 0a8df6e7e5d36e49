"""The problems, models, peers and tools that the benchmarks share. Importing it loads no JAX."""
