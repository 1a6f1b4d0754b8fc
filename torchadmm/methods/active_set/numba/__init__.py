"""The method on a CPU, one sample at a time."""
