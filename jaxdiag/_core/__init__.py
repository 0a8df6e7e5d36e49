"""Mechanics shared by every method: traced programs, probes, the chunked loop."""
