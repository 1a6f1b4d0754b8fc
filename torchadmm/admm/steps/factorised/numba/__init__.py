"""BPDN's step on a CPU, on tiles of samples that stay in cache."""
