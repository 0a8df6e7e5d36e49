"""Probes, and the chunked loop over them."""
