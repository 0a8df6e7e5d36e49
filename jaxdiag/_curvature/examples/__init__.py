"""Sums over examples: their layers, chunks and shards."""
