"""Reads a traced program: its dataflow, its scans, and how it treats the examples of a batch."""
