"""The entry points and `Estimate`: check the arguments, run a method, report."""
