"""Cholesky factors, and linear systems on a support, on a CPU."""
