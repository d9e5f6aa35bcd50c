"""Benchmarks, run from a clone as `python -m bench`."""
