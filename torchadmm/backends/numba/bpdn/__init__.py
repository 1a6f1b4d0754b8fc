"""BPDN's iteration, on tiles of samples that stay in cache."""
