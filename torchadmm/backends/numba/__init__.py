"""Compiled kernels for CPUs. Each file begins with the equations that it computes."""
