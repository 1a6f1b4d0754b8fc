"""Vectors, threads and the compiler's cache."""
