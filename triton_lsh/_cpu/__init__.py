"""Numba kernels, one module for each operation."""
