"""Arithmetic on pytrees and stacks, sharding, and checks of arguments."""
