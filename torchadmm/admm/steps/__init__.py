"""The ways to run one iteration. Each follows `protocol.py`, and has its kernels beside it."""
