"""Coordinate descent for a convolution. It has kernels for a CPU, and no plain version."""
