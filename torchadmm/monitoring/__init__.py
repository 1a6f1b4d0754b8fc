"""Convergence curves, in memory and in TensorBoard."""
