"""Triton kernels, one module for each operation. Launchers use fixed shapes and never read a value on the host."""
