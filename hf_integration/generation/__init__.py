"""Choosing a path for each `generate` call, and the loops, caches and processors on it."""
